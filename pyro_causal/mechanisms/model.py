"""Fitting a network of mechanisms to the observations and to the trials that bear on each."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.layout import Factor, Layout
from pyro_causal.graph.scope import contexts_of
from pyro_causal.mechanisms.coding import Coding
from pyro_causal.mechanisms.mechanism import Mechanism, Table, fit_mechanism
from pyro_causal.mechanisms.network import Interventions, Network
from pyro_causal.problem.background import Background
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem

# Planes only; curves where the data show them; or besides, a curve in each cause of the outcome.
Shape = Literal["linear", "selected", "curved"]

# Curves are selected again whenever trials have added this share of the observations' rows.
_GROWTH_BETWEEN_SELECTIONS = 0.5


class Knowledge:
    """The observations, coded once. A variable without a column counts as hidden."""

    def __init__(
        self,
        problem: Problem,
        background: Background,
        shape: Shape,
        codings: Mapping[str, Coding] | None = None,
    ) -> None:
        columns, domains = background.observations, problem.actions
        self.codings = codings or {
            n: Coding(c, domains.get(n), n not in problem.constraints) for n, c in columns.items()
        }
        self._unordered = {n for n, domain in domains.items() if isinstance(domain, Categorical)}
        self.table = {n: self.codings[n].encode(column) for n, column in columns.items()}
        self._rows, self._shape = background.rows, shape
        self._given = {
            name: (float(coding.standard(np.array(mean))), deviation / coding.spread)
            for name, (mean, deviation) in background.past.items()
            if (coding := self.codings.get(name)) and not coding.labels
        }
        self.diagram = diagram_of(problem.graph).cut(self._given).project(columns.keys())
        self._fitted: dict[tuple[object, ...], Mechanism] = {}

    def network(self, wanted: Sequence[str], trials: Sequence[Record] = ()) -> Network:
        """The mechanisms behind `wanted`, of which the first is the outcome."""
        layout = Layout(self.diagram.project(self.diagram.ancestors(wanted)))
        is_loose = self._shape == "curved"
        mechanisms = {
            name: self._mechanism(name, factor, trials, is_loose and name == wanted[0])
            for name, factor in layout.factors.items()
            if name not in self._given
        }
        return Network(layout, mechanisms, self._given, is_fine=is_loose)

    def interventions(
        self, space: ActionSpace, masks: np.ndarray, points: np.ndarray
    ) -> Interventions:
        found = {}
        for axis, name in enumerate(space.domains):
            if coding := self.codings.get(name):
                numbers = space.numbers(name, points[:, axis])
                is_text = bool(coding.labels)
                coded = (
                    np.eye(coding.width)[numbers] if is_text else coding.standard(numbers)[:, None]
                )
                found[name] = np.ascontiguousarray(masks[:, axis]), coded
        return found

    def moments(
        self, network: Network, interventions: Interventions
    ) -> dict[str, tuple[float, float]]:
        """Each numeric variable's mean and standard deviation under one intervention."""
        found = {}
        for name, units in network.run(interventions, 1, network.noises()).items():
            if not (coding := self.codings[name]).labels:
                values = np.array(coding.decode(units[0].numpy()))
                found[name] = float(values.mean()), float(values.std())
        return found

    def _mechanism(
        self, name: str, factor: Factor, trials: Sequence[Record], is_loose: bool
    ) -> Mechanism:
        names = (name, *sorted(factor.inputs))
        bearing = [record for record in trials if self._bears_on(record, name, factor)]
        # A mean of many units does not show the shape of a curve.
        units = [record for record in bearing if record.samples == 1]
        stride = max(10, int(self._rows * _GROWTH_BETWEEN_SELECTIONS))
        units = units[: len(units) // stride * stride]
        key = (*names, is_loose, *(record.number for record in units))
        if key not in self._fitted:
            added = self._coded(names, units)
            pooled = {n: np.concatenate([self.table[n], added[n]]) for n in names}
            inputs = {n: self.codings[n] for n in names[1:]}
            self._fitted[key] = fit_mechanism(
                name,
                inputs,
                self.table,
                None if self._shape == "linear" else pooled,
                self.diagram.parents[name] if is_loose else (),
            )
        if not bearing:
            return self._fitted[key]
        samples = np.array([record.samples for record in bearing], dtype=float)
        return self._fitted[key].updated(self._coded(names, bearing), samples)

    def _bears_on(self, record: Record, name: str, factor: Factor) -> bool:
        """Whether the trial left this mechanism as it is in the observations, and reported it."""
        if not factor.fellows.isdisjoint(record.scope) or name in record.scope:
            return False
        # A policy that reads a confounded partner passes the hidden cause on to its action.
        if contexts_of(record.scope) & (factor.district - factor.fellows - {name}):
            return False
        # The mean of many units has only the commonest choice or label.
        is_mean = record.samples > 1
        return all(
            self.codings[n].accepts(record.values.get(n))
            and not (
                is_mean
                and n not in record.scope
                and (self.codings[n].labels or n in self._unordered)
            )
            for n in (name, *factor.inputs)
        )

    def _coded(self, names: Sequence[str], trials: Sequence[Record]) -> Table:
        return {n: self.codings[n].encode([record.values[n] for record in trials]) for n in names}
