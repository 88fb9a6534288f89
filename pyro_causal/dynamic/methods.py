"""What each method is, assumes and is told at one step of a dynamic study."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

from pyro_causal.checks import require_known
from pyro_causal.errors import warn
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.methods.cbo import CBO, Observing
from pyro_causal.methods.dcbo import ABO, DCBO
from pyro_causal.problem.dynamic import DynamicProblem, slice_of, split, timed
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, reads_contexts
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


def at_step(method: AnyMethod, problem: Problem, number: int) -> AnyMethod:
    """`problem` is that of step `number`."""
    if not isinstance(method, JointMethod):
        return method
    if not isinstance(method.sets, str):
        return replace(method, sets=[[timed(name, number) for name in s] for s in method.sets])
    has_policies = isinstance(method, DCBO) and problem.contexts
    return "auto" if has_policies and reads_contexts(problem) else method


def moved(
    records: Sequence[Record], lag: int, problem: Problem, timeless: Collection[str]
) -> list[Record]:
    """The trials of `lag` steps ago, in the names of the step whose `problem` this is.

    Args:
        timeless: The variables that come before all steps, and so keep their names.
    """

    @cache
    def renamed(name: str) -> str | None:
        bare, step = split(name)
        if step is None:
            return name if name in timeless else None
        return timed(bare, step + lag)

    found, nodes = [], frozenset(problem.graph.nodes)
    for record in records:
        names = {old: new for old in record.values if (new := renamed(old)) and new in nodes}
        # Without all that its policy read, a trial's actions would be confounded.
        if all(names.get(name) in problem.contexts for name in contexts_of(record.scope)):
            scope = Scope({names[a]: [names[n] for n in seen] for a, seen in record.scope.items()})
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
