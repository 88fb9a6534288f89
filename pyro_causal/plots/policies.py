"""The recommended policy: an action against a context, or constants within their domains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import contexts_of, in_order
from pyro_causal.plots.canvas import (
    BLUE,
    GREY,
    PALE,
    add_legend,
    as_study,
    axes_for,
    label_levels,
    literal,
    position_of,
    say,
    with_held,
)
from pyro_causal.plots.levels import Row, action_levels, context_levels, rows_behind, typical
from pyro_causal.problem.domains import Categorical, Domain, Real
from pyro_causal.study.recommendation import PolicyView, Recommendation
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of
from pyro_causal.wording import level_words

_MOST_CONSTANTS, _MOST_CELLS = 8, 20
# For levels whose mean is within this many standard errors of the recommended level's.
_SHADES = {1: "#b3d5ec", 2: "#e1eef8"}


def policy(
    study: BaseStudy,
    action: str | None = None,
    context: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the recommended level of an action against one of its contexts.

    Shading marks the levels whose mean is within one and two standard errors of the recommended
    one's. Other contexts stay at their medians. Constants are drawn within their domains.

    Args:
        action: By default the first that has a context.
        context: By default the one that moves the action most.
    """
    view = view_of(as_study(study))
    try:
        best = study.recommend()
    except CausalError:
        if view.completed:
            raise
        return say(axes_for(ax), "No trial is complete yet.")
    return draw_policy(study, best, action, context, ax)


def draw_policy(
    study: BaseStudy, best: Recommendation, action: str | None, context: str | None, ax: Axes | None
) -> Axes:
    scope = best.scope
    if action is not None:
        require_known(action, study.problem.actions, "action")
        if action not in scope:
            raise CausalError(
                f"The recommendation, {scope}, leaves {action!r} alone, so it has no policy to "
                "draw. Name an action that is set, or none."
            )
    if not scope:
        return say(axes_for(ax), "The recommendation is to leave the system alone.")
    name = action or max(
        scope, key=lambda name: context in scope[name] if context else bool(scope[name])
    )
    if context is not None:
        require_known(context, scope[name], f"context of {name!r}")
    if not scope[name]:
        return _draw_constants(axes_for(ax), study, best, [action] if action else list(scope))
    view = _View(study, best, name)
    return view.draw(view.checked(context), axes_for(ax))


