"""A table of measured settings as a problem: each trial is answered by one of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyro_causal.bench.benchmark import Benchmark, Verdict
from pyro_causal.bench.playing import Policy, Row
from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.files.text import located
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.domains import MOST_CHOICES, Categorical
from pyro_causal.problem.problem import Problem
from pyro_causal.tables import read_table

# With fewer of the combinations in the table, a search would mostly be learning which are there.
_LEAST_SHARE = 0.25


@dataclass
class LookUp(Benchmark):
    """A setting without a row fails, and is scored as the table's worst.

    Attributes:
        outcomes: Those of each setting, by its contexts and then its actions.
        tops: The best mean in each context. Contexts are drawn with equal chances.
    """

    optimum: float
    outcomes: dict[tuple[Any, ...], np.ndarray]
    tops: dict[tuple[Any, ...], float]
    worst: float

    def play(self, trial: Policy, seed: int) -> Row:
        rng, problem = np.random.default_rng(seed), self.problem
        seen = dict(zip(problem.contexts, [*self.tops][rng.integers(len(self.tops))], strict=True))
        row = seen | trial.act(seen)
        return row | {
            problem.target: float(rng.choice(self.outcomes.get(self._key(row), [np.nan])))
        }

    def observe(self, units: int, seed: int) -> pd.DataFrame:
        names = [*self.problem.contexts, *self.problem.actions, self.problem.target]
        rows = [(*key, value) for key, values in self.outcomes.items() for value in values]
        drawn = np.random.default_rng(seed).integers(len(rows), size=units)
        return pd.DataFrame([rows[index] for index in drawn], columns=names)

    def trial_values(self, scope: Scope, rows: Sequence[Row], seed: int) -> np.ndarray:
        tops = [self.tops[self._key(row)[: len(self.problem.contexts)]] for row in rows]
        return np.asarray(self._means(rows) - tops + self.optimum)

    def judge(self, policy: Policy, seed: int) -> Verdict:
        contexts = [dict(zip(self.problem.contexts, key, strict=True)) for key in self.tops]
        return Verdict(float(self._means([seen | policy.act(seen) for seen in contexts]).mean()))

    def further_measures(self, rows: Sequence[Row]) -> dict[str, float]:
        best = self.sign * (self.sign * self._means(rows)).max()
        return {"best_value": best, "repeats": len(rows) - len({*map(self._key, rows)})}

    def _key(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in (*self.problem.contexts, *self.problem.actions))

    def _means(self, rows: Sequence[Row]) -> np.ndarray:
        return np.array([np.mean(self.outcomes.get(self._key(row), self.worst)) for row in rows])


def lookup_benchmark(path: str, options: Sequence[str]) -> LookUp:
    """The `options` are "target=NAME", "context=NAME" and "minimize"."""
    table = read_table(path, _headings(path))
    with located(path):
        target, contexts, direction = _read_options(options, [*table.columns])
        table = _checked(table, target)
        actions = {
            name: Categorical(sorted({*table[name].tolist()}))
            for name in table.columns
            if name not in (target, *contexts)
        }
        graph = CausalGraph([(name, target) for name in (*contexts, *actions)])
        problem = Problem(graph, target, actions, direction, contexts)
    found: dict[tuple[Any, ...], list[float]] = {}
    for *key, outcome in table[[*problem.contexts, *problem.actions, target]].to_numpy(object):
        found.setdefault(tuple(key), []).append(float(outcome))
    choose, means = (
        max if direction == "maximize" else min,
        {k: np.mean(v) for k, v in found.items()},
    )
    tops: dict[tuple[Any, ...], float] = {}
    for setting, mean in means.items():
        tops[setting[: len(contexts)]] = float(
            choose(mean, tops.get(setting[: len(contexts)], mean))
        )
    worst = float((min if direction == "maximize" else max)([*means.values()]))
    outcomes = {key: np.array(values) for key, values in found.items()}
    scope = Scope(dict.fromkeys(actions, contexts))
    return LookUp(problem, float(np.mean([*tops.values()])), scope, outcomes, tops, worst)


def _headings(path: str) -> list[str]:
    return [name for heading in read_table(path, []).attrs["headings"] if (name := heading.strip())]


def _read_options(options: Sequence[str], columns: list[str]) -> tuple[str, list[str], Any]:
    given: dict[str, list[str]] = {"target": columns[-1:], "context": []}
    for option in (option for option in options if option != "minimize"):
        key, _, name = option.partition("=")
        require_known(key, [*given, "minimize"], "option of a table")
        require_known(name, columns, "column")
        given[key].append(name)
    contexts = list(dict.fromkeys(given["context"]))
    if len(columns) < len(contexts) + 2 or given["target"][-1] in contexts:
        raise CausalError(
            "A table needs a column for the target, one for each context, and at least one for "
            "a factor to set. Add what is missing."
        )
    return given["target"][-1], contexts, "minimize" if "minimize" in options else "maximize"


def _checked(table: pd.DataFrame, target: str) -> pd.DataFrame:
    """Without the rows that have no outcome, and with each factor as all numbers or all text."""
    outcomes = pd.to_numeric(table[target], errors="coerce")
    if len(bad := table.index[table[target].notna() & ~np.isfinite(outcomes.astype(float))]):
        raise CausalError(
            f"The target {target!r} is {table[target][bad[0]]!r} in row {bad[0]}, not a finite "
            "number. Correct it, or name another column with :target=NAME."
        )
    table, combinations = table.assign(**{target: outcomes})[outcomes.notna()], 1
    for name in table.columns.drop(target):
        if len(empty := table.index[table[name].isna()]):
            raise CausalError(
                f"The factor {name!r} has no level in row {empty[0]}. Fill it in, or rename a "
                f"level that reads as missing, such as NA."
            )
        if not pd.api.types.is_numeric_dtype(table[name]):
            table = table.assign(**{name: table[name].map(str)})
        if (levels := table[name].nunique()) > MOST_CHOICES:
            raise CausalError(
                f"The column {name!r} has {levels:,} levels, and a factor may have {MOST_CHOICES}. "
                "If it is no factor, remove it."
            )
        combinations *= levels
    if (count := len(table.drop(columns=target).drop_duplicates())) < max(
        2, _LEAST_SHARE * combinations
    ):
        raise CausalError(
            f"The table has outcomes for {count:,} of its factors' {combinations:,} combinations, "
            f"and needs {_LEAST_SHARE:.0%} of them, and at least two. Remove any column that is "
            "not a factor of its own."
        )
    return table
