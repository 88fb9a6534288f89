"""Taking the fitted numbers out of a policy, so that it can act without its models.

What is built is checked against the models, so one that has outgrown this is refused, and never
saved wrongly.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
from pyro.contrib import gp

from pyro_causal.acquisition.failures import REACH, SAME_PLACE, FailureRisk
from pyro_causal.acquisition.maximiser import candidate_points
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import CurvedCovariance
from pyro_causal.gp.kernels import KumaraswamyWarping, Trended
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.regression import CachedGP
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms import mechanism
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.policies.features import Axis, GridAxis, Labels, OrdinalAxis, Quantity, RankedAxis
from pyro_causal.policies.merit import Merit, Penalty, Risk
from pyro_causal.policies.network import Curve, Network, Node
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Constant, Maximum, RestrictedMaximum, Rule
from pyro_causal.policies.surface import PROFILES, Bumps, Surface, Trend
from pyro_causal.problem.domains import Categorical, Domain, Integer, Ordinal, is_ranked
from pyro_causal.search.base import FixedPolicy
from pyro_causal.search.choice import penalised_mean, spread_for
from pyro_causal.search.limits import Limits
from pyro_causal.search.policy import Policy
from pyro_causal.search.surrogate import Guide, RewardModel

_ROUNDS, _BEST_TRIALS, _CHECKED_CONTEXTS = 8, 8, 4
# Pyro's kernels round distances near zero, and large weights magnify that.
_TOLERANCE = 1e-3


def freeze(policy: FixedPolicy) -> FrozenPolicy:
    """Raises a `CausalError` if the policy has a kernel that cannot be kept as numbers."""
    with isolated():
        return FrozenPolicy(tuple(_rule(policy, stage) for stage in policy.stages))


def _rule(policy: FixedPolicy, stage: Stage) -> Rule:
    if not isinstance(policy, Policy) or stage in policy.settled:
        levels = policy.choose(stage, {})
        return Constant(stage, tuple(levels[name] for name in stage.actions))
    model, risk = policy.models[stage], policy.risks[stage]
    limits, space = policy.limits.get(stage), model.actions
    spread, taken = candidate_points(space, most=spread_for(model)), space.snap(model.points)
    rule = Maximum(
        stage,
        inputs=tuple(_coding(model.contexts.encoders[name]) for name in stage.inputs),
        axes=tuple(map(_axis, space.domains.values())),
        merit=Merit(_surface(model), _penalties(limits) if limits else (), _risk(risk)),
        starts=np.concatenate(
            [spread, taken[model.gp.targets.argsort(kind="stable")[-_BEST_TRIALS:]]]
        ),
        taken=taken,
        radius=min(0.4, 0.7 * len(spread) ** (-1 / space.size)),
        rounds=_ROUNDS,
    )
    if space.regions:
        rule = RestrictedMaximum(**vars(rule), regions=space.regions)
    rows = policy.rows[-_CHECKED_CONTEXTS:]
    contexts = model.contexts.features(rows)
    gaps = np.array([model.contexts.gaps(row) for row in rows])
    points = np.broadcast_to(spread, (len(contexts), *spread.shape))
    ours = rule.merit_at(np.where(gaps, contexts, rule.contexts(rows)), points)
    if not np.allclose(
        ours, penalised_mean(model, contexts, points, 0.0, risk), _TOLERANCE, _TOLERANCE
    ):
        raise _unsupported("changes how its inputs are used")
    if stage.inputs:
        return rule
    return Constant(stage, tuple(rule.choose([{}])[0].values()))


def _axis(domain: Domain) -> Axis:
    if isinstance(domain, Categorical):
        ranked = OrdinalAxis if isinstance(domain, Ordinal) else RankedAxis
        return ranked(domain) if is_ranked(domain) else Axis(domain)
    is_plain = domain.step is None or (
        isinstance(domain, Integer) and domain.step == 1 and not domain.log
    )
    return Axis(domain) if is_plain else GridAxis(domain)


def _coding(encoder: Encoder) -> Quantity | Labels:
    return Labels(encoder.labels) if encoder.labels else Quantity(encoder.centre, encoder.spread)


def _surface(model: RewardModel) -> Surface:
    own, scale = _affine(_own_surface(model.gp), model.own_weight, 0.0), model.scale
    level = own.level - (1 - model.own_weight) * scale.centre / scale.spread * bool(model.guides)
    networks = (_network(guide, guide.weight / scale.spread) for guide in model.guides)
    return Surface(level, (*own.parts, *networks))  # type: ignore[arg-type]


def _network(guide: Guide, weight: float) -> Network:
    nodes, slots, ranks = [], list(guide.inputs), guide.network.ranks
    for node in guide.network.nodes:
        own, is_last = node.mechanism, node is guide.network.nodes[-1]
        quantiles = ranks[node.variable] if own.is_noisy and not is_last else np.array([0.5])
        noise = own.noise(quantiles) * (not is_last) if own.codes is None else quantiles
        reads = tuple(slots.index(slot) for slot in node.reads)
        curves = (own.formula,) if own.formula else tuple(map(_curve, own.curves))
        nodes.append(Node(reads, curves, noise, own.codes))
        slots.append(node.slot)
    return Network(tuple(guide.inputs.values()), tuple(nodes), np.array([weight]))


def _curve(curve: mechanism.Curve) -> Curve:
    covariance, centres = cast(CurvedCovariance, curve.gp.covariance), curve.gp.support
    weights = curve.spread * curve.gp.weights
    return Curve(
        level=float(curve.centre + covariance.level * weights.sum()),
        slopes=covariance.linear * weights @ centres,
        square=covariance.quadratic * (centres.T * weights) @ centres,
        lengthscales=covariance.lengthscales,
        centres=centres,
        weights=covariance.variance * weights,
    )


def _own_surface(regression: CachedGP) -> Surface:
    covariance = regression.covariance
    kernel: Any = cast(Any, regression.kernel).kern0
    warp, trends = None, []
    if type(kernel) is Trended:
        kernel, trends = kernel.kern0, [_trend(kernel.kern1, regression)]
    if type(kernel) is KumaraswamyWarping:
        kernel, warp = kernel.kern, np.stack([_array(kernel.a), _array(kernel.b)])
    name = type(kernel).__name__
    if name not in PROFILES or type(kernel) is not getattr(gp.kernels, name):
        raise _unsupported(f"is a {name}")
    if list(kernel.active_dims) != list(range(regression.inputs.shape[1])):
        raise _unsupported("leaves out some inputs")
    weights = regression.weights * kernel.variance.item()
    bumps = Bumps(name, _array(kernel.lengthscale).reshape(-1), warp, regression.support, weights)
    return Surface(float(covariance.level * regression.weights.sum()), (bumps, *trends))


def _trend(kernel: Any, regression: CachedGP) -> Trend:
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
    tuning = zip(limits.sides, limits.thresholds.tolist(), limits.stiffness.tolist(), strict=True)
    for side, threshold, stiffness in tuning:
        if stiffness:
            gauge = limits.gauges[side.name]
            bound = float(gauge.scale.encode(np.array(side.bound)))
            excess = _affine(_surface(gauge), side.sign, -side.sign * bound)
            found.append(Penalty(excess, threshold, stiffness))
    return tuple(found)


def _risk(risk: FailureRisk | None) -> Risk | None:
    if risk is None or risk.columns is None:
        return None
    places, failed = risk.trials[:, risk.columns], risk.failed.astype(float)
    return Risk(places, failed, risk.reward, SAME_PLACE, REACH)


def _array(tensor: Any) -> np.ndarray:
    return np.array(tensor.tolist(), dtype=float)


def _unsupported(fault: str) -> CausalError:
    return CausalError(
        f"This policy cannot be saved, because its kernel {fault}, and code is never stored. Use "
        f"the default kernel or one of Pyro's {', '.join(PROFILES)}; or store the study, and "
        "load it with its method where the policy is needed."
    )
