"""The graph that a study goes by: its problem's, as repaired, or the likeliest of several."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pyro_causal.checks import listing
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.background import Background
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import Problem, with_graph
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.study.audits import Audits
from pyro_causal.study.ledger import Ledger

if TYPE_CHECKING:
    from pyro_causal.checking.examination import Examination
    from pyro_causal.checking.repairs import Repair, Repairs


class WorkingGraph:
    """It follows from the observations, the seed and the trials, and is never stored."""

    def __init__(self, problem: Problem, ledger: Ledger, seed: int, safeguards: Safeguards) -> None:
        self.problem, self.audits = problem, Audits(problem, ledger, seed, safeguards)
        self._observations, self._ledger = self.audits.observations, ledger
        self._may_repair = safeguards.repair and len(problem.graphs) == 1
        self._widened = {problem.graph: problem}
        self._weighed: tuple[list[Record], list[float]] | None = None
        self._repairs: tuple[list[int], Repairs] | None = None

    def repairs(self, trials: Sequence[Record]) -> list["Repair"]:
        if not self._may_repair:
            return []
        # An earlier checkpoint may have been waiting for a probe that has failed since.
        lost, problem = self.audits.lost(), self.problem
        if self._repairs is None or self._repairs[0] != lost:
            from pyro_causal.checking import repairs

            self._repairs = (
                lost,
                repairs.Repairs(
                    problem.graph,
                    self._observations,
                    target=problem.target,
                    known=problem.formulas,
                    probe=self.audits.p_values,
                ),
            )
        return self._repairs[1].made(trials)

    def problems(self, trials: Sequence[Record]) -> list[Problem]:
        """The problem as given, and then as each repair has left it."""
        graphs = [self.problem.graph, *(repair.graph for repair in self.repairs(trials))]
        for graph in graphs:
            if graph not in self._widened:
                self._widened[graph] = with_graph(self.problem, graph)
        return [self._widened[graph] for graph in graphs]

    def weights(self, trials: Sequence[Record]) -> list[float]:
        """The probability of each of the problem's graphs."""
        if len(graphs := self.problem.graphs) == 1:
            return [1.0]
        if self._weighed is None or self._weighed[0] != list(trials):
            from pyro_causal.mechanisms.evidence import graph_weights

            observed = Background(self._ledger.observations).records
            self._weighed = list(trials), graph_weights(graphs, observed, trials)
        return list(self._weighed[1])

    def likeliest(self, trials: Sequence[Record]) -> CausalGraph:
        weights = self.weights(trials)
        return self.problem.graphs[weights.index(max(weights))]

    def examination(self, graph: CausalGraph, history: History) -> "Examination":
        """The tests of a graph by all the data."""
        from pyro_causal.checking.findings import examined

        problem, probed = self.problem, self.audits.p_values(graph, history.completed)
        rows = self._observations, history.records
        return examined(graph, *rows, problem.target, problem.formulas, probed)

    def changes(self, known: Sequence["Repair"], trials: Sequence[Record]) -> Iterator[str]:
        """In words, how the repairs now differ from the `known` ones. So each is said once."""
        said = {line for repair in known for line in repair.finding.lines}
        repairs = self.repairs(trials)
        for repair in repairs:
            if not said.issuperset(repair.finding.lines):
                yield repair_words(repair)
        graphs = (*self.problem.graphs, *(repair.graph for repair in repairs))
        for finding in (repair.finding for repair in known):
            is_kept = any(finding.is_explained_by(graph) for graph in graphs)
            if not is_kept and {*finding.variables} <= {*self.problem.graph.nodes}:
                yield (
                    f"The study no longer searches as if the graph had {listing(finding.lines)}, "
                    "as it does not make that repair from the present problem and data. If you "
                    "still believe in it, add it to the graph with revise."
                )


def repair_words(repair: "Repair", is_explained: bool = False) -> str:
    """Unless it `is_explained` already, they start with what was seen."""
    finding = repair.finding
    cause = "" if is_explained else f"The data contradict the graph. {finding.finding} "
    return (
        f"{cause}The study now searches as if the graph also had {listing(finding.lines)}, which "
        "at worst costs trials. The problem is unchanged: add that to its graph. A study started "
        "with repair=False does not do this."
    )
