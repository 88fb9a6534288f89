"""The trials that test the graph: what each one sets, and what those that set something show."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.causal_graph import CausalGraph, Pair, diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step
from pyro_causal.graph.scope import Scope, in_order
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, always_set, regions_of
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.reading import Reader

if TYPE_CHECKING:
    from pyro_causal.checking.examination import Probed

_ENOUGH_OBSERVED, _MOST_OBSERVED = 100, 400
_MOST_SET, _MOST_GIVEN, _MOST_PROBES, _MOST_INDICATORS = 4, 6, 100, 3
_SUSPECT = 0.1
# Evenly spaced, so that an action with few levels has each of them equally often.
_ALTERNATIVES = 24
# Fewer trials than this seldom show even a strong effect.
_FEWEST_TRIALS = 5


class _Probe(NamedTuple):
    """What a trial set, one action's `Audits._levels` in it, and all that was told."""

    names: Names
    levels: Sequence[Value]
    values: Mapping[str, Value]


class Audits:
    """An audit leaves the system alone, unless observations have long shown that.

    It is then a probe, if it can be: it sets an action at random whose lack of an effect no
    observation can test. The test goes by the levels that were drawn, and not by those told.
    """

    def __init__(self, problem: Problem, ledger: Ledger, seed: int, safeguards: Safeguards) -> None:
        """The `problem` is the ledger's, or one that it is about to be revised to."""
        self._problem, self._ledger, self._seed = problem, ledger, seed
        self._safeguards, self._reader = safeguards, Reader(problem)
        is_first = problem is ledger.problem and not ledger.revisions
        self.observations = ledger.observations if is_first else ledger.columns_for(problem)
        rows = Background(self.observations).rows
        self._may_probe = safeguards.audit > 0 and rows >= _ENOUGH_OBSERVED

    def is_due(self, number: int) -> bool:
        return self._safeguards.audits(number) and not always_set(self._problem)

    def record(self, number: int, graph: CausalGraph, budget: Budget) -> Record:
        """The audit with this number, on the working graph."""
        wanted = list(self._untested(graph).values()) if self._may_probe else []
        record = Record(number, Scope())
        for position in stream(self._seed, Purpose.AUDIT, number).permutation(len(wanted)):
            names = in_order(wanted[position].union(record.scope))
            plan = {n: self._levels(n, self._problem.actions[n], number)[0] for n in names}
            wider = Record(number, Scope(dict.fromkeys(names, ())), plan=plan)
            if self._may_set(frozenset(names)) and budget.charged(wider).cost <= budget.left:
                record = wider
        return record

    def _untested(self, graph: CausalGraph) -> dict[Pair, Names]:
        """The edges that the graph lacks and only a probe can test, and what that must set."""
        diagram, actions, found = diagram_of(graph), self._problem.actions, {}
        for outcome in self._outcomes(diagram):
            causes = diagram.ancestors([outcome]).intersection(actions)
            for action in filter(lambda name: _is_excused(diagram, name, outcome), actions):
                # Setting the actions on its known paths leaves only the edge in question.
                names = diagram.descendants([action]) & causes | {action}
                if _is_cut_off(diagram, names, action, outcome):
                    found[action, outcome] = names
        return found

    def unprobed(self, graph: CausalGraph, trials: Sequence[Record]) -> list[Pair]:
        """The edges that only a probe can test, of the actions that few of the trials set."""
        tried = Counter(name for trial in trials for name in trial.scope)
        return [edge for edge in self._untested(graph) if tried[edge[0]] < _FEWEST_TRIALS]

    def doubts(self) -> Iterator[str]:
        """Of a pending probe that keeps several later ones from counting."""
        probes = [r for r in self._ledger.usable.records if r.scope and self._is_probe(r)]
        if first := next((probe for probe in probes if probe.state == "pending"), None):
            later = sum(p.state == "complete" and p.number > first.number for p in probes)
            if later >= _FEWEST_TRIALS:
                yield (
                    f"Trial {first.number} is a probe of the graph, and while it is pending the "
                    f"{later} complete probes after it do not count. Tell it, or fail it."
                )

    def _is_probe(self, record: Record) -> bool:
        is_asked = record.number in self._ledger.asked
        return self._may_probe and is_asked and self._safeguards.audits(record.number)

    def lost(self) -> list[int]:
        """The probes that the tests do not wait for, as they were given up.

        One that got its outcome after all stays so, or earlier repairs would wait for it again.
        """
        ledger = self._ledger
        records = (*ledger.usable.unfinished(), *(change.old for change in ledger.amendments))
        given_up = (record for record in records if record.state not in ("pending", "complete"))
        return sorted({record.number for record in given_up if self._is_probe(record)})

    def p_values(self, graph: CausalGraph, trials: Sequence[Record]) -> "Probed":
        """For the edges that probes have tested. They allow for each other, and for every look."""
        if not self._may_probe:
            return {}
        diagram, untested = diagram_of(graph), self._untested(graph)
        probes = {edge: own for edge in untested if (own := self._probes(diagram, edge, trials))}
        tests = sum(edge in probes or self._may_set(names) for edge, names in untested.items())
        found = {}
        for edge, own in probes.items():
            p = min(1.0, tests * self._p_value(diagram, edge, own))
            found[edge, *(self._detours(diagram, edge, own, trials) if p < _SUSPECT else ())] = p
        return found

    def _probes(self, diagram: Diagram, edge: Pair, trials: Sequence[Record]) -> list[_Probe]:
        """In the order asked, and up to the first that is not among the `trials`.

        The order of telling may follow the levels, as when a sheet was sorted.
        """
        told, lost, found = {t.number: t for t in trials}, self.lost(), list[_Probe]()
        for asked in self._ledger.history.records:
            if edge[0] not in asked.plan or not self._is_probe(asked):
                continue
            names = frozenset(asked.scope.keys() & diagram.parents.keys())
            levels = self._as_drawn(edge[0], asked)
            if asked.number in lost or not levels or not _is_cut_off(diagram, names, *edge):
                continue
            if asked.number not in told or len(found) == _MOST_PROBES:
                break
            found.append(_Probe(names, levels, told[asked.number].values))
        return found

    def _p_value(self, diagram: Diagram, edge: Pair, probes: Sequence[_Probe]) -> float:
        from pyro_causal.checking.betting import p_of_no_effect
        from pyro_causal.checking.sample import FEWEST_ROWS, shuffled

        (action, outcome), domains = edge, self._problem.actions
        column = self.observations.get(outcome, ())
        rows = [row for row in shuffled(len(column)) if _is_plain(column[row])][:_MOST_OBSERVED]
        probes = [probe for probe in probes if _is_plain(probe.values.get(outcome))]
        if len(rows) < FEWEST_ROWS or not probes:
            return 1.0

        def scores(name: str, tried: Sequence[Value]) -> tuple[np.ndarray, np.ndarray]:
            own = self.observations.get(name)
            return _scores([own[row] if own else None for row in rows], tried, domains.get(name))

        columns = [scores(action, [level for probe in probes for level in probe.levels])]
        for name in self._beside(diagram, edge, probes[0]):
            observed, tried = scores(name, [probe.values.get(name) for probe in probes])
            columns.append((observed, tried.repeat(_ALTERNATIVES, axis=0)))
        inputs = [observed for observed, _ in columns]
        cases = [tried.reshape(len(probes), _ALTERNATIVES, -1) for _, tried in columns]
        seen, outcomes = scores(outcome, [probe.values[outcome] for probe in probes])
        # A label has an indicator for each level.
        pairs = list(zip(seen.T, outcomes.T, strict=True))[:_MOST_INDICATORS]
        # A revision withholds the probes whose levels it cannot read, so those are no alternatives.
        is_kept = np.array([[self._reader.can_set(action, x) for x in p.levels] for p in probes])
        is_kept[:, 0] = True
        found = (p_of_no_effect(inputs, old, cases, new, is_kept) for old, new in pairs)
        return len(pairs) * min(found)

    def _detours(
        self, diagram: Diagram, edge: Pair, probes: Sequence[_Probe], trials: Sequence[Record]
    ) -> list[Pair]:
        """The other edges by which the action may act, and that no observation can test either.

        One on the way to a context would forbid a policy to read it, so it needs evidence.
        """
        (action, outcome), problem = edge, self._problem
        scopes = {trial.scope for trial in trials}
        earlier = NOTHING.union(*(diagram.under(scope).ancestors([action]) for scope in scopes))
        between = diagram.cut(probes[0].names).ancestors([outcome]) - probes[0].names - earlier
        read = diagram.ancestors(problem.contexts)
        return [
            (action, name)
            for name in in_order(between - {outcome, *problem.formulas})
            if _is_excused(diagram, action, name)
            if name not in read or self._p_value(diagram, (action, name), probes) < _SUSPECT
        ]

    def _beside(self, diagram: Diagram, edge: Pair, first: _Probe) -> list[str]:
        """What else may help to predict the outcome, and by the graph ignores the action."""
        action, outcome = edge
        others = (diagram.parents[action] | first.names) - diagram.descendants([action])
        names = dict.fromkeys([*in_order(diagram.parents[outcome]), *in_order(others - {outcome})])
        told = (n for n in names if n in self.observations and _is_plain(first.values.get(n)))
        return list(told)[:_MOST_GIVEN]

    def _as_drawn(self, name: str, record: Record) -> list[Value]:
        """The `_levels` in the domain of the time, or none if the plan was not drawn so."""
        domain = self._ledger.problem_of(record.number).actions[name]
        levels = self._levels(name, domain, record.number)
        return levels if levels[0] == record.plan[name] else []

    def _levels(self, name: str, domain: Domain, number: int) -> list[Value]:
        """The level that is drawn for a trial, and then others that were just as likely."""
        key = zlib.crc32(name.encode(errors="replace"))
        drawn = stream(self._seed, Purpose.AUDIT, number, key).random()
        units, space = drawn + np.arange(_ALTERNATIVES) / _ALTERNATIVES, ActionSpace({name: domain})
        return [space.values(unit)[name] for unit in units[:, None] % 1]

    def _may_set(self, names: Names) -> bool:
        is_free = all(names.isdisjoint(region.names) for region in regions_of(self._problem))
        return is_free and len(names) <= min(_MOST_SET, self._problem.max_actions or _MOST_SET)

    def _outcomes(self, diagram: Diagram) -> Iterator[str]:
        """The target, or what is measured to compute it."""
        problem = self._problem
        inputs = {
            n: own if n in problem.formulas else NOTHING for n, own in diagram.parents.items()
        }
        for name in in_order(closure([problem.target], inputs)):
            if name not in problem.formulas and name not in problem.actions:
                yield name


