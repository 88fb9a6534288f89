"""Testing all that a graph claims of a sample, and finding the links that explain what fails."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pyro_causal.checking.claims import Claim, Claims
from pyro_causal.checking.dependence import p_values
from pyro_causal.checking.regression import one_thread
from pyro_causal.checking.sample import Sample
from pyro_causal.graph.causal_graph import Pair
from pyro_causal.graph.diagram import NOTHING, Diagram
from pyro_causal.graph.scope import in_order

# A claim that fails this clearly helps to choose between explanations.
_SUSPECT, _MOST_SUSPECTS = 1e-3, 12
# The chance that the true explanation is turned down.
_DOUBT = 0.02
_MOST_MEASURED_SETS, _MOST_LINKS = 6, 4


# The p that an action which trials set at random has no effect. The key is the edge that was
# tested, and then any others that would explain its effect too.
Probed = Mapping[tuple[Pair, ...], float]


class Link(NamedTuple):
    """The edge from `first` to `second`, or else a hidden cause of both."""

    first: str
    second: str
    is_edge: bool


class Effort(NamedTuple):
    """The most variables, regressions and blocks of rows, and whether spreads are tested too."""

    variables: int
    regressions: int
    blocks: int
    with_spread: bool


class Contradiction(NamedTuple):
    """`p` allows for the number of tests. Any of `links` would explain it; `safe` go together."""

    claim: Claim
    p: float
    links: tuple[Link, ...]
    safe: tuple[Link, ...]


class Examination:
    """The tests of one graph on one sample.

    Args:
        target: Its claims are tested first and get most of the level, as they decide the scopes.
        known: Variables whose causes are beyond doubt, such as those with a formula.

    Attributes:
        p: Of each claim that was tested, corrected by Bonferroni's rule with weights.
        skipped: The variables with a claim that could not be tested, or not with that effort.
    """

    def __init__(
        self,
        diagram: Diagram,
        sample: Sample,
        effort: Effort,
        target: str | None = None,
        known: Collection[str] = (),
        probed: Probed | None = None,
    ) -> None:
        self.probed = dict(probed or {})
        self._diagram, self._sample, self._effort = diagram, sample, effort
        self._target, self._known = target, frozenset(known)
        self._measured = sample.measured_sets()[:_MOST_MEASURED_SETS]
        self._raw: dict[Claim, float | None] = {}
        self.skipped: set[str] = set()
        claims = self._claims(diagram)
        names = [n for n in self._by_importance() if n in sample.columns and n not in self._known]
        self.skipped.update(names[effort.variables :])
        names = names[: effort.variables]
        raw = self._tested(self._affordable([claims.about(name) for name in names]))
        self.p = {claim: min(1.0, raw[claim] / share) for claim, share in self._shares(raw).items()}

    def contradictions(self, level: float, most: int) -> list[Contradiction]:
        """The worst first. What the links of an earlier one explain is not listed again."""
        suspects = [c for c in self.p if self.p[c] < level or self._raw_p(c) < _SUSPECT]
        suspects.sort(key=lambda claim: (self.p[claim], self._raw_p(claim), claim))
        diagram, widest, found = self._diagram, self._diagram, list[Contradiction]()
        while suspects and self.p[suspects[0]] < level and len(found) < most:
            worst, *suspects = suspects
            if found and self._explains(self._claims(diagram), worst):
                continue
            near = [c for c in suspects if not _subject(c)[1].isdisjoint(_subject(worst)[1])]
            links = self._explanations(diagram, worst, near[:_MOST_SUSPECTS])
            safe = self._safe(widest, links)
            found.append(Contradiction(worst, self.p[worst], links, safe))
            diagram, widest = widened(diagram, safe[:1]), widened(widest, safe)
            suspects = [claim for claim in suspects if _subject(claim) != _subject(worst)]
        return found

    def _safe(self, diagram: Diagram, links: Sequence[Link]) -> tuple[Link, ...]:
        """An edge the wrong way round would forbid a policy to read its cause.

        So where either direction would do, the edge is only added if it opens a way to the target.
        Otherwise the hidden cause stands in, until a trial that sets one end shows the direction.
        """
        causes = NOTHING if self._target is None else diagram.ancestors([self._target])
        found: list[Link] = []
        for link in links:
            first, second, is_edge = link
            is_open = is_edge and Link(second, first, True) in links
            can_wait = first in causes and second != self._target
            if is_open and can_wait and Link(min(link[:2]), max(link[:2]), False) in links:
                continue
            if self._is_acyclic_with(widened(diagram, found), link):
                found.append(link)
        return tuple(found)

    def _is_acyclic_with(self, diagram: Diagram, link: Link) -> bool:
        """Under every scope that was tried, too: what an action has read cannot follow it."""
        return not link.is_edge or not any(
            link.second in diagram.under(scope).ancestors([link.first])
            for scope in self._sample.scopes
            if link.second not in scope
        )

    def _claims(self, diagram: Diagram) -> Claims:
        return Claims(diagram, self._sample, self._measured)

    def _by_importance(self) -> list[str]:
        order = [] if self._target is None else [self._target]
        for name in order:
            order += in_order(self._diagram.parents[name].difference(order))
        return [*order, *in_order(self._diagram.parents.keys() - order)]

    def _affordable(self, claims: Sequence[Sequence[Claim]]) -> Iterator[Claim]:
        """Every variable gets one regression before any but the target gets a second."""
        ranked = []
        for position, own in enumerate(claims):
            for rank, group in enumerate(sorted(_grouped(own), key=lambda group: -len(group))):
                is_first = group[0].name == self._target and rank < 3
                ranked.append((0 if is_first else rank, position, group))
        left = self._effort.regressions
        for *_, group in sorted(ranked, key=lambda entry: entry[:2]):
            name, given = group[0][:2]
            if (left > 0 or not given) and (tested := self._tested(group)):
                left -= bool(given)
                yield from tested
            else:
                self.skipped.add(name)

    def _tested(self, claims: Iterable[Claim]) -> dict[Claim, float]:
        """The uncorrected p of those that have enough rows."""
        claims = list(dict.fromkeys(claims))
        for group in _grouped(claim for claim in claims if claim not in self._raw):
            with one_thread():
                found = p_values(self._sample, group, self._effort.blocks, self._effort.with_spread)
            self._raw |= {claim: found.get(claim) for claim in group}
        return {claim: p for claim in claims if (p := self._raw[claim]) is not None}

    def _raw_p(self, claim: Claim) -> float:
        return self._tested([claim]).get(claim, 1.0)

    def _shares(self, claims: Mapping[Claim, float]) -> dict[Claim, float]:
        """The target's invariances get half, its independences a quarter, and the rest the rest."""
        kinds: dict[tuple[bool, bool], list[Claim]] = defaultdict(list)
        for claim in claims:
            is_target = claim.name == self._target
            kinds[is_target, is_target and claim.is_invariance].append(claim)
        weights = {kind: 1 + kind[1] for kind in kinds}
        total = sum(weights.values())
        return {c: weights[kind] / total / len(own) for kind, own in kinds.items() for c in own}

    def _explanations(
        self, diagram: Diagram, failed: Claim, suspects: Sequence[Claim]
    ) -> tuple[Link, ...]:
        """The single links that explain `failed`, and with it the most of the other suspects."""
        ranked = defaultdict(list)
        for link in self._candidates(diagram, failed):
            claims = self._claims(widened(diagram, [link]))
            if failed in _successors(claims, failed) or not self._is_plausible(
                diagram, link, failed
            ):
                continue
            # Tested together, they share their regressions.
            self._tested(claim for old in (failed, *suspects) for claim in _successors(claims, old))
            if self._explains(claims, failed):
                ranked[sum(self._explains(claims, suspect) for suspect in suspects)].append(link)
        return tuple(ranked[max(ranked)][:_MOST_LINKS]) if ranked else ()

    def _is_plausible(self, diagram: Diagram, link: Link, failed: Claim) -> bool:
        """A link elsewhere would relate its own ends. If they look unrelated, it is not there."""
        if {*link[:2]} <= {failed.name, *failed.others}:
            return True
        found = self._tested(_between(self._claims(diagram), link.first, link.second))
        return min(found.values(), default=0.0) < _DOUBT

    def _explains(self, claims: Claims, failed: Claim) -> bool:
        """Whether what a wider graph claims in place of `failed` holds."""
        left = self._tested(_successors(claims, failed))
        return all(p * len(left) >= _DOUBT for p in left.values())

    def _candidates(self, diagram: Diagram, failed: Claim) -> list[Link]:
        """The likeliest come first. A hidden cause of a given variable makes that a collider."""
        name, others = failed.name, failed.others
        links = [Link(other, name, True) for other in others]
        if not failed.is_invariance:
            links.append(Link(name, others[0], True))
            # The data cannot tell the direction, and only an edge towards the target opens scopes.
            order = self._by_importance()
            if self._target is not None and order.index(others[0]) < order.index(name):
                links.reverse()
        partners = [name, *(n for n in failed.given if n in diagram.siblings[name])]
        pairs = [(other, partner) for partner in partners for other in others]
        pairs += [(cause, name) for cause in failed.given]
        if not failed.is_invariance:
            pairs += [(cause, others[0]) for cause in failed.given]
        hidden = [Link(min(pair), max(pair), False) for pair in pairs]
        links = hidden + links if failed.is_invariance else links + hidden
        present = {True: diagram.parents, False: diagram.siblings}
        return [
            link
            for link in dict.fromkeys(links)
            if link.first != link.second
            and link.first not in present[link.is_edge][link.second]
            and self._known.isdisjoint([link.second] if link.is_edge else link[:2])
            and self._is_acyclic_with(diagram, link)
        ]


def widened(diagram: Diagram, links: Iterable[Link]) -> Diagram:
    parents, siblings = dict(diagram.parents), dict(diagram.siblings)
    for first, second, is_edge in links:
        if is_edge:
            parents[second] |= {first}
        else:
            siblings[first] |= {second}
            siblings[second] |= {first}
    return Diagram(parents, siblings)


def _successors(claims: Claims, old: Claim) -> list[Claim]:
    """What another graph claims of the same variables."""
    if old.is_invariance:
        return [c for c in claims.invariances(old.name) if not {*c.others}.isdisjoint(old.others)]
    return _between(claims, old.name, *old.others)


def _between(claims: Claims, first: str, second: str) -> list[Claim]:
    return claims.independences(first, second) + claims.independences(second, first)


def _subject(claim: Claim) -> tuple[bool, frozenset[str]]:
    return claim.is_invariance, frozenset([claim.name, *claim.others])


def _grouped(claims: Iterable[Claim]) -> list[list[Claim]]:
    """Those that one regression serves."""
    groups = defaultdict(list)
    for claim in claims:
        groups[claim.name, claim.given, claim.regimes].append(claim)
    return list(groups.values())
