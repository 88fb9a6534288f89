"""What each method is, assumes and is told at one step of a dynamic study."""

from collections.abc import Sequence
from dataclasses import replace

from pyro_causal.checks import require_known
from pyro_causal.errors import warn
from pyro_causal.graph.scope import Scope
from pyro_causal.methods.cbo import CBO, Observing
from pyro_causal.methods.dcbo import ABO, DCBO
from pyro_causal.problem.dynamic import DynamicProblem, slice_of, split, timed
from pyro_causal.problem.history import Record
from pyro_causal.search.joint.method import JointMethod
from pyro_causal.search.method import Method

AnyMethod = str | Method | JointMethod

_BY_NAME: dict[str, AnyMethod] = {
    "auto": DCBO(),
    "dcbo": DCBO(),
    "cbo": CBO(),
    "abo": ABO(),
    "bo": "bo",
    "random": "random",
}


def resolve(method: AnyMethod) -> AnyMethod:
    if isinstance(method, str):
        require_known(method, _BY_NAME, "method")
        method = _BY_NAME[method]
    # After the first decision, a unit that is left alone is no longer like the observed ones.
    return replace(method, most_observations=0) if isinstance(method, Observing) else method


def at_step(method: AnyMethod, number: int) -> AnyMethod:
    if not isinstance(method, JointMethod) or isinstance(method.sets, str):
        return method
    return replace(method, sets=[[timed(name, number) for name in s] for s in method.sets])


def moved(records: Sequence[Record], source: int, number: int) -> list[Record]:
    """The trials of step `source`, with that step's variables renamed to those of step `number`."""
    found = []
    for record in records:
        names = {n: timed(split(n)[0], number) for n in record.values if split(n)[1] == source}
        scope = Scope({names[action]: () for action in record.scope})
        values = {new: record.values[old] for old, new in names.items()}
        found.append(Record(record.number, scope, "complete", values, samples=record.samples))
    return found


def warn_of_broken_assumptions(problem: DynamicProblem) -> None:
    slices = [slice_of(problem, number) for number in range(problem.steps)]
    within = [
        {(split(a)[0], split(b)[0]) for a, b in problem.graph.edges if {a, b} <= present}
        for present in slices
    ]
    for number, edges in enumerate(within):
        if changed := edges ^ within[0]:
            cause, effect = min(changed)
            warn(
                f"DCBO assumes the same edges within every step, but step {number} "
                f"{'adds' if (cause, effect) in edges else 'lacks'} {cause!r} -> {effect!r}. Each "
                "step is searched on its own graph, but earlier steps may be a poor guide to it."
            )
            break
    for number, present in enumerate(slices):
        if pairs := [pair for pair in problem.graph.confounded if not present.isdisjoint(pair)]:
            warn(
                f"DCBO assumes no hidden common cause, but at step {number}, {pairs[0][0]!r} and "
                f"{pairs[0][1]!r} have one. Its prior may be biased, and then needs more trials."
            )
            break
