"""Taking the fitted numbers out of a policy, so that it can act without its models.

This is the one place that reads the models' private state. What it builds is checked against
them, so a model that has outgrown it is refused and never saved wrongly.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from pyro.contrib import gp

from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.acquisition.maximiser import candidate_points
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import Covariance
from pyro_causal.gp.kernels import KumaraswamyWarping, Trended
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import Regression
from pyro_causal.graph.scope import Stage
from pyro_causal.methods import failures
from pyro_causal.policies.features import Axis, Labels, Quantity
from pyro_causal.policies.merit import Merit, Penalty, Risk
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Constant, Maximum, Rule
from pyro_causal.policies.surface import PROFILES, Bumps, Surface, Trend
from pyro_causal.search.base import FixedPolicy
from pyro_causal.search.choice import merit_of
from pyro_causal.search.limits import Limits
from pyro_causal.search.policy import Policy
from pyro_causal.search.surrogate import RewardModel

_ROUNDS, _BEST_TRIALS, _CHECKED_CONTEXTS = 8, 8, 4
# Pyro's kernels round distances near zero, and large weights magnify that.
_TOLERANCE = 1e-3


def freeze(policy: FixedPolicy) -> FrozenPolicy:
    """Raises a `CausalError` if the policy has a kernel that cannot be kept as numbers."""
    with isolated():
        return FrozenPolicy(tuple(_rule(policy, stage) for stage in policy.stages))


def _rule(policy: FixedPolicy, stage: Stage) -> Rule:
    if not isinstance(policy, Policy):
        levels = policy.choose(stage, {})
        return Constant(stage, tuple(levels[name] for name in stage.actions))
    model, risk = policy._induction.models[stage], policy._risks[stage]
    limits, space = policy._induction.limits.get(stage), model.actions
    spread, taken = candidate_points(space), space.snap(model.points)
    rule = Maximum(
        stage,
        inputs=tuple(_coding(model.contexts._columns[name]) for name in stage.inputs),
        axes=tuple(Axis(space.domains[name]) for name in stage.actions),
        merit=Merit(_surface(model), _penalties(limits) if limits else (), _risk(risk)),
        starts=np.concatenate(
            [spread, taken[model.regression.y.argsort(kind="stable")[-_BEST_TRIALS:]]]
        ),
        taken=taken,
        radius=min(0.4, 0.7 * len(spread) ** (-1 / space.size)),
        rounds=_ROUNDS,
    )
    contexts = model.contexts.features(policy.rows[-_CHECKED_CONTEXTS:])
    points = np.broadcast_to(spread, (len(contexts), *spread.shape))
    ours = rule.merit_at(rule.contexts(policy.rows[-_CHECKED_CONTEXTS:]), points)
    if not np.allclose(ours, merit_of(model, contexts, points, 0.0, risk), _TOLERANCE, _TOLERANCE):
        raise _unsupported("changes how its inputs are used")
    if stage.inputs:
        return rule
    return Constant(stage, tuple(rule.choose([{}])[0].values()))


def _coding(column: Any) -> Quantity | Labels:
    if hasattr(column, "known"):
        return Labels(tuple(column.known))
    return Quantity(column.centre, column.spread)


def _surface(model: RewardModel) -> Surface:
    regression = model.regression
    covariance = cast(Covariance, regression._covariance)
    kernel: Any = covariance.to_pyro()
    warp, trends = None, []
    if type(kernel) is Trended:
        kernel, trends = kernel.kern0, [_trend(kernel.kern1, regression)]
    if type(kernel) is KumaraswamyWarping:
        kernel, warp = kernel.kern, np.stack([_array(kernel.a), _array(kernel.b)])
    name = type(kernel).__name__
    if name not in PROFILES or type(kernel) is not getattr(gp.kernels, name):
        raise _unsupported(f"is a {name}")
    if list(kernel.active_dims) != list(range(regression.X.shape[1])):
        raise _unsupported("leaves out some inputs")
    weights = regression.weights * kernel.variance.item()
    bumps = Bumps(name, _array(kernel.lengthscale).reshape(-1), warp, regression.support, weights)
    return Surface(float(covariance.level * regression.weights.sum()), (bumps, *trends))


def _trend(kernel: Any, regression: Regression) -> Trend:
    size, weights = regression.support.shape[1], kernel.variance.item() * regression.weights
    lines = Trend.terms(regression.support) * np.append(kernel.bias.item(), np.full(size, 4 / size))
    if len(lines) <= size:
        return Trend(lines, weights)
    # With more trials than inputs, the quadratic's own axes give fewer squares.
    weights, axes = np.linalg.eigh((lines.T * weights) @ lines)
    return Trend(axes.T, weights)


def _affine(surface: Surface, factor: float, shift: float) -> Surface:
    parts: Any = tuple(replace(part, weights=factor * part.weights) for part in surface.parts)
    return Surface(float(factor * surface.level + shift), parts)


def _penalties(limits: Limits) -> tuple[Penalty, ...]:
    found = []
    tuning = zip(
        limits._sides, limits._thresholds.tolist(), limits._stiffness.tolist(), strict=True
    )
    for side, threshold, stiffness in tuning:
        if stiffness:
            gauge = limits.gauges[side.name]
            bound = float(gauge.scale.encode(np.array(side.bound)))
            excess = _affine(_surface(gauge), side.sign, -side.sign * bound)
            found.append(Penalty(excess, threshold, stiffness))
    return tuple(found)


def _risk(risk: FailureRisk | None) -> Risk | None:
    if risk is None or risk._columns is None:
        return None
    places, failed = risk._trials[:, risk._columns], risk._failed.astype(float)
    return Risk(places, failed, risk._reward, failures.SAME_PLACE, failures._REACH)


def _array(tensor: Any) -> np.ndarray:
    return np.array(tensor.tolist(), dtype=float)


def _unsupported(fault: str) -> CausalError:
    return CausalError(
        f"This policy cannot be saved, because its kernel {fault}, and code is never stored. Use "
        f"the default kernel or one of Pyro's {', '.join(PROFILES)}; or store the study, and "
        "load it with its method where the policy is needed."
    )
