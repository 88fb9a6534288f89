"""What a step's search starts from, and what the step hands on."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from pyro_causal.dynamic.methods import AnyMethod, at_step, moved, resolve
from pyro_causal.dynamic.trajectories import Columns, bearing_on
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.methods.dcbo import ABO, DCBO, Remembering
from pyro_causal.problem.background import Background
from pyro_causal.problem.values import Value
from pyro_causal.search.joint.search import JointSearch
from pyro_causal.storage.entries import Commitment
from pyro_causal.study.loop import Loop
from pyro_causal.study.study import BaseStudy, loop_of

_MOST_REMEMBERED_TRIALS = 60


def recipe_at(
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
    columns = bearing_on(trajectories, problem, number, borrow=is_dynamic)
    past = {n: moments for c in commitments for n, moments in c.state.items() if n in nodes}
    remembered = range(number)[::-1][: method.memory if isinstance(method, Remembering) else 0]
    earlier = []
    for step in remembered:
        told = loops[step].ledger.history.completed[: commitments[step].told]
        earlier.append(moved(told[-_MOST_REMEMBERED_TRIALS:], step, number))
    background = Background(
        {} if isinstance(method, ABO) else columns, past if is_dynamic else {}, earlier
    )
    return at_step(method, number), background


def commitment_to(
    study: BaseStudy, levels: Mapping[str, Value], present: frozenset[str]
) -> Commitment:
    loop = loop_of(study)
    search, target = loop.search, study.problem.target
    state = search.state_under(levels) if isinstance(search, JointSearch) else {}
    state = {name: moments for name, moments in state.items() if name in present}
    state |= {
        n: (float(level), 0.0) for n, level in levels.items() if isinstance(level, int | float)
    }
    value = Estimate(*state.get(target, (math.nan,))[:1], math.inf, name=target)
    if loop.ledger.history.completed:
        # A method that learns each set apart knows nothing of one that it has not tried.
        with suppress(CausalError):
            value = study.predict(levels)
            # Theorem 1 carries an earlier target forward as its optimal value alone.
            state[target] = value.mean, 0.0
    told, step = len(loop.ledger.history.completed), loop.ledger.step
    return Commitment(dict(levels), value, state, told, step=step)
