"""How runs improve with trials or cost."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyro_causal.errors import CausalError, CausalWarning
from pyro_causal.estimate import Estimate
from pyro_causal.plots.canvas import (
    COLOURS,
    add_legend,
    axes_for,
    intervals,
    label_levels,
    literal,
    say,
)
from pyro_causal.plots.curves import Curve, Runs, average, curves_of
from pyro_causal.problem.domains import Integer
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

OfTrials: TypeAlias = Callable[[pd.DataFrame], Any]

_MOST_MARKERS = 12


def regret(
    runs: Runs,
    means: OfTrials | None = None,
    optimum: float | OfTrials | None = None,
    *,
    against: str = "trials",
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean regret of the complete trials so far. Several runs get a band.

    Args:
        runs: A study, a list of them, or a mapping from labels to either. Or a DataFrame with the
            columns `trials` or `cost`, `regret`, and perhaps `method` and `seed`. With `mean`
            and `stderr` in place of `regret`, it may be one measure's rows of a benchmark's table.
        means: For studies. Given the complete rows of `to_dataframe`, it returns the target's
            true mean in each, so that luck plays no part.
        optimum: For studies. The best mean; or a function like `means`, if contexts change it.
        against: "trials" or "cost".
    """
    groups = curves_of(runs, "regret", against, partial(_regrets, means, optimum))
    label = "Regret" if isinstance(runs, pd.DataFrame) else "Mean regret so far"
    ax = _draw(axes_for(ax), groups, against, label)
    ax.set_ylim(bottom=min([0.0, *(np.nanmin(line.get_ydata(), initial=0) for line in ax.lines)]))
    return ax


def best_value(runs: Runs, *, against: str = "trials", ax: Axes | None = None) -> Axes:
    """Draw the estimated value of what would have been recommended, never the luckiest outcome.

    Each study is fitted again at up to eight numbers of trials. The band is one study's own
    interval, or that of the mean of several. The arguments are as for `regret`, and a table has
    the column `value`.
    """
    targets = set()

    def trace(study: BaseStudy) -> Curve:
        targets.add(study.problem.target)
        values = _replay(study)
        table = intervals(list(values.values()))
        return Curve(np.array(list(values), dtype=int), table[0], table[1:])

    groups = curves_of(runs, "value", against, trace)
    label = f"Mean of {literal(targets.pop(), 20)}" if len(targets) == 1 else "Value"
    return _draw(axes_for(ax), groups, against, f"{label}\nunder the recommendation")


def _regrets(means: OfTrials | None, optimum: float | OfTrials | None, study: BaseStudy) -> Curve:
    if not callable(means) or optimum is None:
        raise CausalError(
            "A study does not know its regret. Pass means, a function from its table of trials "
            "to their true means, and the optimum; or plot best_value."
        )
    trials = study.to_dataframe()
    if (trials := trials[trials["state"] == "complete"]).empty:
        return Curve(np.empty(0), np.empty(0))
    best = _per_trial(optimum(trials) if callable(optimum) else optimum, len(trials), "optimum")
    gaps = best - _per_trial(means(trials), len(trials), "means")
    gaps = gaps if study.problem.direction == "maximize" else -gaps
    return Curve(trials["number"].to_numpy() + 1, gaps.cumsum() / np.arange(1, len(gaps) + 1))


def _per_trial(values: Any, count: int, argument: str) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray_chkfinite(values, dtype=float), count)
    except (TypeError, ValueError):
        raise CausalError(
            f"{argument} must give a finite number for each of the {count} complete trials. Check "
            "its length, and that it reads no variable that a trial lacks."
        ) from None


def _draw(ax: Axes, groups: dict[str, list[Curve]], against: str, label: str) -> Axes:
    if not any(np.isfinite(curve.y).any() for curves in groups.values() for curve in curves):
        return say(ax, "No result yet.")
    styles = ((colour, dashes) for dashes in cycle(["-", "--", ":"]) for colour in COLOURS)
    for (name, curves), (colour, dashes) in zip(groups.items(), styles, strict=False):
        x, y, band = average(curves)
        key = literal(name, 20) or (
            "estimate" if len(curves) == 1 else f"mean of {len(curves)} runs"
        )
        marker = "o" if len(x) <= _MOST_MARKERS else None
        ax.plot(x, y, color=colour, linestyle=dashes, marker=marker, markersize=3.5, label=key)
        if band is not None:
            key = "95% interval" if len(groups) == 1 else ""
            ax.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0, label=key)
    ax.set(xlabel=against.capitalize(), ylabel=label)
    label_levels(ax, "x", Integer(0, 1) if against == "trials" else None)
    if any(groups) or ax.collections:
        add_legend(ax)
    return ax


_CHECKPOINTS, _FEWEST_TRIALS = 8, 5


def _replay(study: BaseStudy) -> dict[int, Estimate]:
    """The recommendation's value after some numbers of trials; NaN where there was none."""
    total = len(view_of(study).records)
    if not view_of(study).completed:
        return {}
    # They lie closer at the start, where values change fast and fits are cheap.
    counts = np.linspace(min(total, _FEWEST_TRIALS) ** 0.5, total**0.5, _CHECKPOINTS) ** 2
    return {count: _value_after(study, count) for count in sorted({round(c) for c in counts})}


def _value_after(study: BaseStudy, count: int) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CausalWarning)
        try:
            return view_of(study).value_after(count)
        except CausalError:
            return Estimate(np.nan, np.nan)
