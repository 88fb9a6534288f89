"""The graph that a study goes by, which is wider than its problem's once trials contradict that."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from pyro_causal.checks import listing
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, with_graph
from pyro_causal.problem.values import Value

if TYPE_CHECKING:
    from pyro_causal.checking.repairs import Repair


class WorkingGraph:
    """It follows from the observations and the complete trials alone, and is never stored."""

    def __init__(self, problem: Problem, observations: Mapping[str, Sequence[Value]]) -> None:
        from pyro_causal.checking.repairs import Repairs

        self.problem, self._widened = problem, {problem.graph: problem}
        self.repairs = Repairs(
            problem.graph, observations, target=problem.target, known=problem.formulas
        )

    def problems(self, trials: Sequence[Record]) -> list[Problem]:
        """The problem as given, and then as each repair has left it."""
        graphs = [self.problem.graph, *(repair.graph for repair in self.repairs.made(trials))]
        for graph in graphs:
            if graph not in self._widened:
                self._widened[graph] = with_graph(self.problem, graph)
        return [self._widened[graph] for graph in graphs]


def repair_words(repair: "Repair") -> str:
    finding = repair.finding
    return (
        f"The data contradict the graph. {finding.finding} The study now searches as if the graph "
        f"also had {listing(finding.lines)}, which at worst costs trials. The problem is "
        "unchanged: add that to its graph. A study started with repair=False does not do this."
    )
