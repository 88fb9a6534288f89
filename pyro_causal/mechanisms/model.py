"""The learned model: each mechanism, fitted to the observations and the trials that inform it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pyro_causal.gp.fitting import checkpoint
from pyro_causal.gp.transforms import RewardScale, least_noise
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram, Names
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.mechanisms.encoding import Encoder, Rows, centre_and_spread
from pyro_causal.mechanisms.factors import Factor, Factorisation, Plan, Use
from pyro_causal.mechanisms.mechanism import FEWEST_ROWS, Dataset, Mechanism
from pyro_causal.mechanisms.network import Network, Node
from pyro_causal.policies.network import Coding, Formula
from pyro_causal.problem.background import Background
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.dynamic import split
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, is_usable, kind_of

# Refit at each of so many first trials, and then whenever they have grown by this factor. After
# many observations, a trial moves the hyperparameters less and a fit costs more.
_REFITS, _REFITS_AFTER_OBSERVING, _MANY_OBSERVATIONS = (10, 1.13), (3, 1.5), 30
_MOST_OBSERVATIONS = 10_000
# Beyond these a network is slow, and no better than a scope's own surrogate.
_MOST_MECHANISMS, _MOST_FEATURES, _MOST_LEVELS_OF_AN_EFFECT = 24, 64, 8


class LearnedModel:
    """Mechanisms are fitted when first needed, to the rows up to the last checkpoint, and then
    extended. So they depend on the trials alone, and not on when they were asked for.

    The target is held as a reward, so that its units change nothing.

    Attributes:
        fitted_to: The number of trials at the last checkpoint.
        observed, reported: The variables that the observations have, and that most trials have.
    """

    def __init__(
        self, problem: Problem, background: Background, scale: RewardScale, is_linear: bool = False
    ) -> None:
        self._target, self._domains = problem.target, problem.actions
        self._formulas = formulas_of(problem)
        self._scale, self._is_linear = scale, is_linear
        diagram, step = diagram_of(problem.graph), split(problem.target)[1]
        # Earlier steps of a dynamic study are over, and decisions have since moved them.
        timed = () if step is None else diagram.parents
        self._past = frozenset(n for n in timed if split(n)[1] not in (step, None))
        self._given = {n: moments for n, moments in background.past.items() if n in diagram.parents}
        self.factorisation = Factorisation(diagram.cut(self._past | self._given.keys()))
        columns = background.observations
        if self._target in columns and not scale.unit:
            outcomes = scale.warped(np.array(background.readings(self._target), float))
            scale.start_from(*map(float, centre_and_spread(outcomes)))
        stride = -(-background.rows // _MOST_OBSERVATIONS) or 1
        tables = zip(*(column[::stride] for column in columns.values()), strict=True)
        self._rows = [
            Record(-1, Scope(), "complete", _filled(dict(zip(columns, row, strict=True))))
            for row in tables
        ]
        self._rows += [record for trials in reversed(background.earlier) for record in trials]
        self._first_trial, self._columns = len(self._rows), frozenset(columns)
        self._rewards = [self._reward(row.values.get(self._target)) for row in self._rows]
        self._positions: dict[int, int] = {}
        self._patterns: set[Names] = set()
        self._start_afresh(0)

    @property
    def told(self) -> int:
        return len(self._rows) - self._first_trial

    @property
    def has_gaps(self) -> bool:
        """Whether some trial lacks a variable that most have."""
        return any(not self.reported <= names for names in self._patterns)

    @property
    def diagram(self) -> Diagram:
        return self.factorisation.diagram

    def update(self, trials: Sequence[Record]) -> None:
        """Catch up with the complete trials, which only ever grow."""
        for record in trials[self.told :]:
            self._positions[record.number] = self.told
            values = _filled(record.values)
            # What a trial does not say of an earlier step is as that step was left.
            unit = values if record.samples == 1 else ()
            past = {name: mean for name, (mean, _) in self._given.items() if name not in unit}
            self._rows.append(replace(record, values={**values, **past}))
            self._patterns.add(frozenset(self._rows[-1].values))
            self._rewards.append(self._reward(record.values[self._target]))
        # A mean of many units can outweigh all the observations.
        is_slight = self._first_trial >= _MANY_OBSERVATIONS and not any(
            record.samples > 1 for record in trials[: _REFITS[0]]
        )
        count = checkpoint(self.told, *(_REFITS_AFTER_OBSERVING if is_slight else _REFITS))
        if count != self.fitted_to:
            self._start_afresh(count)
        for key, mechanism in self._mechanisms.items():
            self._extend(key, mechanism)

    def position(self, trial: Record) -> int:
        """The number of trials that were told before it. One that it was not given comes last."""
        return self._positions.get(trial.number, self.told)

    def encoder(self, name: str) -> Encoder:
        if name not in self._encoders:
            values = [v for v in self._values(name, self._fitted_rows) if v is not None]
            kind = Counter(map(kind_of, values)).most_common(1)[0][0] if values else None
            values = [value for value in values if kind_of(value) == kind]
            domain, given = self._domains.get(name), self._given.get(name, (0.0,))
            self._encoders[name] = Encoder.of(values or ([] if domain else [given[0]]), domain)
        return self._encoders[name]

    def encode(self, rows: Rows, names: Sequence[str] | Names) -> dict[str, np.ndarray]:
        """As a network takes them. A value that is missing, or of another kind, is NaN."""
        return {name: self._encoded(name, [row.get(name) for row in rows]) for name in names}

    def rows_with(self, names: Sequence[str]) -> list[Mapping[str, Value]]:
        """The values of the observations and trials that have all these variables."""
        encoders = [(name, self.encoder(name)) for name in names]
        return [
            row.values
            for row in self._rows
            if all(encoder.accepts(row.values.get(name)) for name, encoder in encoders)
        ]

    def plans(self, wanted: Names, actions: Names, seen: Names = NOTHING) -> list[Plan | None]:
        """The plan that learns from these actions' own trials, and that for the observations."""
        factorisation = self.factorisation
        own = factorisation.intervened(wanted, actions, seen, self.reported or self.observed)
        if not self._columns:
            return [own, None]
        other = factorisation.intervened(wanted, actions, seen, self.observed)
        if not other or any(use.factor.actions for use in other.values()):
            other = factorisation.observed(wanted, actions, seen, self.observed)
        return [own, None if other == own else other]

    def adds_to(self, use: Use, scope: Scope) -> bool:
        """Whether the factor is known, or has more rows or fewer inputs than the scope."""
        if use.factor.name in self._formulas or len(use.reads) < len(
            contexts_of(scope).union(scope)
        ):
            return True
        others = (regime for regime, is_trial in self._regimes if regime != scope or not is_trial)
        return any(self.factorisation.informs(regime, use.factor) for regime in others)

    def network(self, plan: Plan, outcome: str | Node, is_merged: bool = False) -> Network | None:
        """None if a mechanism has too few rows, or a single intervention needs too many of them.

        A node may stand for the outcome.
        """
        nodes = []
        for slot, use in plan.items() if is_merged or len(plan) <= _MOST_MECHANISMS else ():
            if mechanism := self.mechanism(use.factor, is_outcome=slot == outcome):
                nodes.append(Node(slot, use.factor.name, mechanism, use.reads))
            else:
                return None
        if isinstance(outcome, Node):
            return Network((*nodes, outcome)) if len(nodes) == len(plan) else None
        nodes.sort(key=lambda node: node.slot == outcome)
        return Network(tuple(nodes)) if nodes and nodes[-1].has_mean else None

    def mechanism(self, factor: Factor, is_outcome: bool = False) -> Mechanism | None:
        """An outcome's gives its mean in its own units, and any other's gives encoded values."""
        if (key := (factor, is_outcome)) not in self._mechanisms:
            self._mechanisms[key] = self._fit(*key)
            self._absorbed[key] = self._fitted_rows.stop
            self._extend(key, self._mechanisms[key])
        return self._mechanisms[key]

    def _start_afresh(self, count: int) -> None:
        self.fitted_to, self._fitted_rows = count, slice(0, self._first_trial + count)
        self._encoders: dict[str, Encoder] = {}
        self._mechanisms: dict[tuple[Factor, bool], Mechanism | None] = {}
        self._absorbed: dict[tuple[Factor, bool], int] = {}
        rows = self._rows[self._fitted_rows]
        self._regimes = {(row.scope, i >= self._first_trial) for i, row in enumerate(rows)}
        trials = rows[self._first_trial :] or [row for row in rows if row.number >= 0]
        # A variable counts as measured if most of the trials that leave it alone report it.
        counts = Counter(name for row in trials for name in row.values if name not in row.scope)
        times_set = Counter(name for row in trials for name in row.scope)
        reported = {n for n in counts | times_set if 2 * counts[n] >= len(trials) - times_set[n]}
        self.reported = self._usable(reported) if trials else NOTHING
        self.observed = self._usable(self._columns - self._past)

    def _usable(self, names: Names | set[str]) -> Names:
        """Those that a mechanism can draw. The others count as hidden."""

        def can_be_drawn(name: str) -> bool:
            encoder = self.encoder(name)
            is_root = not self.diagram.parents[name]
            return encoder.width <= (_MOST_LEVELS_OF_AN_EFFECT if encoder.labels else 1) or (
                is_root and bool(encoder.labels)
            )

        return frozenset(filter(can_be_drawn, self.diagram.parents.keys() & names)).union(
            self._given
        )

    def _fit(self, factor: Factor, is_outcome: bool) -> Mechanism | None:
        name, encoder = factor.name, self.encoder(factor.name)
        if name in self._given and not encoder.labels:
            mean, deviation = self._given[name]
            centre = float(np.nan_to_num(self._encoded(name, [mean])[0, 0]))
            return Mechanism.fixed(centre, deviation / float(encoder.spread[0]))
        if name in self._formulas and {*self._formulas[name].names} <= {*factor.inputs}:
            return self._known(factor, is_outcome)
        data = self._dataset(factor, is_outcome, self._fitted_rows)
        if len(data) < FEWEST_ROWS or data.inputs.shape[1] > _MOST_FEATURES:
            return None
        if not is_outcome:
            if encoder.levels:
                return Mechanism.of_levels(data, encoder.encode(encoder.levels), self._is_linear)
            return Mechanism.of_number(data, self._is_linear)
        # Equal outcomes show nothing of how far others may differ.
        if data.outputs.min() == data.outputs.max():
            return None
        units = [row.values.get(name) for row in self._rows[self._fitted_rows] if row.samples == 1]
        # The bound is on the noise of a single unit, which a curve of means alone does not have.
        least = least_noise(units) if data.samples.min() == 1 else 0.0
        unit = self._scale.unit if name == self._target and least else 1.0
        return Mechanism.of_number(data, self._is_linear, 0.25 * least / unit**2)

    def _known(self, factor: Factor, is_outcome: bool) -> Mechanism | None:
        """None while the target has no scale, or if the formula reads a vector or other labels."""
        name, formula, worst = factor.name, self._formulas[factor.name], 0.0
        encoders = [self.encoder(n) for n in factor.inputs]
        if any(len(e.centre) > 1 for e in encoders) or self._target in formula.names:
            return None
        if not all(self.encoder(n).labels for n in formula.labels):
            return None
        output = Coding((), 0.0, 1.0, False) if is_outcome else _coding(self.encoder(name))
        if name == self._target:
            rewards = [reward for reward in self._rewards[self._fitted_rows] if reward is not None]
            if len({*rewards}) < 2:
                return None
            origin, unit = self._scale.outcomes(np.zeros(1), np.ones(1))
            output = Coding((), float(origin[0]), self._scale.sign * float(unit[0]), False)
            worst = 2 * min(rewards) - max(rewards)
        known = Formula(formula.text, factor.inputs, tuple(map(_coding, encoders)), output, worst)
        return Mechanism((), np.empty(0), formula=known)

    def _extend(self, key: tuple[Factor, bool], mechanism: Mechanism | None) -> None:
        if mechanism and mechanism.curves and self._absorbed[key] < len(self._rows):
            mechanism.extend(self._dataset(*key, slice(self._absorbed[key], len(self._rows))))
            self._absorbed[key] = len(self._rows)

    def _dataset(self, factor: Factor, is_outcome: bool, span: slice) -> Dataset:
        name, rows, encoder = factor.name, self._rows[span], self.encoder(factor.name)
        columns = [self._encoded(n, self._values(n, span)) for n in factor.inputs]
        inputs = np.concatenate(columns or [np.zeros((len(rows), 1))], axis=1)
        values = self._values(name, span)
        if is_outcome:
            outputs = np.array([v if isinstance(v, int | float) else np.nan for v in values], float)
        elif encoder.levels:
            positions = {level: position for position, level in enumerate(encoder.levels)}
            outputs = np.array([positions.get(cast(Value, v), np.nan) for v in values], float)
        else:
            outputs = self._encoded(name, values)[:, 0]
        told = np.maximum(np.arange(span.start, span.stop) - self._first_trial, -1)
        keep = np.isfinite(inputs).all(1) & np.isfinite(outputs)
        keep &= np.array([self.factorisation.informs(row.scope, factor) for row in rows], bool)
        keep &= (told >= 0) | (name not in self._past)
        samples = np.array([row.samples for row in rows], dtype=float)
        is_blurred = np.array([self._is_blurred(row, factor) for row in rows], dtype=bool)
        errors = np.array([self._error(row, name, is_outcome) for row in rows], dtype=float)
        return Dataset(inputs, outputs, samples, is_blurred, told, errors)[keep]

    def _error(self, row: Record, name: str, is_outcome: bool) -> float:
        """The standard error that came with a value, on the scale of its mechanism's outputs."""
        value: Any = row.values.get(name)
        if not (error := row.errors.get(name, 0.0)) or value is None:
            return 0.0
        if name == self._target:
            return self._scale.error(value, error)
        if is_outcome:
            return error
        encoder = self.encoder(name)
        return error / float(encoder.spread[0]) / ((abs(value) or 1) if encoder.is_log else 1)

    def _is_blurred(self, row: Record, factor: Factor) -> bool:
        if row.samples == 1:
            return False
        fixed = {name for name, (_, deviation) in self._given.items() if not deviation}
        return not fixed.union(row.scope, contexts_of(row.scope)).issuperset(factor.inputs)

    def _values(self, name: str, span: slice) -> list[Any]:
        if name == self._target:
            return self._rewards[span]
        is_choice = isinstance(self._domains.get(name), Categorical)

        def value(row: Record) -> Value | None:
            found = row.values.get(name)
            # A mean of many units has only the commonest choice or label.
            if row.samples > 1 and (is_choice or isinstance(found, str)):
                return found if name in row.scope or name in contexts_of(row.scope) else None
            return found

        return [value(row) for row in self._rows[span]]

    def _encoded(self, name: str, values: Sequence[Any]) -> np.ndarray:
        encoder = self.encoder(name)
        table = np.full((len(values), encoder.width), np.nan)
        usable = [position for position, value in enumerate(values) if encoder.accepts(value)]
        table[usable] = encoder.encode([values[position] for position in usable])
        return table

    def _reward(self, outcome: Any) -> float | None:
        return None if outcome is None else self._scale.reward(outcome)


def _coding(encoder: Encoder) -> Coding:
    centre, spread = float(encoder.centre[0]), float(encoder.spread[0])
    return Coding(encoder.labels, centre, spread, encoder.is_log)


def _filled(values: Mapping[str, Value]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if is_usable(value)}
