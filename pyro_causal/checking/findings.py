"""What observations and trials hold against a graph, in words and as links to add."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyro_causal.checking.examination import Contradiction, Effort, Examination, Link, Probed
from pyro_causal.checking.sample import Observations, Sample, thinned
from pyro_causal.graph.causal_graph import CausalGraph, Pair, diagram_of
from pyro_causal.graph.scope import in_order
from pyro_causal.problem.history import Record
from pyro_causal.wording import and_list, printable

if TYPE_CHECKING:
    import pandas as pd

# The most chance that a right graph has any finding.
FALSE_ALARMS = 0.05
MOST_VARIABLES, MOST_FINDINGS, MOST_OBSERVATIONS = 200, 20, 20_000
_MOST_REGRESSIONS, _MOST_BLOCKS, _BLOCKS_IN_ALL = 150, 10, 100
# Failures that depend on the values would make the remaining trials look dependent.
_MOST_FAILED = 0.05
# Of the level, in a study that has probes.
_SHARE_OF_PROBES = 0.4


@dataclass(frozen=True)
class Finding:
    """One thing that the data show and the graph rules out.

    Attributes:
        variables: The two that are related; or those that were set, and the one that changed.
        finding: What was seen, in words.
        p: The chance of evidence this strong anywhere in a right graph, or more than that.
        remedy: What to add to the problem, in words.
        edges, confounded: Links that the graph lacks. Any one would explain the finding, and
            all can be added together. There are none if no single link would.
    """

    variables: tuple[str, ...]
    finding: str
    p: float
    remedy: str
    edges: tuple[Pair, ...] = ()
    confounded: tuple[Pair, ...] = ()

    @property
    def lines(self) -> tuple[str, ...]:
        """The links, as a problem file's `graph` would list them."""
        edges = (_line(Link(*pair, True)) for pair in self.edges)
        return (*edges, *(_line(Link(*pair, False)) for pair in self.confounded))

    def is_explained_by(self, graph: CausalGraph) -> bool:
        """Whether it has any of the links."""
        return bool({*graph.edges} & {*self.edges} or {*graph.confounded} & {*self.confounded})

    def added_to(self, graph: CausalGraph) -> CausalGraph:
        return CausalGraph(
            graph.edges + self.edges, graph.confounded + self.confounded, graph.nodes
        )


def examined(
    graph: CausalGraph,
    observations: Observations,
    trials: Sequence[Record] = (),
    target: str | None = None,
    known: Collection[str] = (),
    probed: Probed | None = None,
) -> Examination:
    """A scope is left out if many of its `trials` failed. The rest are as for `Examination`."""
    tried = Counter(trial.scope for trial in trials)
    failed = Counter(trial.scope for trial in trials if trial.state == "failed")
    sound = [
        trial
        for trial in trials
        if trial.state == "complete" and failed[trial.scope] <= _MOST_FAILED * tried[trial.scope]
    ]
    sample = Sample.of(graph.nodes, thinned(observations, MOST_OBSERVATIONS), sound)
    blocks = min(_MOST_BLOCKS, max(1, _BLOCKS_IN_ALL // max(1, len(sample.columns))))
    effort = Effort(MOST_VARIABLES, _MOST_REGRESSIONS, blocks, with_spread=True)
    return Examination(diagram_of(graph), sample, effort, target, known, probed)


def findings_of(examination: Examination, level: float, most: int) -> list[Finding]:
    """The worst first. `level` is the most chance that a right graph has any."""
    share = _SHARE_OF_PROBES if examination.probed else 0.0
    probed = effects_of({edges: p / share for edges, p in examination.probed.items()}, level)
    others = [
        replace(_finding(found), p=found.p / (1 - share))
        for found in examination.contradictions(level * (1 - share), most)
        if not any(Link(*known.edges[0], True) in found.links for known in probed)
    ]
    return sorted([*probed, *others], key=lambda finding: finding.p)[:most] if probed else others


def effects_of(probed: Probed, level: float) -> list[Finding]:
    """The effects that probes have shown."""
    found = []
    for edges, p in probed.items():
        action, outcome = map(printable, edges[0])
        seen = (
            f"{outcome} follows the level at which audits set {action}, which was drawn at random. "
            "The graph says that it should not."
        )
        if p < level:
            found.append(
                Finding(edges[0], seen, p, _change([Link(*e, True) for e in edges]), edges)
            )
    return found


def frame_of(found: Sequence[Finding]) -> "pd.DataFrame":
    import pandas as pd

    rows = [(one.variables, one.finding, one.p, one.remedy) for one in found]
    return pd.DataFrame(rows, columns=["variables", "finding", "p", "remedy"]).astype({"p": float})


def _finding(found: Contradiction) -> Finding:
    names = (*found.claim.others, found.claim.name)
    return Finding(
        names if found.claim.is_invariance else in_order(names),
        _seen(found),
        found.p,
        _remedy(found),
        tuple((link.first, link.second) for link in found.safe if link.is_edge),
        tuple((link.first, link.second) for link in found.safe if not link.is_edge),
    )


def _seen(found: Contradiction) -> str:
    claim = found.claim
    name, others = printable(claim.name), [*map(printable, claim.others)]
    given = f", even at the same {and_list(map(printable, claim.given))}" if claim.given else ""
    if claim.is_invariance:
        verb, pronoun = ("are", "they are") if others[1:] else ("is", "it is")
        return (
            f"{name} behaves differently when {and_list(others)} {verb} set than when {pronoun} "
            f"left alone{given}. The graph says that it should not."
        )
    pair = and_list(in_order([name, *others]))
    return f"{pair} are related{given}. The graph says that they should not be."


def _change(links: Sequence[Link]) -> str:
    if not links:
        return "No single edge or hidden common cause explains this."
    options = (
        f'"{_line(link)}" ({"an edge" if link.is_edge else "a hidden common cause"})'
        for link in links
    )
    return f"Add {' or '.join(options)} to the graph." + " The data allow each." * (len(links) > 1)


def _remedy(found: Contradiction) -> str:
    change = _change(found.links)
    if found.claim.is_invariance:
        return f"{change} Check that all rows come from the same conditions, in the same units."
    if found.links:
        return change
    return f"{change} Check the edges' directions, and whether rows were chosen by their values."


def _line(link: Link) -> str:
    return f"{printable(link.first)} {'->' if link.is_edge else '<->'} {printable(link.second)}"
