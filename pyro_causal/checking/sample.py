"""Observations and trials as columns of numbers, with the regime that each row was under."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value, is_usable

FEWEST_ROWS = 20

Observations = Mapping[str, Sequence[Value]]


@dataclass(frozen=True, eq=False)
class Readings:
    """One variable, with NaN for a gap. Labels are held as their positions.

    Attributes:
        blurred: The rows that hold a mean of several units, or a value with a stated error.
            Holding such a value fixed does not hold the variable fixed.
    """

    values: np.ndarray
    is_text: bool
    blurred: np.ndarray

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def exact(self) -> np.ndarray:
        return self.known & ~self.blurred


@dataclass(frozen=True, eq=False)
class Sample:
    """Row `i` was under `scopes[regimes[i]]`. The first scope sets nothing."""

    columns: Mapping[str, Readings]
    scopes: Sequence[Scope]
    regimes: np.ndarray

    @classmethod
    def of(
        cls, names: Iterable[str], observations: Observations, trials: Sequence[Record] = ()
    ) -> "Sample":
        count = len(next(iter(observations.values()), ()))
        scopes = list(dict.fromkeys([Scope(), *(trial.scope for trial in trials)]))
        numbers = {scope: number for number, scope in enumerate(scopes)}
        regimes = np.array([0] * count + [numbers[trial.scope] for trial in trials], dtype=int)
        columns = {}
        for name in names:
            values = [*observations.get(name, [None] * count)]
            values += [trial.values.get(name) for trial in trials]
            blurred = [False] * count + [_is_blurred(name, trial) for trial in trials]
            column = _readings(values, np.array(blurred, dtype=bool))
            if column.known.sum() >= FEWEST_ROWS:
                columns[name] = column
        return cls(columns, scopes, regimes)

    def measured_sets(self) -> list[Names]:
        """The sets of variables that are read together. The others count as hidden.

        Trials often report less than the observations do, and can be compared on that alone.
        """
        found = [frozenset(self.columns)]
        usual: list[Names] = []
        for regime in np.unique(self.regimes):
            rows = self.regimes == regime
            exact = frozenset(n for n, c in self.columns.items() if c.exact[rows].mean() >= 0.5)
            known = [n for n, c in self.columns.items() if c.known[rows].mean() >= 0.5]
            own = [exact | {name} for name in known if name not in exact] or [exact]
            usual = usual or own
            found += [*own, *(names & usual[0] for names in own)]
        return list(dict.fromkeys(found))

    def spread_over(self, usable: np.ndarray, most: int) -> np.ndarray:
        """At most `most` of the usable rows, shuffled, with rare regimes kept whole."""
        rows = shuffled(len(usable))
        rows = rows[usable[rows]]
        places = np.empty(len(rows), dtype=int)
        for regime in np.unique(self.regimes[rows]):
            own = self.regimes[rows] == regime
            places[own] = np.arange(own.sum())
        return np.asarray(rows[np.sort(np.argsort(places, kind="stable")[:most])])


def shuffled(count: int) -> np.ndarray:
    """Always the same order. A table may be sorted, so its first rows are no fair sample."""
    # NumPy promises that this generator's stream never changes.
    return np.random.RandomState(0).permutation(count)


def thinned(observations: Observations, most: int) -> Observations:
    count = len(next(iter(observations.values()), ()))
    if count <= most:
        return observations
    rows = shuffled(count)[:most].tolist()
    return {name: [column[row] for row in rows] for name, column in observations.items()}


def _is_blurred(name: str, trial: Record) -> bool:
    return name not in trial.scope and (trial.samples > 1 or bool(trial.errors.get(name)))


def _readings(values: Sequence[Value], blurred: np.ndarray) -> Readings:
    """Numbers or labels, whichever the column mostly has. Vectors are gaps."""
    numbers = np.array(
        [v if isinstance(v, int | float) and is_usable(v) else np.nan for v in values], dtype=float
    )
    labels = [value for value in values if isinstance(value, str)]
    if len(labels) <= np.isfinite(numbers).sum():
        return Readings(numbers, False, blurred)
    positions: dict[Value, int] = {label: at for at, label in enumerate(sorted(set(labels)))}
    return Readings(np.array([positions.get(v, np.nan) for v in values], float), True, blurred)
