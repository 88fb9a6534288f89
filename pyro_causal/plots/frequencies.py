"""Which scopes the trials went to."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes

from pyro_causal.graph.scope import Scope, briefly
from pyro_causal.plots.canvas import BLUE, PALE, add_legend, as_study, axes_for, literal, say
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

_MOST_BARS, _FEWEST_SLOTS, _LONGEST_NAME = 8, 3, 50


def scope_frequencies(study: BaseStudy, *, ax: Axes | None = None) -> Axes:
    """Draw each scope's share of the trials, split into the study's first and second half.

    The most tried scopes come first. Beyond eight, the rest share a bar.
    """
    view = view_of(as_study(study))
    ax, total, scopes = axes_for(ax), len(view.records), list(view.tallies())
    if not total:
        return say(ax, "No trial yet.")
    shown = scopes if len(scopes) <= _MOST_BARS else scopes[: _MOST_BARS - 1]
    names, rows = [_name_of(scope) for scope in shown], {s: i for i, s in enumerate(shown)}
    if len(shown) < len(scopes):
        names.append(f"{len(scopes) - len(shown):,} other scopes")
    half = (total + 1) // 2
    counts = Counter((r.number >= half, rows.get(r.scope, len(shown))) for r in view.records)
    places = range(len(names))
    early, late = np.array([[counts[is_late, row] for row in places] for is_late in (False, True)])
    ax.barh(places, early / total, 0.3, color=PALE, label="first half of the trials")
    ax.barh(places, late / total, 0.3, early / total, color=BLUE, label="second half")
    # Names go above the bars, where long ones take no width from them.
    for row, name, count in zip(places, names, early + late, strict=True):
        label = f"{literal(name, _LONGEST_NAME)}:  {count:,}"
        ax.text(0.005, row - 0.2, label, fontsize="small", va="bottom")
    ax.set(xlim=(0, 1), ylim=(max(len(names), _FEWEST_SLOTS) - 0.6, -0.8), yticks=[])
    ax.set_xlabel("Share of the trials")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.spines["left"].set_visible(False)
    add_legend(ax)
    return ax


def _name_of(scope: Scope) -> str:
    names = [briefly(scope, most) for most in (8, 4, 2, 1)]
    return next((name for name in names if len(name) <= _LONGEST_NAME), names[-1])
