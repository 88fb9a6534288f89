"""What all plots share: axes, colours, and text that stays text."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.problem.domains import Categorical, Domain, Integer, Real
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of
from pyro_causal.wording import cell_words, level_words, shortened

# Okabe and Ito's hues, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
BLUE, ORANGE, PALE, GREY = COLOURS[0], COLOURS[1], "#c4def0", "#7a828c"
SIZE = 4.8, 3.3
MOST_TICKS, _LETTERS_ACROSS = 12, 44


def axes_for(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        # Imported here, so that drawing on the caller's own figure needs no backend.
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise CausalError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_study(study: object) -> BaseStudy:
    """With all that other workers have told it."""
    if not isinstance(study, BaseStudy):
        hint = " Pass one of its .studies." if hasattr(study, "studies") else ""
        raise CausalError(f"This plot needs a Study, not {type(study).__name__}.{hint}")
    view_of(study).catch_up()
    return study


def literal(text: str, most: int = 44) -> str:
    """Matplotlib reads dollars as mathematics, and keeps a leading underscore out of legends."""
    text = shortened(text, most).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def add_legend(ax: Axes, handles: Sequence[Any] | None = None, **placing: Any) -> None:
    """By default above the axes, where it hides no data."""
    placing = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "ncols": 3, **placing}
    ax.legend(
        handles=ax.get_legend_handles_labels()[0] if handles is None else handles,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        borderpad=0,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.0,
        **placing,
    )


def say(ax: Axes, message: str) -> Axes:
    """In place of a plot that has nothing to show."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def with_held(name: str, held: Mapping[str, object]) -> str:
    """An axis label that also says where the other variables were kept."""
    levels = ", ".join(f"{other} = {cell_words(level)}" for other, level in held.items())
    if len(levels) > _LETTERS_ACROSS:
        levels = f"fixed levels of {len(held)} other variable{'s' * (len(held) > 1)}"
    return literal(name) + (f"\n(at {literal(levels)})" if held else "")


def intervals(estimates: Sequence[Estimate]) -> np.ndarray:
    """The means, the low ends and the high ends, (3, estimates). An unknown end is NaN."""
    table = np.array([(e.mean, *e.interval(0.95)) for e in estimates]).reshape(-1, 3).T
    return np.where(np.isfinite(table), table, np.nan)


def draw_estimates(
    ax: Axes, x: Sequence[float], estimates: Sequence[Estimate], joined: bool
) -> None:
    """A curve in a band if they are `joined`, and otherwise points with bars."""
    mean, low, high = intervals(estimates)
    if joined:
        ax.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        ax.plot(x, mean, color=BLUE, label="mean")
    else:
        ax.vlines(x, low, high, color=PALE, linewidth=5, label="95% interval")
        ax.plot(x, mean, "o", color=BLUE, label="mean", zorder=3)


def label_levels(
    ax: Axes, side: Literal["x", "y"], domain: Domain | None, categories: Sequence[object] = ()
) -> None:
    """Suit an axis to a domain. Categories lie at 0, 1, 2 and so on."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    if categories := domain.choices if isinstance(domain, Categorical) else categories:
        stride = 1 if len(categories) <= MOST_TICKS else -(-len(categories) // 8)
        shown = range(0, len(categories), stride)
        labels = [literal(level_words(categories[index], 4), 16) for index in shown]
        is_crowded = side == "x" and len(labels) * max(map(len, labels)) > _LETTERS_ACROSS
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axis.set_ticks(shown, labels, minor=False, **slant)
        ax.set(**{f"{side}lim": (-0.5, len(categories) - 0.5)})
    elif isinstance(domain, Integer) and not domain.log:
        axis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    elif isinstance(domain, Real | Integer) and domain.log:
        ax.set(**{f"{side}scale": "log"})
        axis.set_major_formatter(FuncFormatter(lambda level, _: f"{level:g}"))
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def position_of(level: Any, domain: Domain | None) -> float:
    """Where `label_levels` puts a level."""
    return domain.choices.index(level) if isinstance(domain, Categorical) else float(level)
