"""The target's mean against the level of one action."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyro_causal.checks import as_mapping, is_finite_number, listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.plots.canvas import (
    MOST_TICKS,
    ORANGE,
    add_legend,
    as_study,
    axes_for,
    draw_estimates,
    label_levels,
    literal,
    position_of,
    say,
    with_held,
)
from pyro_causal.plots.levels import Row, action_levels, trials_in, typical
from pyro_causal.problem.domains import Categorical
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy, searched_best
from pyro_causal.study.view import view_of

_FEWEST_FOR_A_CURVE, _MOST_POINTS, _MOST_PREDICTIONS = 4, 20, 5


def dose_response(
    source: BaseStudy | Mapping[Any, Estimate],
    action: str | None = None,
    seen: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the target's mean against the level of one action.

    Args:
        source: What `SCM.dose_response` returned; or a study, whose `predict` is drawn with the
            other actions at their recommended levels.
        action: For a study, by default one that it recommends; any other is drawn as if set
            alone. For a curve, just the axis label.
        seen: For a study, the contexts. Those left out stay at their medians.
    """
    if isinstance(source, Mapping):
        if seen is not None:
            raise CausalError("seen is only for a study; pass given= to SCM.dose_response.")
        return _draw_given(source, action or "Level", ax)
    if not view_of(as_study(source)).completed:
        return say(axes_for(ax), "No trial is complete yet.")
    return draw_predictions(source, searched_best(source), action, seen, ax)


def draw_predictions(
    study: BaseStudy, best: Recommendation, action: str | None, seen: object, ax: Axes | None
) -> Axes:
    problem, scope = study.problem, best.scope
    action = action or next(iter(direct_actions(study, scope)), next(iter(problem.actions)))
    require_known(action, problem.actions, "action")
    given = as_mapping({} if seen is None else seen, "seen", "C")
    for name in given:
        require_known(name, problem.contexts, "context")
    if action in scope and action not in (direct := direct_actions(study, scope)):
        raise CausalError(
            f"{action!r} changes what a later action sees, so a curve at fixed contexts would "
            f"hide its effect. Plot its policy, or choose one of {listing(direct)}."
        )
    drawn = scope if action in scope else _setting_only(study, action)
    read = in_order(contexts_of(drawn) - drawn.keys())
    contexts = typical(trials_in(study, drawn), read) | dict(given)
    chosen, domain = best.act(contexts) if action in scope else {}, problem.actions[action]
    levels: list[Any] = action_levels(domain)
    known = chosen | contexts
    middle = levels[len(levels) // 2]
    if chosen and chosen[action] not in levels:
        levels = sorted([*levels, chosen[action]])
    is_ordered, last = not isinstance(domain, Categorical), len(levels) - 1
    own = levels.index(chosen[action]) if chosen else 0
    anchors = sorted({0, levels.index(middle), last, own}) if is_ordered else [own]
    settings = [chosen | {action: level} for level in levels]
    estimates = _predictions(study, drawn, settings, known, anchors)
    ax = axes_for(ax)
    x = [position_of(level, domain) for level in levels]
    draw_estimates(ax, x, estimates, joined=is_ordered and len(levels) > _MOST_POINTS)
    if chosen:
        place, mean = x[own], estimates[own].mean
        ax.plot(place, mean, "D", color=ORANGE, zorder=4, label="recommended")
        if not is_ordered and len(levels) > MOST_TICKS:
            # Not every choice has a tick, but this one needs its name.
            side, shift = ("right", -8) if place > len(levels) / 2 else ("left", 8)
            name, beside = literal(str(chosen[action]), 24), (shift, -3)
            ax.annotate(name, (place, mean), beside, textcoords="offset points", ha=side)
    label_levels(ax, "x", domain)
    held = {name: level for name, level in known.items() if name != action}
    return _finish(ax, with_held(action, held), problem.target)


def _predictions(
    study: BaseStudy, scope: Scope, settings: Sequence[Row], known: Row, anchors: Sequence[int]
) -> list[Estimate]:
    """`Study.predict` is slow, so quick predictions are bent to meet it at the `anchors`."""
    if len(settings) <= _MOST_PREDICTIONS:
        return [study.predict(levels, known) for levels in settings]
    exact = [study.predict(settings[anchor], known) for anchor in anchors]
    means, errors = view_of(study).quick_predictions(scope, [known | s for s in settings])
    shifts = [e.mean - means[anchor] for e, anchor in zip(exact, anchors, strict=True)]
    places = np.arange(len(settings))
    means = means + np.interp(places, anchors, shifts)
    if all(0 < e.stderr < np.inf for e in exact) and errors[anchors].all():
        errors = errors * np.interp(places, anchors, [e.stderr for e in exact] / errors[anchors])
    else:
        errors = np.full(len(settings), max(e.stderr for e in exact))
    return [Estimate(*pair) for pair in zip(means.tolist(), errors.tolist(), strict=True)]


def direct_actions(study: BaseStudy, scope: Scope) -> list[str]:
    """The actions of `scope` that change none of its contexts."""
    causes = diagram_of(study.problem.graph).under(scope).ancestors(contexts_of(scope))
    return [name for name in scope if name not in causes]


def _setting_only(study: BaseStudy, action: str) -> Scope:
    """A scope in which trials have set just `action`, or else that of its constants."""
    alone = (scope for scope in study.scopes if scope.keys() == {action})
    return next((scope for scope in alone if trials_in(study, scope)), Scope({action: ()}))


def _draw_given(curve: Mapping[Any, Estimate], action: str, ax: Axes | None) -> Axes:
    if not curve or not all(isinstance(estimate, Estimate) for estimate in curve.values()):
        raise CausalError("A curve must map levels to Estimates, as SCM.dose_response returns.")
    are_numbers = all(is_finite_number(v) and not isinstance(v, bool) for v in curve)
    ax, levels = axes_for(ax), sorted(curve) if are_numbers else list(curve)
    is_curve = are_numbers and len(levels) >= _FEWEST_FOR_A_CURVE
    draw_estimates(
        ax, levels if are_numbers else range(len(levels)), [curve[v] for v in levels], is_curve
    )
    label_levels(ax, "x", None, () if are_numbers else levels)
    return _finish(ax, literal(action), curve[levels[0]].name)


def _finish(ax: Axes, label: str, target: str) -> Axes:
    ax.set(xlabel=label, ylabel=f"Mean of {literal(target, 24)}")
    add_legend(ax)
    return ax
