"""The working graph of a study, widened as its trials contradict it."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from pyro_causal.checking.dependence import BLOCK
from pyro_causal.checking.examination import Effort, Examination, Probed
from pyro_causal.checking.findings import Finding, effects_of, findings_of
from pyro_causal.checking.sample import Observations, Sample, thinned
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.problem.history import Record, is_same

# The first checkpoints have this level, and the rest ever less, so that the sum is finite. They
# share most of their rows, so a study's chance of a false alarm is far below that sum.
_LEVEL, _EVEN_CHECKPOINTS = 0.006, 11
# Their p allows for all the checkpoints together.
_LEVEL_OF_PROBES = 0.02
_LEAST_STEP, _GROWTH = 20, 1.2
_MOST_VARIABLES, _MOST_REGRESSIONS, _MOST_BLOCKS = 8, 5, 5
_MOST_OBSERVATIONS, _MOST_FINDINGS = 2_000, 3


@dataclass(frozen=True)
class Repair:
    """Once `count` trials were complete, `finding` widened the working graph to `graph`."""

    count: int
    finding: Finding
    graph: CausalGraph


class Repairs:
    """Tests the working graph at ever rarer checkpoints, and adds all that might explain a fault.

    The answers follow from the arguments alone. Earlier checkpoints are remembered for as long as
    their trials stay the same.

    Args:
        target, known: As for `Examination`.
        probe: Gives its `probed`, for a graph and some trials.
    """

    def __init__(
        self,
        graph: CausalGraph,
        observations: Observations,
        *,
        target: str | None = None,
        known: Collection[str] = (),
        probe: Callable[[CausalGraph, Sequence[Record]], Probed] | None = None,
    ) -> None:
        self._graph, self._target, self._known = graph, target, tuple(known)
        self._observations, self._probe = thinned(observations, _MOST_OBSERVATIONS), probe
        self._seen: list[Record] = []
        self._made: list[list[Repair]] = []

    def graph(self, trials: Sequence[Record]) -> CausalGraph:
        """The working graph after these complete trials, in the order in which they were told."""
        return self._latest(self.made(trials))

    def made(self, trials: Sequence[Record]) -> list[Repair]:
        """The repairs up to then, the earliest first."""
        self._forget_changed(trials)
        repairs: list[Repair] = []
        index = count = 0
        while count <= len(trials):
            if index == len(self._made):
                self._seen = list(trials[:count])
                self._made.append(self._check(self._latest(repairs), self._seen, _level(index)))
            repairs += self._made[index]
            index, count = index + 1, _next_checkpoint(count)
        return repairs

    def _latest(self, repairs: Sequence[Repair]) -> CausalGraph:
        return repairs[-1].graph if repairs else self._graph

    def _forget_changed(self, trials: Sequence[Record]) -> None:
        pairs = enumerate(zip(self._seen, trials, strict=False))
        changed = next((at for at, (a, b) in pairs if a is not b and not is_same(a, b)), None)
        if changed is not None:
            index = count = 0
            while count <= changed:
                index, count = index + 1, _next_checkpoint(count)
            del self._made[index:], self._seen[changed:]

    def _check(self, graph: CausalGraph, trials: Sequence[Record], level: float) -> list[Repair]:
        repairs = []
        # One at a time, since the edges of one finding may rule out those of another.
        while self._probe and (found := effects_of(self._probe(graph, trials), _LEVEL_OF_PROBES)):
            finding = min(found, key=lambda finding: finding.p)
            graph = finding.added_to(graph)
            repairs.append(Repair(len(trials), finding, graph))
        sample = Sample.of(graph.nodes, self._observations, trials)
        blocks = min(_MOST_BLOCKS, 1 + len(trials) // BLOCK)
        effort = Effort(_MOST_VARIABLES, _MOST_REGRESSIONS, blocks, with_spread=False)
        examination = Examination(diagram_of(graph), sample, effort, self._target, self._known)
        for finding in findings_of(examination, level, _MOST_FINDINGS):
            if finding.lines:
                graph = finding.added_to(graph)
                repairs.append(Repair(len(trials), finding, graph))
        return repairs


def _next_checkpoint(count: int) -> int:
    return max(count + _LEAST_STEP, math.ceil(count * _GROWTH))


def _level(index: int) -> float:
    return _LEVEL * 0.7 ** max(0, index + 1 - _EVEN_CHECKPOINTS)
