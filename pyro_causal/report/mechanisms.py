"""The sections of a report on the learned mechanisms, and on which variables matter."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import Problem
from pyro_causal.report.findings import Findings
from pyro_causal.report.importance import Importance, importances
from pyro_causal.report.learned import MOST_MECHANISMS, Learned, learned_under
from pyro_causal.report.panels import MOST_DOTS, MOST_LEVELS, draw_panels, size_for
from pyro_causal.report.pictures import Picture, picture_of
from pyro_causal.report.regressions import FEWEST_ROWS, Regression, Slice
from pyro_causal.report.tables import Table
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list, counted, shortened

_MOST_PANELS, _MOST_INPUTS, _MOST_NAMES = 24, 5, 6
_NONE = "\N{EN DASH}"


@dataclass(frozen=True)
class Section:
    """`omissions` say what is not shown, and why."""

    lead: str
    pictures: Sequence[Picture]
    omissions: Sequence[str]
    importance: Table | None


def mechanisms_section(found: Findings) -> Section | None:
    """Under the recommended scope, or else the most tried. None without a complete trial."""
    study, problem = found.study, found.study.problem
    tried = Counter(record.scope for record in view_of(study).completed)
    if not tried:
        return None
    scope = found.best.scope if found.best and not found.best.gain else tried.most_common(1)[0][0]
    learned = learned_under(study, scope)
    pictures, panels, left_out = [], 0, list(learned.slots[MOST_MECHANISMS:])
    for slot, fit in learned.regressions.items():
        slices = _slices(fit, problem)
        if panels + len(slices) > _MOST_PANELS:
            left_out.append(slot)
        elif slices:
            panels += len(slices)
            draw = partial(draw_panels, fit, slices, problem.actions)
            pictures.append(picture_of(_caption(fit, slices), draw, size_for(slices)))
    ranked = importances(learned)
    omissions = list(_omissions(learned, left_out, bool(ranked)))
    table = _importance_table(learned, ranked, problem) if ranked else None
    return Section(_lead(problem, scope), pictures, omissions, table)


def _slices(fit: Regression, problem: Problem) -> list[Slice]:
    """The steepest first."""
    slices = [
        fit.along(moved, getattr(problem.actions.get(moved.name), "choices", ()))
        for moved in fit.inputs
        if moved.can_be_drawn
    ]
    return sorted(slices, key=lambda part: -np.ptp(part.curves[0], axis=0).max())[:_MOST_INPUTS]


def _lead(problem: Problem, scope: Scope) -> str:
    verb = "is" if len(scope) == 1 else "are"
    setting = f"{and_list(scope, _MOST_NAMES)} {verb} set" if scope else "nothing is set"
    return (
        f"What leads to {problem.target} when {setting}. Each variable is fitted for this report, "
        "whatever the method, to the trials and observations that leave its mechanism intact."
    )


def _caption(fit: Regression, slices: Sequence[Slice]) -> str:
    rows = counted(fit.rows, "row")
    if math.isnan(fit.explained):
        sentences = [f"{fit.name} was the same in all {rows}."]
    else:
        # Rounded down, and never to 100%, which would promise an exact fit.
        share = f"{math.floor(min(100 * fit.explained, 99))}%" if fit.explained >= 0.01 else "none"
        sentences = [f"{fit.name}, from {rows}: the fit explains {share} of its held-out variance."]
        if fit.is_poor:
            sentences.append("That is a poor fit; do not rely on these curves.")
    if linked := [part.input.name for part in slices if not part.input.is_cause]:
        sentences.append(
            f"Because of hidden causes, what is drawn against {and_list(linked)} is an "
            "association, not a causal effect."
        )
    if len(slices) < len(fit.inputs):
        sentences.append(f"Of its {len(fit.inputs):,} inputs, the picture has {len(slices)}.")
    if len(fit.levels) > MOST_LEVELS:
        sentences.append(f"Only the {MOST_LEVELS} commonest labels are drawn.")
    if fit.levels:
        sentences.append("Each dot averages a group of rows.")
    elif fit.rows > MOST_DOTS:
        sentences.append(f"{MOST_DOTS} of the rows are drawn.")
    return " ".join(sentences)


def _omissions(learned: Learned, left_out: Sequence[str], is_ranked: bool) -> Iterator[str]:
    def names(slots: Sequence[str]) -> str:
        return and_list(dict.fromkeys(learned.plan[s].factor.name for s in slots), _MOST_NAMES)

    if not learned.slots:
        yield f"No cause of {learned.target} was set, or measured in most trials."
        return
    unfitted = [s for s in learned.slots[:MOST_MECHANISMS] if s not in learned.regressions]
    if computed := learned.computed:
        yield f"Formulas give {names(computed)}, so nothing is learned or drawn there."
    if unfitted := [slot for slot in unfitted if slot not in computed]:
        yield (
            f"Nothing is drawn for {names(unfitted)}. A mechanism needs {FEWEST_ROWS} rows that "
            "have its variable and all its inputs, some variation, and at most a few dozen inputs."
        )
    if left_out:
        yield f"To save room, the mechanisms of {names(left_out)} are not drawn."
    if not is_ranked and learned.regressions:
        reason = "they are too many, or too few rows have them"
        if unfitted or learned.network:
            reason = "that needs every mechanism" if unfitted else "none of them varied"
        yield f"The variables are not ranked, because {reason}."


def _importance_table(learned: Learned, ranked: Sequence[Importance], problem: Problem) -> Table:
    rows = []
    for entry in ranked:
        name, swing = entry.name, entry.swing
        role = "seen first" if name in learned.seen else "measured"
        if name in problem.actions:
            role = "set" if name in learned.actions else "left alone"
        size = _with_error(swing) if swing else _NONE
        rows.append([shortened(name, 60), role, size, _verdict(entry)])
    note = (
        f"A variable's swing is how far the mean of {problem.target} moves, from lowest to "
        "highest, when that variable alone is set across the range that it had in the data and "
        "the learned mechanisms pass the change on. It is averaged over rows, whose other actions "
        "and contexts stay as they were; ± gives its standard error. An effect that is not shown "
        "may still exist."
    )
    headings = "Variable", "Role", f"Swing in {problem.target}", "Do the data show an effect?"
    return Table(headings, rows, note)


def _verdict(entry: Importance) -> str:
    if entry.poor_fits:
        return f"Unknown: it rests on a poor fit of {and_list(entry.poor_fits, 3)}"
    if entry.swing is None:
        return "Unknown: it shares a hidden cause with another variable"
    if not entry.is_shown:
        return "Not shown: it may be chance"
    return "Yes" if entry.is_cause else "Only an association, because of a hidden cause"


def _with_error(estimate: Estimate) -> str:
    """Both to the second digit of the error, or else to four of the mean."""
    error = estimate.stderr
    if not 1e-4 < error < 1e6 or error < 1e-3 * abs(estimate.mean):
        return f"{estimate.mean:.4g} ± {error:.2g}"
    digits = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(n, digits):.{max(digits, 0)}f}" for n in (estimate.mean, error))