def _is_excused(diagram: Diagram, action: str, outcome: str) -> bool:
    """Whether hidden causes may relate two variables without an edge, whatever is held fixed."""
    if action in diagram.parents[outcome] or outcome in diagram.ancestors([action]):
        return False
    district = closure([outcome], diagram.siblings, within=diagram.ancestors([action, outcome]))
    return action in district | step(district, diagram.parents)


def _is_cut_off(diagram: Diagram, names: Names, action: str, outcome: str) -> bool:
    """Whether setting `names` sets the action, and leaves it no path to the outcome."""
    return action in names and action not in diagram.cut(names).ancestors([outcome])


def _scores(
    observed: Sequence[Value], tried: Sequence[Value], domain: Domain | None
) -> tuple[np.ndarray, np.ndarray]:
    """On the scale of the observations alone, which no later trial changes. A gap is typical."""
    known = [value for value in observed if _is_plain(value)]
    encoder = Encoder.of(known or [0.0] * (domain is None), domain)
    values = [*observed, *tried]
    is_read = [_is_plain(value) and encoder.accepts(value) for value in values]
    scores = np.zeros((len(values), encoder.width))
    scores[is_read] = encoder.encode([v for v, read in zip(values, is_read, strict=True) if read])
    return scores[: len(observed)], scores[len(observed) :]


def _is_plain(value: Value) -> bool:
    return isinstance(value, str) or (isinstance(value, int | float) and is_usable(value))
