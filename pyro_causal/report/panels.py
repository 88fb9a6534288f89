"""A mechanism as a row of small panels, one for each input."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from pyro_causal.plots.canvas import BLUE, COLOURS, GREY, axes_for, label_levels, literal
from pyro_causal.problem.domains import Domain, Integer, Real
from pyro_causal.report.regressions import Regression, Slice
from pyro_causal.wording import level_words

MOST_DOTS, MOST_LEVELS = 200, 4
_LETTERS_ACROSS = 20


def size_for(slices: Sequence[Slice]) -> tuple[float, float]:
    return 0.7 + max(2.2, 1.85 * len(slices)), 2.4


def draw_panels(
    fit: Regression, slices: Sequence[Slice], domains: Mapping[str, Domain], figure: Figure
) -> None:
    """A poor fit is grey, and an association is dashed."""
    axes = figure.subplots(1, len(slices), sharey=True, squeeze=False)[0]
    columns = _columns(fit)
    colours = COLOURS if len(columns) > 1 else [GREY if fit.is_poor else BLUE]
    for ax, part in zip(axes, slices, strict=True):
        axes_for(ax).tick_params(labelsize="small")
        for position, (column, colour) in enumerate(zip(columns, colours, strict=False)):
            shift = 0.16 * (position - (len(columns) - 1) / 2) if part.categories else 0.0
            _draw(ax, fit, part, column, colour, shift)
        _label_input(ax, part, domains.get(part.input.name))
        if fit.is_poor:
            ax.set_facecolor("#f1f2f4")
            ax.set_title("poor fit", fontsize="small", color="#a84400", pad=3)
    if not fit.levels:
        axes[0].set(ylabel=literal(fit.name, 16), ylim=_limits(slices))
        axes[0].yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        return
    names = [literal(level_words(fit.levels[column]), 12) for column in columns]
    which = f"\n{literal(fit.name, 12)} = {names[0]}" if len(columns) == 1 else ""
    axes[0].set(ylabel=f"Chance of{which or ' ' + literal(fit.name, 12)}", ylim=(-0.04, 1.04))
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    if len(columns) > 1:
        lines = axes[0].get_lines()
        across = 2 if len(slices) == 1 else len(columns)
        figure.legend(
            lines, names, loc="outside upper left", ncols=across, frameon=False, fontsize="small"
        )


def _columns(fit: Regression) -> list[int]:
    """The commonest levels. Of two, the second says it all."""
    if len(fit.levels) <= 2:
        return [fit.outputs.shape[1] - 1]
    return sorted(np.argsort(-fit.outputs.sum(0), kind="stable")[:MOST_LEVELS].tolist())


def _draw(ax: Axes, fit: Regression, part: Slice, column: int, colour: str, shift: float) -> None:
    (mean, low, high), places = part.curves[..., column], part.places + shift
    rng, faint = np.random.default_rng(0), 0.45 if fit.is_poor and fit.levels else 1.0
    kept = rng.permutation(len(part.dots))[:MOST_DOTS]
    across = part.dot_places[kept] + shift
    if part.categories and not fit.levels:
        across = across + rng.uniform(-0.25, 0.25, len(kept))
    shade = colour if fit.levels else "#1b1f24"
    size, opacity = (12, 0.7 * faint) if fit.levels else (7, 0.4)
    ax.scatter(across, part.dots[kept, column], size, shade, alpha=opacity, linewidths=0, zorder=3)
    if part.categories:
        ax.vlines(places, low, high, color=colour, alpha=0.3 * faint, linewidth=5)
        face = colour if part.input.is_cause else "white"
        ax.plot(places, mean, "D", color=colour, mfc=face, markersize=5, alpha=faint, zorder=4)
    else:
        ax.fill_between(places, low, high, color=colour, alpha=0.2 * faint, linewidth=0)
        ax.plot(places, mean, "-" if part.input.is_cause else "--", color=colour, alpha=faint)


def _label_input(ax: Axes, part: Slice, domain: Domain | None) -> None:
    note = "" if part.input.is_cause else "\n(association)"
    ax.set_xlabel(literal(part.input.name, _LETTERS_ACROSS) + note)
    if part.categories:
        label_levels(ax, "x", None, part.categories)
        labels = ax.get_xticklabels()
        if len(labels) * max(len(label.get_text()) for label in labels) > _LETTERS_ACROSS:
            for label in labels:
                label.set(rotation=40, ha="right", rotation_mode="anchor", fontsize="x-small")
    elif isinstance(domain, Real) and part.input.encoder.is_log:
        label_levels(ax, "x", domain)
        ax.xaxis.set_major_locator(LogLocator(numticks=4))
        ax.tick_params("x", which="minor", labelbottom=part.places[-1] < 10 * part.places[0])
    else:
        is_whole = isinstance(domain, Integer)
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=is_whole, steps=[1, 2, 5, 10]))


def _limits(slices: Sequence[Slice]) -> tuple[float, float] | None:
    """A very wide band runs off the panel, so that it does not flatten the rest."""
    values = np.concatenate([np.append(part.dots, part.curves[0]) for part in slices])
    low, high = values.min(), values.max()
    bands = np.concatenate([part.curves.ravel() for part in slices])
    span = high - low
    low, high = np.clip([bands.min(), bands.max()], [low - span / 2, high], [low, high + span / 2])
    return (low - span / 20, high + span / 20) if span else None
