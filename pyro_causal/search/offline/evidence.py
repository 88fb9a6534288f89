"""What observations say of setting some actions: contrasts to learn from, and values to report."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pyro_causal.data.estimation.crossfit import FOLDS, CrossFit, Values, values_of
from pyro_causal.data.estimation.doubly_robust import DoublyRobust
from pyro_causal.data.estimation.gaps import Cohort
from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.estimation.propensity import Propensity
from pyro_causal.data.estimation.worlds import Simulation
from pyro_causal.data.table import Column
from pyro_causal.graph.derivation import World, adjustment_set, derive
from pyro_causal.graph.diagram import Diagram, Names
from pyro_causal.search.offline.menu import Responses


class Evidence:
    """For effects that adjusting for `covariates` identifies. Its rows are the cohort's.

    Attributes:
        folds: A policy is valued on each after learning from the others.
        tied: The actions in the problem's equalities.
    """

    def __init__(self, cohort: Cohort, actions: Sequence[str], covariates: Sequence[str]) -> None:
        self.cohort, self.folds = cohort, cohort.split.folds
        self.actions = [cohort.columns[name] for name in actions]
        self.covariates = [cohort.columns[name] for name in covariates]
        self.tied: Names = frozenset()
        self._models: dict[str, DoublyRobust] = {}
        self._codes: dict[Responses, np.ndarray] = {}

    @cached_property
    def propensity(self) -> Propensity:
        free: list[Column] = []
        for column in self.actions:
            # The last part of a mixture follows from the others, in the data as in every setting.
            if column.name not in self.tied or not _follows(column, free):
                free.append(column)
        return Propensity(free, self.covariates, self.cohort.split)

    def contrasts(self, outcome: str, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
        """The actions' codes and the outcome, less what the covariates explain (the R-learner)."""
        if responses not in self._codes:
            self._codes[responses] = self._residuals(responses.at(values_of(self.actions)))
        values = self.cohort.columns[outcome].values[:, None]
        return self._codes[responses], self._residuals(values)[:, 0]

    def influence(self, outcome: str, levels: Values) -> Influence:
        """The mean of `outcome` if each row had its `levels`."""
        return self.model(outcome).influence(levels)

    def model(self, outcome: str) -> DoublyRobust:
        if outcome not in self._models:
            column = self.cohort.columns[outcome]
            self._models[outcome] = DoublyRobust(column, self.propensity, self.cohort.split)
        return self._models[outcome]

    def _residuals(self, targets: np.ndarray) -> np.ndarray:
        fit = CrossFit(self.covariates, targets, self.cohort.split)
        return np.asarray(targets - fit.at(values_of(self.covariates), self.cohort.split.folds))


class SimulatedEvidence(Evidence):
    """For effects that need a longer formula. Each half of the rows runs it on its own."""

    def __init__(
        self, cohort: Cohort, actions: Sequence[str], worlds: Mapping[str, World], seed: int
    ) -> None:
        shared = frozenset.intersection(*(frozenset(w.untouched) for w in worlds.values()))
        super().__init__(cohort, actions, sorted(shared))
        self._worlds, self.folds = worlds, 1 * (cohort.split.folds < FOLDS / 2)
        self._halves = [self.folds == half for half in range(2)]
        self._simulations = {
            outcome: [
                Simulation(
                    {name: cohort.columns[name][rows] for name in sorted(world.variables)},
                    outcome,
                    seed,
                    cohort.split[rows],
                )
                for rows in self._halves
            ]
            for outcome, world in worlds.items()
        }
        rng = np.random.default_rng(seed)
        self._donors = [rng.permutation(len(self.folds)) for _ in range(2)]

    def contrasts(self, outcome: str, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
        """The differences between two settings that each row is given at random."""
        first, second = ({c.name: c.values[rows] for c in self.actions} for rows in self._donors)
        differences = np.empty(len(self.folds))
        for rows, simulation in zip(self._halves, self._simulations[outcome], strict=True):
            ends = [
                simulation.outcomes(self._worlds[outcome], _of(v, rows)) for v in (first, second)
            ]
            differences[rows] = ends[0] - ends[1]
        return responses.at(first) - responses.at(second), differences

    def influence(self, outcome: str, levels: Values) -> Influence:
        mean, pulls, weights = 0.0, np.empty(len(self.folds)), self.cohort.split.weights
        biases: dict[object, np.ndarray] = {}
        for rows, simulation in zip(self._halves, self._simulations[outcome], strict=True):
            found = simulation.influence(self._worlds[outcome], _of(levels, rows))
            share = weights[rows].sum() / weights.sum()
            mean, pulls[rows] = mean + share * found.mean, share * found.rows
            biases |= {key: share * slopes for key, slopes in found.biases.items()}
        return Influence(mean, pulls, biases)


def _follows(column: Column, others: Sequence[Column]) -> bool:
    inputs = np.column_stack([np.ones(len(column.values)), *(each.values for each in others)])
    errors = column.values - inputs @ np.linalg.lstsq(inputs, column.values, rcond=None)[0]
    # Logs round their levels.
    return bool(errors.std() < 0.05 * column.values.std())


def _of(levels: Values, rows: np.ndarray) -> Values:
    return {name: values[rows] for name, values in levels.items()}


def require_identified(diagram: Diagram, actions: Names, outcomes: Names, contexts: Names) -> None:
    """Raise `NotIdentifiable` unless the outcomes' means are, under policies on `contexts`."""
    if adjustment_set(diagram, actions, outcomes, contexts) is None:
        for outcome in sorted(outcomes):
            derive(diagram, actions, frozenset([outcome]), given=contexts)


def evidence_for(
    diagram: Diagram,
    columns: Mapping[str, Column],
    actions: Sequence[str],
    outcomes: Names,
    contexts: Names,
    seed: int,
) -> Evidence:
    """`diagram` has only variables with `columns`."""
    held = frozenset(actions)
    covariates = adjustment_set(diagram, held, outcomes, contexts, precise=True)
    if covariates is not None:
        used = {name: columns[name] for name in sorted(covariates | held | outcomes)}
        cohort = Cohort(used, actions, seed, optional=covariates)
        return Evidence(cohort, actions, sorted(covariates))
    worlds = {n: derive(diagram, held, frozenset([n]), given=contexts) for n in sorted(outcomes)}
    names = held.union(*(world.variables for world in worlds.values()))
    cohort = Cohort({name: columns[name] for name in sorted(names)}, actions, seed)
    return SimulatedEvidence(cohort, actions, worlds, seed)
