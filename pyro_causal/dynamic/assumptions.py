"""Those assumptions of the DCBO paper that a graph can contradict."""

from pyro_causal.errors import warn
from pyro_causal.problem.dynamic import DynamicProblem, slice_of, split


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
