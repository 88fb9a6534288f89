"""The trials that test the graph: what each one sets, and what those that set something show."""

import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.causal_graph import CausalGraph, Pair, diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram, Names, closure, step
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.problem.background import Background
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, always_set, regions_of
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, is_usable

_ENOUGH_OBSERVED, _MOST_OBSERVED = 100, 400
_MOST_SET, _MOST_GIVEN, _MOST_PROBES = 4, 6, 100
# Evenly spaced, so that an action with few levels has each of them equally often.
_ALTERNATIVES = 24
# In standard deviations. Outcomes further out are drawn in.
_TAIL = 3.0


class Audits:
    """An audit leaves the system alone, unless observations have long shown that.

    It is then a probe, if it can be: it sets an action at random whose lack of an effect no
    observation can test. The draws follow from the seed, so the test needs no trust in the levels
    that are told.
    """

    def __init__(
        self,
        problem: Problem,
        observations: Mapping[str, Sequence[Value]],
        seed: int,
        safeguards: Safeguards,
    ) -> None:
        self._problem, self._observations, self._seed = problem, observations, seed
        self._safeguards = safeguards
        self._may_probe = Background(observations).rows >= _ENOUGH_OBSERVED

    def is_due(self, number: int) -> bool:
        return self._safeguards.audits(number) and not always_set(self._problem)

    def record(self, number: int, graph: CausalGraph, budget: Budget) -> Record:
        """The audit with this number, on the working graph."""
        wanted = list(self._untested(graph).values()) if self._may_probe else []
        record = Record(number, Scope())
        for position in stream(self._seed, Purpose.AUDIT, number).permutation(len(wanted)):
            names = in_order(wanted[position].union(record.scope))
            plan = {name: self._levels(name, number)[0] for name in names}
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
                if _is_cut_off(diagram, names, action, outcome) and self._may_set(names):
                    found[action, outcome] = names
        return found

    def unprobed(self, graph: CausalGraph, trials: Sequence[Record]) -> list[Pair]:
        """The edges that only a probe can test, of the actions that none of the trials set."""
        tried = NOTHING.union(*{trial.scope for trial in trials})
        return [edge for edge in self._untested(graph) if edge[0] not in tried]

    def p_values(self, graph: CausalGraph, trials: Sequence[Record]) -> dict[Pair, float]:
        """That each such edge is absent. They allow for each other, and for every earlier look."""
        audits = [t for t in trials if t.scope and self._safeguards.audits(t.number)]
        if not audits or not self._may_probe:
            return {}
        diagram, untested, found = diagram_of(graph), self._untested(graph), {}
        for action, outcome in untested:
            probes = [
                trial
                for trial in audits
                if not contexts_of(trial.scope) and _is_number(trial.values.get(outcome))
                if _is_cut_off(diagram, frozenset(trial.scope), action, outcome)
            ]
            if probes:
                p = self._p_value(diagram, action, outcome, probes[:_MOST_PROBES])
                found[action, outcome] = min(1.0, p * len(untested))
        return found

    def _p_value(
        self, diagram: Diagram, action: str, outcome: str, probes: Sequence[Record]
    ) -> float:
        from pyro_causal.checking.betting import p_of_no_effect
        from pyro_causal.checking.sample import FEWEST_ROWS, shuffled

        column, domains = self._observations.get(outcome, ()), self._problem.actions
        rows = [row for row in shuffled(len(column)) if _is_number(column[row])][:_MOST_OBSERVED]
        if len(rows) < FEWEST_ROWS:
            return 1.0

        def scores(name: str, tried: Sequence[Value]) -> tuple[np.ndarray, np.ndarray]:
            own = self._observations.get(name)
            return _scores([own[row] if own else None for row in rows], tried, domains.get(name))

        levels = [level for probe in probes for level in self._levels(action, probe.number)]
        columns = [scores(action, levels)]
        for name in self._beside(diagram, action, outcome, probes[0]):
            observed, tried = scores(name, [probe.values.get(name) for probe in probes])
            columns.append((observed, tried.repeat(_ALTERNATIVES, axis=0)))
        seen, outcomes = scores(outcome, [probe.values[outcome] for probe in probes])
        return p_of_no_effect(
            [observed for observed, _ in columns],
            seen[:, 0],
            [tried.reshape(len(probes), _ALTERNATIVES, -1) for _, tried in columns],
            outcomes[:, 0],
        )

    def _beside(self, diagram: Diagram, action: str, outcome: str, first: Record) -> list[str]:
        """What else may help to predict the outcome, and cannot follow from the action's level."""
        others = diagram.parents[action].union(first.scope) - diagram.descendants([action])
        names = dict.fromkeys([*in_order(diagram.parents[outcome]), *in_order(others)])
        told = (n for n in names if n in self._observations and _is_plain(first.values.get(n)))
        return list(told)[:_MOST_GIVEN]

    def _levels(self, name: str, number: int) -> list[Value]:
        """The level that is drawn for a trial, and then others that were just as likely."""
        key = zlib.crc32(name.encode(errors="replace"))
        drawn = stream(self._seed, Purpose.AUDIT, number, key).random()
        space = ActionSpace({name: self._problem.actions[name]})
        units = (drawn + np.arange(_ALTERNATIVES) / _ALTERNATIVES) % 1
        return [space.values(unit)[name] for unit in units[:, None]]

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
    scores = _TAIL * np.arcsinh(scores / _TAIL)
    return scores[: len(observed)], scores[len(observed) :]


def _is_number(value: Value) -> bool:
    return isinstance(value, int | float) and is_usable(value)


def _is_plain(value: Value) -> bool:
    return isinstance(value, str) or _is_number(value)
