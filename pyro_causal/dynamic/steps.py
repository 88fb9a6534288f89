"""What a step's search starts from, and what the step hands on."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from statistics import fmean, stdev
from typing import cast

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import is_finite_number
from pyro_causal.dynamic.methods import AnyMethod, at_step, moved, resolve
from pyro_causal.dynamic.trajectories import Columns, bearing_on
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.methods.dcbo import ABO, DCBO, Remembering
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.problem.background import Background
from pyro_causal.problem.dynamic import DynamicProblem, slice_of, split
from pyro_causal.problem.values import Value
from pyro_causal.search.joint.method import JointMethod
from pyro_causal.search.joint.search import JointSearch
from pyro_causal.storage.entries import Commitment
from pyro_causal.study.loop import Loop
from pyro_causal.study.recommendation import PolicyView, Recommendation
from pyro_causal.study.study import BaseStudy, loop_of

_MOST_REMEMBERED_TRIALS, _MOST_CONTEXTS = 60, 100

Moments = dict[str, tuple[float, float]]


def recipe_at(
    whole: DynamicProblem,
    number: int,
    method: AnyMethod,
    trajectories: Columns,
    loops: Sequence[Loop],
    commitments: Sequence[Commitment],
) -> tuple[AnyMethod, Background]:
    method, problem, commitments = (
        resolve(method),
        loops[number].ledger.problem,
        commitments[:number],
    )
    is_dynamic, nodes = isinstance(method, DCBO), frozenset(problem.graph.nodes)
    own = at_step(method, problem, number)
    columns = bearing_on(trajectories, problem, number, borrow=is_dynamic)
    past = {n: moments for c in commitments for n, moments in c.state.items() if n in nodes}
    remembered = range(number)[::-1][: method.memory if isinstance(method, Remembering) else 0]
    earlier, timeless = [], slice_of(whole, -1)
    for step in remembered:
        ledger = loops[step].ledger
        counted = {r.number for r in ledger.history.completed[: commitments[step].told]}
        told = [record for record in ledger.screened.completed if record.number in counted]
        earlier.append(moved(told[-_MOST_REMEMBERED_TRIALS:], number - step, problem, timeless))
    if whole.contexts and isinstance(own, JointMethod):
        # As in Theorem 1; the spread was kept only for steps with policies.
        past |= {n: (mean, 0.0) for n, (mean, _) in past.items() if split(n)[0] == whole.target}
        # The outcome of a level that suited its context says little of that level as a constant.
        earlier = [[r for r in records if not contexts_of(r.scope)] for records in earlier]
    background = Background(
        {} if isinstance(method, ABO) else columns, past if is_dynamic else {}, earlier
    )
    return own, background


def commitment_to(
    study: BaseStudy, choice: Recommendation | Mapping[str, Value], whole: DynamicProblem
) -> Commitment:
    """To a recommendation, or to levels that the user has chosen."""
    loop, target = loop_of(study), study.problem.target
    number, told = loop.ledger.step, loop.ledger.history.completed
    value: Estimate | None
    if isinstance(choice, Recommendation) and contexts_of(choice.scope):
        policy, value = _frozen(choice, number), choice.value
        levels = {} if all(choice.scope.values()) else choice.act()
        state = _measured_state(study, choice.scope, choice.act)
    else:
        policy, levels = None, dict(choice.act() if isinstance(choice, Recommendation) else choice)
        scope, search = Scope(dict.fromkeys(levels, ())), loop.search
        # Only a later policy has use for what the trials alone show of the step's variables.
        state = _measured_state(study, scope, lambda _: levels) if whole.contexts else {}
        learned = search.state_under(levels) if isinstance(search, JointSearch) else {}
        state |= learned
        guess, value = learned.get(target, (math.nan,))[0], _value_of(study, levels)
    state |= {
        n: (float(level), 0.0) for n, level in levels.items() if isinstance(level, int | float)
    }
    if value is None:
        value = Estimate(guess, math.inf, name=target)
    else:
        # Theorem 1 carries a target forward as its optimal value alone, but a policy may read it.
        state[target] = value.mean, state[target][1] if whole.contexts and target in state else 0.0
    present = slice_of(whole, number)
    state = {name: moments for name, moments in state.items() if name in present}
    return Commitment(levels, value, state, len(told), policy, step=number)


def _frozen(best: Recommendation, number: int) -> FrozenPolicy:
    try:
        return PolicyView(best).frozen()
    except CausalError as error:
        raise CausalError(
            f"Step {number} cannot commit to {best.scope}, since a committed policy is kept as "
            "numbers, and this one's kernel cannot be. Commit to levels, or use the default kernel."
        ) from error


def _value_of(study: BaseStudy, levels: Mapping[str, Value]) -> Estimate | None:
    """None if the method learns each scope apart, and has tried none that sets these actions."""
    if not (told := loop_of(study).ledger.screened.completed):
        return None
    with suppress(CausalError):
        return study.predict(levels)
    # A policy's surrogate knows a constant too, as the mean over contexts that it does not move.
    effects = diagram_of(study.problem.graph).cut(levels).descendants(levels)
    rows = [
        {name: record.values[name] for name in seen}
        for record in told
        if record.scope.keys() == levels.keys()
        and (seen := contexts_of(record.scope))
        and seen.isdisjoint(effects)
        and None not in map(record.values.get, seen)
    ][-_MOST_CONTEXTS:]
    with suppress(CausalError):
        if len(rows) > 1:
            each = [study.predict(levels, row) for row in rows]
            means = [estimate.mean for estimate in each]
            # The surrogate's errors at different contexts count as fully correlated.
            stderr = math.hypot(fmean(e.stderr for e in each), stdev(means) / math.sqrt(len(rows)))
            return Estimate(fmean(means), stderr, name=study.problem.target)
    return None


def _measured_state(
    study: BaseStudy, scope: Scope, act: Callable[[Mapping[str, Value]], Mapping[str, Value]]
) -> Moments:
    """The mean and standard deviation of each number under a decision, as the trials show them.

    What the actions affect is taken from the half of their trials that came nearest the decision.
    """
    problem, seen = study.problem, contexts_of(scope)
    units = [record for record in loop_of(study).ledger.screened.completed if record.samples == 1]
    alike = [
        record.values
        for record in units
        if record.scope.keys() == scope.keys() and seen <= contexts_of(record.scope)
        if None not in map(record.values.get, seen)
    ][-_MOST_CONTEXTS:]
    chosen = [act(row) for row in alike]
    if scope and alike:
        space = ActionSpace({name: problem.actions[name] for name in scope})
        distances = np.square(space.points(alike) - space.points(chosen)).sum(1)
        alike = [alike[i] for i in distances.argsort(kind="stable")[: max(2, len(alike) // 2)]]
    diagram, state = diagram_of(problem.graph), {}
    effects = diagram.descendants(scope)
    for name in problem.graph.nodes:
        rows = chosen if name in scope else alike
        if name not in effects:
            causes = diagram.ancestors([name])
            rows = [record.values for record in units if causes.isdisjoint(record.scope)]
        numbers = [cast(float, row[name]) for row in rows if is_finite_number(row.get(name))]
        if len(numbers) > 1:
            state[name] = fmean(numbers), float(np.std(numbers, ddof=1))
    return state
