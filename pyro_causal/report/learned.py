"""The mechanisms that lead to the target under one scope, and which of their inputs are causes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.diagram import NOTHING, Diagram, Names
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.mechanisms.factors import Plan
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.mechanisms.network import Network
from pyro_causal.report.regressions import FEWEST_ROWS, Input, Regression
from pyro_causal.search.base import Residual
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

# Fitting and checking more would slow the report down.
MOST_MECHANISMS = 16


@dataclass(frozen=True)
class Learned:
    """What the rows show of the system when `actions` are set and `seen` is known beforehand.

    Attributes:
        diagram: The graph to which the plan's factors belong.
        slots: Those of the plan that read anything, from the target backwards.
        regressions: For those of the first `MOST_MECHANISMS` slots that have enough rows.
    """

    target: str
    model: LearnedModel
    scale: RewardScale
    actions: Names
    seen: Names
    plan: Plan
    diagram: Diagram
    slots: list[str]
    regressions: Mapping[str, Regression]

    @property
    def computed(self) -> list[str]:
        """The slots that a formula fills."""
        mechanisms = (
            (s, self.model.mechanism(self.plan[s].factor, s == self.target))
            for s in self.slots[:MOST_MECHANISMS]
        )
        return [slot for slot, mechanism in mechanisms if mechanism and mechanism.formula]

    @property
    def network(self) -> Network | None:
        """None unless every mechanism has been checked."""
        is_whole = self.slots and len(self.regressions) + len(self.computed) == len(self.slots)
        return self.model.network(self.plan, self.target) if is_whole else None


def learned_under(study: BaseStudy, scope: Scope) -> Learned:
    target, actions = study.problem.target, frozenset(scope)
    model, scale = view_of(study).learned_model()
    seen, plan, diagram = _plan_under(model, target, scope)
    slots, regressions = _backwards(plan, target), {}
    for slot in slots[:MOST_MECHANISMS]:
        factor = plan[slot].factor
        mechanism = model.mechanism(factor, is_outcome=slot == target)
        if not mechanism or not mechanism.curves or len(mechanism.curves[0].told) < FEWEST_ROWS:
            continue
        encoders = [model.encoder(name) for name in factor.inputs]
        ends = np.cumsum([encoder.width for encoder in encoders])[:-1]
        columns = np.split(mechanism.curves[0].gp.inputs, ends, axis=1)
        causes = causes_among(diagram, factor.name, frozenset(factor.inputs))
        inputs = [
            Input(name, encoder, codes, name in causes)
            for name, encoder, codes in zip(factor.inputs, encoders, columns, strict=True)
        ]
        encoder = model.encoder(factor.name)
        levels = () if slot == target else encoder.levels
        decode = (lambda r: scale.outcomes(r, r)[0]) if slot == target else encoder.decode
        regressions[slot] = Regression(factor.name, mechanism, inputs, levels, decode)
    return Learned(target, model, scale, actions, seen, plan, diagram, slots, regressions)


def target_residuals(study: BaseStudy, scope: Scope) -> list[Residual]:
    """The leave-one-out errors of the target's mechanism, for the trials that inform it."""
    target, completed = study.problem.target, view_of(study).trusted
    model, scale = view_of(study).learned_model()
    use = _plan_under(model, target, scope)[1].get(target)
    mechanism = model.mechanism(use.factor, is_outcome=True) if use else None
    if not mechanism or not mechanism.curves:
        return []
    curve = mechanism.curves[0]
    pairs = zip(curve.told, curve.spread * curve.gp.held_out(), strict=True)
    return [Residual.of(completed[told], target, scale, *pair) for told, pair in pairs if told >= 0]


def causes_among(diagram: Diagram, name: str, inputs: Names) -> Names:
    """The inputs along which a regression of `name` on all of them shows a causal effect.

    Those are its parents that nothing else links to it, given the other inputs: Pearl's
    single-door criterion.
    """
    small = diagram.project(inputs | {name})
    rest = Diagram({**small.parents, name: NOTHING}, small.siblings)
    return frozenset(
        parent
        for parent in small.parents[name]
        if name not in rest.connected([parent], inputs - {parent})
    )


def _plan_under(model: LearnedModel, target: str, scope: Scope) -> tuple[Names, Plan, Diagram]:
    """What is seen beforehand, the plan that has the more rows, and that plan's graph."""
    actions = frozenset(scope)
    cut = model.diagram.cut(actions)
    # A context that follows from an action has a mechanism like any other variable.
    seen = contexts_of(scope) - cut.descendants(actions)
    own, observed = model.plans(frozenset([target]), actions, seen)
    if observed and _fewest_rows(model, observed, target) > _fewest_rows(model, own or {}, target):
        return seen, observed, model.diagram
    return seen, own or {}, cut


def _backwards(plan: Plan, target: str) -> list[str]:
    """The slots that read anything, those nearest to the target first."""
    found = [target] if target in plan else []
    for slot in found:
        found += [read for read in plan[slot].reads if read in plan and read not in found]
    return [slot for slot in found if plan[slot].reads]


def _fewest_rows(model: LearnedModel, plan: Plan, target: str) -> int:
    slots = _backwards(plan, target)[:MOST_MECHANISMS]
    mechanisms = [model.mechanism(plan[slot].factor, slot == target) for slot in slots]
    return min((len(m.curves[0].told) if m and m.curves else 0 for m in mechanisms), default=0)
