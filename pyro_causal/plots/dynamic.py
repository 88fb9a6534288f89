"""A dynamic study's committed steps."""

import math
from collections.abc import Mapping
from statistics import median_low
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from pyro_causal.checks import require_known
from pyro_causal.dynamic.study import BaseDynamicStudy, DynamicView
from pyro_causal.errors import CausalError
from pyro_causal.plots.canvas import (
    BLUE,
    GREY,
    PALE,
    add_legend,
    axes_for,
    draw_estimates,
    label_levels,
    literal,
    position_of,
    say,
)
from pyro_causal.plots.levels import trials_in
from pyro_causal.problem.domains import Integer
from pyro_causal.wording import level_words

_LETTERS_ACROSS, _MOST_LINES, _MOST_CONTEXTS = 52, 3, 100


def steps(study: BaseDynamicStudy, action: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the target's mean at each committed step, above its decision if there is room.

    Args:
        action: Draw the levels of this action, by its bare name, instead. A policy's are drawn
            as their median and range over the contexts that its trials met.
    """
    if not isinstance(study, BaseDynamicStudy):
        raise CausalError(f"This plot needs a DynamicStudy, not {type(study).__name__}.")
    problem, decisions = study.problem, study.decisions
    if action is not None:
        require_known(action, problem.actions, "action")
    ax = axes_for(ax)
    if not decisions:
        return say(ax, "No step is committed yet.")
    ax.set(xlabel="Step", xlim=(-0.5, len(decisions) - 0.5))
    label_levels(ax, "x", Integer(0, len(decisions)))
    if action is None:
        _draw_values(ax, study)
    else:
        _draw_levels(ax, study, action)
    add_legend(ax)
    return ax


def _draw_values(ax: Axes, study: BaseDynamicStudy) -> None:
    values, lines = study.values, [_lines(decision) for decision in study.decisions]
    ax.plot([value.mean for value in values], color=GREY, linewidth=0.8, zorder=2.5)
    draw_estimates(ax, range(len(values)), values, joined=False)
    ax.set_ylabel(f"Mean of {literal(study.problem.target, 24)}")
    widest = max(len(line) for own in lines for line in own)
    if (widest + 1) * len(lines) <= _LETTERS_ACROSS and max(map(len, lines)) <= _MOST_LINES:
        labels = ["\n".join([str(step), *own]) for step, own in enumerate(lines)]
        ax.set_xticks(range(len(lines)), labels, fontsize="small")
        ax.set_xlabel("Step, and what was set")


def _lines(decision: Mapping[str, Any]) -> list[str]:
    return [literal(f"{n} = {level_words(v, 3)}") for n, v in decision.items()] or ["nothing"]


def _draw_levels(ax: Axes, study: BaseDynamicStudy, action: str) -> None:
    domain, decisions = study.problem.actions[action], list(enumerate(study.decisions))
    taken = [
        [position_of(v, domain) for v in _levels_at(study, step, action)] for step, _ in decisions
    ]
    middles = [median_low(own) if own else math.nan for own in taken]
    ax.plot(middles, "o-", color=BLUE, linewidth=0.8, label="set")
    if ruled := [
        step for step, decision in decisions if callable(decision.get(action)) and taken[step]
    ]:
        low, high = ([end(taken[step]) for step in ruled] for end in (min, max))
        ax.vlines(ruled, low, high, color=PALE, linewidth=5, zorder=1, label="range of its policy")
    if alone := [step for step, decision in decisions if action not in decision]:
        floor = ax.get_xaxis_transform()
        ax.plot(alone, [0.04] * len(alone), "x", color=GREY, transform=floor, label="left alone")
    label_levels(ax, "y", domain)
    ax.set_ylabel(f"Level of {literal(action, 24)}")


def _levels_at(study: BaseDynamicStudy, step: int, action: str) -> list[Any]:
    if action not in (decision := study.decisions[step]):
        return []
    if not callable(level := decision[action]):
        return [level]
    met = trials_in(study.studies[step], DynamicView(study).committed(step).scope)
    return level(pd.DataFrame(met[-_MOST_CONTEXTS:])).tolist() if met else []
