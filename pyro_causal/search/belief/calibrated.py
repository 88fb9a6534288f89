"""A prior's posterior, with the discrepancy that the trials show."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.estimate import Estimate
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.mechanisms.encoding import ContextSpace, Rows
from pyro_causal.problem.history import Record
from pyro_causal.problem.prior_model import Draws
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.search.belief.discrepancy import Discrepancy, Residuals

_MOST_TRIALS = 100
# A model that is wrong is still used if, corrected, it beats a curve alone by these log odds, at
# first and for each trial. The search without it has better models than that curve.
_HANDICAP = 3.0, 0.25
_CONTEXTS, _FEWEST_TO_COMPARE = 256, 3


class Calibrated:
    """Predicts the target and then each constrained variable, in their own units.

    Attributes:
        wrong: Those of them that the trials contradict.
        is_useful: Whether the model, corrected, is still a better guide than none.
    """

    def __init__(self, problem: Problem, draws: Draws, trials: Sequence[Record], met: Rows) -> None:
        """`met` are all the rows that show which contexts occur."""
        self._problem, self._draws, self._met = problem, draws, met
        self.names = [problem.target, *problem.constraints]
        self._trials: dict[Scope, list[Record]] = defaultdict(list)
        for trial in trials:
            if None not in map(trial.values.get, _seen(trial.scope)):
                self._trials[trial.scope].append(trial)
        self._spaces, self.contexts = cache(self._spaces_of), cache(self._contexts)
        self._errors: list[Discrepancy] = []
        self.wrong: list[str] = []
        self.is_useful = True
        recent = {scope: own[-_MOST_TRIALS:] for scope, own in self._trials.items()}
        expected = {
            scope: self._moments(scope, [trial.values for trial in own], _seen(scope), True)
            for scope, own in recent.items()
        }
        for position, name in enumerate(self.names):
            self._compare(name, {s: (recent[s], m[:, position]) for s, m in expected.items()})

    def samples(
        self, scope: Scope, rows: Rows, seen: Names, is_fine: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrected means, (names, draws, rows), and the correction's variances."""
        inputs = self._inputs(scope, rows)
        errors = np.array([error.predict(scope, inputs, is_fine) for error in self._errors])
        return self._moments(scope, rows, seen, is_fine)[0] + errors[:, :1], errors[:, 1]

    def predict(self, scope: Scope, rows: Rows, seen: Names) -> np.ndarray:
        """The means and standard deviations, (2, names, rows)."""
        means, variances = self.samples(scope, rows, seen)
        return np.array([means.mean(1), np.sqrt(means.var(1) + variances)])

    def averages(self, scope: Scope, rows: Rows, seen: Names) -> dict[str, Estimate]:
        """Over a sample of contexts. A correction's errors count as fully correlated."""
        found = {}
        for name, means, variances in zip(
            self.names, *self.samples(scope, rows, seen, True), strict=True
        ):
            count = len({tuple(row[n] for n in in_order(seen)) for row in rows})
            sampling = means.mean(0).var() / max(count - 1, min(len(self._met), len(rows)), 1)
            variance = means.mean(1).var() + np.sqrt(variances).mean() ** 2 + sampling
            found[name] = Estimate(float(means.mean()), math.sqrt(variance), name=name)
        return found

    def continued(self, rows: Rows, names: Sequence[str]) -> list[dict[str, Value]]:
        """Each row with those of `names` that it lacks, as the model would draw them."""
        if not (wanted := [name for name in names if name not in rows[0]]):
            return [dict(row) for row in rows]
        if not rows[0]:
            return [dict(row) for row in self.contexts(tuple(wanted))[: len(rows)]]
        drawn = self._draws.units(rows, frozenset(rows[0]), wanted)
        return [{**row, **more} for row, more in zip(rows, drawn, strict=True)]

    def _contexts(self, names: tuple[str, ...]) -> Rows:
        """The model's own, unless those that were met are unlike them."""
        drawn = self._draws.units([{}] * _CONTEXTS, NOTHING, names)
        met = [{n: row[n] for n in names} for row in self._met if None not in map(row.get, names)]
        if len(met) < _FEWEST_TO_COMPARE:
            return drawn
        space = ContextSpace(names, self._problem.actions, [*met, *drawn])
        real, own = space.features(met), space.features(drawn)
        # In their means, and in their spreads.
        pairs = (real, own), ((real - own.mean(0)) ** 2, (own - own.mean(0)) ** 2)
        error = 3.5 * math.sqrt(1 / len(met) + 1 / _CONTEXTS)
        if all((np.abs(a.mean(0) - b.mean(0)) <= error * b.std(0)).all() for a, b in pairs):
            return drawn
        order = np.random.default_rng(0).permutation(len(met))
        return [met[index] for index in np.resize(order, _CONTEXTS)]

    def _compare(self, name: str, expected: dict[Scope, tuple[list[Record], np.ndarray]]) -> None:
        residuals, direct, freedom = {}, {}, 0.0
        for scope, (trials, (means, variances)) in expected.items():
            kept = [i for i, trial in enumerate(trials) if is_usable(trial.values.get(name))]
            if name in scope or not kept:
                continue
            trials, means = [trials[i] for i in kept], means[:, kept]
            outcomes = np.array([trial.values[name] for trial in trials], dtype=float)
            stated = variances[:, kept].mean(0) / [trial.samples for trial in trials]
            known = np.square([trial.errors.get(name, 0.0) for trial in trials])
            inputs = self._inputs(scope, [trial.values for trial in trials])
            # A value that the model cannot compute counts as a very wrong one.
            errors = np.nan_to_num(outcomes - means.mean(0), nan=1e100).clip(-1e100, 1e100)
            residuals[scope] = Residuals(
                inputs,
                errors,
                np.nan_to_num(stated, posinf=0.0),
                known + np.nan_to_num(means.var(0), posinf=0.0),
            )
            direct[scope] = residuals[scope]._replace(errors=outcomes)
            freedom += np.nansum(means.var(0) / (means.var(0) + stated + known + 1e-300))
        outcomes = np.concatenate([own.errors for own in direct.values()] or [np.zeros(1)])
        errors = np.concatenate([own.errors for own in residuals.values()] or [np.zeros(1)])
        spread = max(outcomes.std(), np.abs(errors).mean() / 3) or abs(outcomes[0]) or 1.0
        self._errors.append(error := Discrepancy(residuals, spread))
        if error.is_slight:
            return
        self.wrong.append(name)
        centred = {
            s: own._replace(errors=own.errors - outcomes.mean()) for s, own in direct.items()
        }
        # The parameters were fitted to these same trials, and have used up some freedom.
        lead = (
            error.evidence - 2 * freedom - Discrepancy(centred, outcomes.std() or spread).evidence
        )
        self.is_useful &= bool(lead > _HANDICAP[0] + _HANDICAP[1] * len(outcomes))

    def _moments(self, scope: Scope, rows: Rows, seen: Names, is_fine: bool) -> np.ndarray:
        return self._draws.moments(rows, frozenset(scope), seen, self.names, is_fine)

    def _inputs(self, scope: Scope, rows: Rows) -> np.ndarray:
        contexts, actions = self._spaces(scope)
        filled = [dict.fromkeys(contexts.names) | {**row} for row in rows]
        levels = actions.features(actions.points(rows)) if scope else np.zeros((len(rows), 1))
        return np.hstack([contexts.features(filled), levels])

    def _spaces_of(self, scope: Scope) -> tuple[ContextSpace, ActionSpace]:
        domains, rows = self._problem.actions, [trial.values for trial in self._trials[scope]]
        actions = ActionSpace({name: domains[name] for name in scope})
        return ContextSpace(in_order(_seen(scope)), domains, rows), actions


def _seen(scope: Scope) -> Names:
    return contexts_of(scope).difference(scope)