class _View:
    """One action of a recommendation, as a function of one context at a time."""

    def __init__(self, study: BaseStudy, best: Recommendation, action: str) -> None:
        self._policy, self._action, self._domains = PolicyView(best), action, study.problem.actions
        self._domain, self._trials = self._domains[action], rows_behind(study, best)
        self._usual = typical(self._trials, contexts_of(best.scope))
        self._source, stages = _source_of(best), list(self._policy.stages)
        self._stage = next(stage for stage in stages if action in stage.actions)
        self._earlier = [s for s in stages if not {*s.actions}.isdisjoint(self._stage.earlier)]

    def checked(self, context: str | None) -> str:
        asked = [context] if context else self._stage.contexts
        if not (names := [n for n in asked if not isinstance(self._usual[n], tuple)]):
            raise CausalError(
                f"A vector fits on no axis, so {self._action!r} cannot be drawn against "
                f"{listing(asked)}. Choose another context, or plot dose_response."
            )
        return max(names, key=self._swing) if names[1:] else names[0]

    def draw(self, context: str, ax: Axes) -> Axes:
        (levels, are_categories), action = self._levels(context), self._action
        rows, domain = self._decisions(context, levels), self._domain
        x = np.arange(len(levels)) if are_categories else np.array(levels)
        y = [position_of(row[action], domain) for row in rows]
        is_curve = not are_categories and len(x) > 1
        ax.use_sticky_edges = False
        if has_ties := self._source == "trials":
            self._draw_ties(ax, x, rows, is_curve)
        self._draw_trials(ax, context, levels, are_categories)
        style: dict[str, Any] = {
            "drawstyle": "default" if isinstance(domain, Real) else "steps-mid"
        }
        style = style if is_curve else {"linestyle": "", "marker": "o"}
        ax.plot(x, y, color=BLUE, linewidth=2, zorder=3, label="recommended", **style)
        label_levels(ax, "x", None, levels if are_categories else ())
        label_levels(ax, "y", domain)
        held = {name: self._usual[name] for name in self._stage.contexts if name != context}
        ax.set(xlabel=with_held(context, held), ylabel=f"Set {literal(action, 28)} to")
        trials, line = ax.get_legend_handles_labels()[0]
        keys = zip(_SHADES.values(), ("1 s.e. worse", "2 s.e."), strict=True)
        shades = [Patch(color=shade, label=label) for shade, label in keys if has_ties]
        add_legend(ax, [line, *shades, trials], ncols=4)
        return ax

    def _levels(self, context: str) -> tuple[list[Any], bool]:
        return context_levels([row[context] for row in self._trials], self._domains.get(context))

    def _decisions(self, context: str, levels: Sequence[Any]) -> list[Row]:
        rows = [self._usual | {context: level} for level in levels]
        for stage in [*self._earlier, self._stage]:
            chosen = self._policy.choose(stage, rows)
            for row, actions in zip(rows, chosen, strict=True):
                row |= {n: v for n, v in actions.items() if n not in self._stage.contexts}
        return rows

    def _swing(self, context: str) -> float:
        levels = self._levels(context)[0]
        rows = self._decisions(context, levels[:: -(-len(levels) // 5)])
        return float(ActionSpace({self._action: self._domain}).points(rows).std())

    def _draw_ties(self, ax: Axes, x: np.ndarray, rows: list[Row], is_curve: bool) -> None:
        options = action_levels(self._domain)
        rivals = ([row, *(row | {self._action: option} for option in options)] for row in rows)
        scores = np.array([self._policy.contrasts(self._stage, group)[1:] for group in rivals])
        y = np.array([position_of(option, self._domain) for option in options])
        is_dense = not isinstance(self._domain, Categorical) and len(y) > _MOST_CELLS
        widths = np.gradient(x) if is_curve else np.full(len(x), 0.16)
        heights = np.gradient(y) if is_dense else np.full(len(y), 0.4)
        for errors, shade in reversed(_SHADES.items()):
            if is_curve and is_dense:
                ax.contourf(x, y, scores.T, [-1, errors], colors=[shade])
                continue
            i, j = np.nonzero(scores <= errors)
            # Their outlines close the seams between neighbouring cells.
            ax.bar(x[i], heights[j], widths[i], y[j] - heights[j] / 2, fc=shade, ec=shade, lw=0.5)

    def _draw_trials(self, ax: Axes, context: str, levels: list[Any], are_categories: bool) -> None:
        if are_categories:
            rows = [row for row in self._trials if row[context] in levels]
            # They lie beside the recommendation, spread out so that they do not hide each other.
            x = [levels.index(r[context]) + 0.15 + 0.12 * i / len(rows) for i, r in enumerate(rows)]
        else:
            rows = [row for row in self._trials if levels[0] <= row[context] <= levels[-1]]
            x = [row[context] for row in rows]
        y = [position_of(row[self._action], self._domain) for row in rows]
        size = 10 if len(rows) < 150 else 5
        ax.scatter(x, y, size, GREY, alpha=0.6, linewidths=0, zorder=2, label=self._source)


def _draw_constants(ax: Axes, study: BaseStudy, best: Recommendation, names: list[str]) -> Axes:
    """A row for each action, from the low end of its domain to the high end."""
    levels, domains, trials = best.act(), study.problem.actions, rows_behind(study, best)
    shown = in_order(names)[:_MOST_CONSTANTS]
    for row, name in enumerate(shown):
        units = ActionSpace({name: domains[name]}).points([levels, *trials])[:, 0].clip(0, 1)
        keys = ("recommended", _source_of(best)) if row == 0 else ("", "")
        ax.hlines(row, 0, 1, color=PALE, linewidth=3, zorder=1)
        ax.plot(units[0], row, "o", color=BLUE, markersize=7, zorder=3, label=keys[0])
        ax.scatter(
            units[1:], [row] * len(trials), 40, GREY, marker="|", linewidths=0.7, label=keys[1]
        )
        words = literal(f"{name} = {level_words(levels[name], 4)}")
        above: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
        ax.annotate(words, (0.5, row), fontsize="small", **above)
        for end, text, side in zip(
            (-0.03, 1.03), _ends(domains[name]), ("right", "left"), strict=True
        ):
            ax.text(end, row, text, ha=side, va="center", color=GREY, fontsize="small")
    if len(names) > len(shown):
        ax.set_xlabel(f"and {len(names) - len(shown)} more actions")
    margin = max(0.6, (4 - len(shown)) / 2)
    ax.set(xlim=(-0.2, 1.2), ylim=(len(shown) - 1 + margin, -margin - 0.2), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    add_legend(ax)
    return ax


def _source_of(best: Recommendation) -> str:
    return "trials" if best.gain is None else "observations"


def _ends(domain: Domain) -> tuple[str, str]:
    if isinstance(domain, Categorical):
        first, last = (literal(level_words(domain.choices[i], 3), 9) for i in (0, -1))
        return first, last
    return f"{domain.low:.4g}", f"{domain.high:.4g}"
