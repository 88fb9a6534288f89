"""Whether like units got different levels of a treatment."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import logit

from pyro_causal.checks import require_known
from pyro_causal.data.estimation.crossfit import Split
from pyro_causal.data.estimation.features import is_pooled
from pyro_causal.data.estimation.propensity import Choice, Dose, Propensity
from pyro_causal.data.estimation.question import stored
from pyro_causal.data.estimation.regression import one_thread
from pyro_causal.data.support import without_gaps
from pyro_causal.data.table import read_columns
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.plots.canvas import BLUE, GREY, ORANGE, PALE, add_legend, axes_for, literal, say
from pyro_causal.tables import TableSource
from pyro_causal.wording import level_words

_FEWEST_ROWS, _MOST_ROWS, _MOST_DOTS, _BINS = 20, 20_000, 1000, 36
_CHANCES = np.array([1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999])
_LACKING = "#fbe3d4"


def overlap(
    graph: CausalGraph,
    data: TableSource,
    treatment: str,
    level: Any = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw how likely each unit was to get a level of `treatment`, given the treatment's causes.

    Shading marks the units without overlap. A continuous treatment is drawn against its expected
    value. Rows with a gap in these columns are left out, and counted in the axis label.

    Args:
        data: As for `estimate_effect`.
        level: By default the one that most units lack. For a continuous treatment, a dose to mark.
    """
    parents = diagram_of(graph).parents
    require_known(treatment, parents, "treatment")
    names = [treatment, *sorted(parents[treatment])]
    given = [*read_columns(data, names, _FEWEST_ROWS, allows_gaps=True).values()]
    whole, rng = without_gaps(given), np.random.default_rng(0)
    count, total = len(whole[0].values), len(given[0].values)
    if not parents[treatment]:
        return say(axes_for(ax), f"{literal(treatment)} has no measured cause.")
    if count < _FEWEST_ROWS or is_pooled(whole[0]) or len(whole[0].levels) < 2:
        raise CausalError(
            f"The overlap of {treatment!r} cannot be drawn. That takes {_FEWEST_ROWS} rows without "
            "gaps, in which it varies and has at most 50 labels. Add rows, or merge labels."
        )
    kept = rng.permutation(count)[:_MOST_ROWS]
    column, *causes = columns = [each[kept] for each in whole]
    number = None if level is None else stored(column, level, f"The level of {treatment!r} is")
    with one_thread():
        (part,) = Propensity([column], causes, Split.of(columns, rng, np.ones(len(kept)))).parts
    if isinstance(part, Dose):
        ax = _draw_dose(axes_for(ax), part, number)
    elif number is None or part.is_level(np.array([number]))[0]:
        ax = _draw_chances(axes_for(ax), part, number)
    else:
        raise CausalError(
            f"No row has {treatment!r} = {level!r}. Name a level that occurs, or none."
        )
    if count < total:
        ax.set_xlabel(f"{ax.get_xlabel()}\n({total - count:,} rows with gaps are left out)")
    add_legend(ax)
    return ax


def _draw_chances(ax: Axes, part: Choice, number: float | None) -> Axes:
    column, shares = part.column, (part.natural < part.least).mean(0)
    # Of equals, the last: 1 and not 0.
    worst = len(shares) - 1 - shares[::-1].argmax()
    place = worst if number is None else part.position(np.array([number]))[0]
    odds = logit(part.natural[:, place].clip(*_CHANCES[[0, -1]]))
    has_it, border = column.values == part.levels[place], logit(part.least[place])
    edges = np.linspace(min(odds.min(), border - 0.7), max(odds.max(), logit(0.9)), _BINS + 1)
    ax.axvspan(edges[0], border, color=_LACKING, label=f"no overlap: {shares[place]:.0%} of rows")
    for rows, sign, colour, words in ((has_it, 1, BLUE, "got it"), (~has_it, -1, GREY, "did not")):
        heights = sign * np.histogram(odds[rows], edges)[0] / rows.sum()
        ax.stairs(heights, edges, fill=True, color=colour, label=words)
    ticks = _CHANCES[(logit(_CHANCES) >= edges[0] - 1e-9) & (logit(_CHANCES) <= edges[-1] + 1e-9)]
    ax.set_xticks(logit(ticks), [f"{100 * tick:g}%" for tick in ticks])
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(share):.0%}")
    level = level_words(column[has_it][np.arange(1)].cells()[0], 4)
    ax.set(xlabel=f"Chance of {literal(f'{column.name} = {level}')}", ylabel="Share of each group")
    return ax


def _draw_dose(ax: Axes, part: Dose, number: float | None) -> Axes:
    expected, name = part.natural[:, 0], part.column.name
    ends = np.array([expected.min(), expected.max()])
    ax.fill_between(ends, *(ends + end for end in part.reach), color=PALE, label="overlap")
    dots = expected[:_MOST_DOTS], part.column.values[:_MOST_DOTS]
    ax.scatter(*dots, 5, GREY, alpha=0.6, linewidths=0, label="rows")
    if number is not None:
        share = part.lacks({name: np.full(len(expected), number)}, slice(None)).mean()
        ax.axhline(number, color=ORANGE, label=f"no overlap at {number:.4g}: {share:.0%} of rows")
    ax.set(xlabel=f"{literal(name)} as its causes predict it", ylabel=literal(name, 28))
    return ax
