"""Runs as curves against trials or cost, from studies or from a tidy table."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.plots.canvas import as_study
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

Runs: TypeAlias = (
    BaseStudy | Iterable[BaseStudy] | Mapping[str, BaseStudy | Iterable[BaseStudy]] | pd.DataFrame
)


class Curve(NamedTuple):
    """`band` holds the low and the high ends of the run's own intervals, if it has any."""

    x: np.ndarray
    y: np.ndarray
    band: np.ndarray | None = None


def curves_of(
    runs: Runs, column: str, against: str, trace: Callable[[BaseStudy], Curve]
) -> dict[str, list[Curve]]:
    """Each label's curves. `trace` gives a study's against its number of trials."""
    require_known(against, ("trials", "cost"), "value of against")
    if isinstance(runs, pd.DataFrame):
        return _from_table(runs, column, against)
    found: dict[str, list[Curve]] = {}
    for label, group in runs.items() if isinstance(runs, Mapping) else [("", runs)]:
        for study in map(as_study, group if isinstance(group, Iterable) else [group]):
            if len((curve := trace(study)).x):
                spent = np.cumsum([record.cost for record in view_of(study).records])
                curve = curve._replace(x=spent[curve.x - 1]) if against == "cost" else curve
                found.setdefault(str(label), []).append(curve)
    return found


def average(curves: list[Curve]) -> Curve:
    """The mean where all runs have got to, with the 95% interval of that mean."""
    from scipy.stats import t

    if len(curves) == 1:
        return curves[0]
    x = np.unique(np.concatenate([curve.x for curve in curves]))
    x = x[(x >= max(curve.x[0] for curve in curves)) & (x <= min(curve.x[-1] for curve in curves))]
    if not len(x):
        raise CausalError("The runs cover no common range of trials or cost; plot them apart.")
    # Each run keeps its last value until it has a new one.
    table = np.array([curve.y[np.searchsorted(curve.x, x, "right") - 1] for curve in curves])
    reach = t.ppf(0.975, len(curves) - 1) * table.std(0, ddof=1) / math.sqrt(len(curves))
    return Curve(x, table.mean(0), table.mean(0) + np.outer([-1, 1], reach))


def _from_table(table: pd.DataFrame, column: str, against: str) -> dict[str, list[Curve]]:
    is_summary = column not in table.columns and {"mean", "stderr"} <= {*table.columns}
    column = "mean" if is_summary else column
    for name in (against, column):
        if name not in table.columns or not pd.api.types.is_numeric_dtype(table[name]):
            raise CausalError(
                f"The table needs a column of numbers named {name!r}, and has "
                f"{listing(table.columns)}. Add or rename one."
            )
    table = table.assign(**{name: "" for name in ("method", "seed") if name not in table.columns})
    table = table.dropna(subset=[against]).sort_values(against, kind="stable")
    # Free trials leave the cost as it was, so only with seeds may a cost come twice.
    if (
        table[table["seed"].eq("") | (against == "trials")]
        .duplicated(["method", "seed", against])
        .any()
    ):
        raise CausalError(
            f"The table has several rows for one run at the same {against!r}. Tell the runs apart "
            "by columns named 'method' and 'seed', or keep one problem and one measure."
        )
    found: dict[str, list[Curve]] = {}
    for (label, _), run in table.groupby(["method", "seed"], sort=False, dropna=False):
        curve = Curve(run[against].to_numpy(float), run[column].to_numpy(float))
        if is_summary:
            reach = np.outer([-1.96, 1.96], run["stderr"].to_numpy(float))
            curve = curve._replace(band=curve.y + reach)
        found.setdefault(str(label), []).append(curve)
    return found
