"""Estimating an identified effect from a table of observations."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from pyro_causal.checks import as_names, as_seed, listing, require_known
from pyro_causal.data.estimation.crossfit import FOLDS, Values
from pyro_causal.data.estimation.doubly_robust import DoublyRobust
from pyro_causal.data.estimation.features import is_pooled, levels_of
from pyro_causal.data.estimation.gaps import Cohort
from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.estimation.propensity import Choice, Propensity
from pyro_causal.data.estimation.question import Intervention, Subgroup, stored
from pyro_causal.data.estimation.regression import one_thread
from pyro_causal.data.estimation.worlds import Simulation
from pyro_causal.data.support import (
    warn_if_absent_from_a_group,
    warn_if_determined,
    warn_if_jointly_outside,
    warn_if_no_overlap,
    warn_if_outside,
)
from pyro_causal.data.table import Column, as_frame, gap_counts, read_clusters, read_columns
from pyro_causal.errors import CausalError, NotIdentifiable, warn
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.derivation import World, adjustment_set, derive
from pyro_causal.graph.diagram import NOTHING, Diagram, Names
from pyro_causal.tables import TableSource

_FEWEST_ROWS, _FEWEST_ROWS_AMONG = 20, 5
_ROWS_FOR_EACH_SLOPE = 3
_ROWS_FOR_EACH_OPTIONAL_SLOPE = 20


def estimate_effect(
    graph: CausalGraph,
    data: TableSource,
    outcome: str,
    do: Any,
    seed: int | None = None,
    *,
    versus: Any = None,
    among: Mapping[str, Any] | None = None,
    cluster: str | None = None,
    missing: str = "weight",
) -> Estimate:
    """E[outcome | do] from observations, for any effect that `graph` identifies.

    Warns if the question lies outside the data, or if some units lack overlap.

    Args:
        data: A DataFrame, a mapping of columns, or the path of a CSV, TSV or xlsx file, with a row
            for each unit. Only the columns of one formula are required.
        do: For each treatment a number, a label, or a function whose parameters name the variables
            that it reads. Or a `Recommendation`.
        seed: Fixes the simulation that an effect needs if adjustment does not identify it.
        versus: Another intervention, whose mean is subtracted. `{}` leaves things as they were.
        among: The units to average over, by their observed values: for each variable a value, a
            list of values, or a tuple `(low, high)`. A treatment may be named.
        cluster: The column that tells which rows belong together, such as a village's.
        missing: "weight" lets the complete rows stand in for those with gaps, and warns.
            "refuse" raises at a gap.

    Raises:
        NotIdentifiable: If no data could determine the effect.

    Example:
        >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
        >>> data = pd.DataFrame({"Z": z, "X": z + u > 0, "Y": 2 * (z + u > 0) + z + v})
        >>> graph = CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y")])
        >>> round(estimate_effect(graph, data, "Y", {"X": 1}, versus={"X": 0}).mean, 1)
        2.0
    """
    diagram, seed = diagram_of(graph), as_seed(seed)
    require_known(outcome, diagram.parents, "outcome")
    require_known(missing, ("weight", "refuse"), "way to handle missing values")
    arms = [Intervention(do, "do", graph, outcome)]
    arms += [] if versus is None else [Intervention(versus, "versus", graph, outcome)]
    subgroup = Subgroup(among, graph)
    frame = _read(data, graph, outcome, arms, () if cluster is None else (cluster,))
    clusters = None if cluster is None else _clusters(frame, cluster)
    planner = _Planner(diagram, frame, outcome, arms, subgroup, missing == "weight")
    worlds = [planner.world(arm) for arm in arms]
    used = {outcome}.union(
        subgroup.names, *(w.variables for w in worlds), *(a.contexts for a in arms)
    )
    columns = {name: planner.columns[name] for name in sorted(used)}
    if labels := columns[outcome].labels:
        raise CausalError(
            f"The outcome {outcome!r} holds text, which has no mean. For the chance of one label, "
            f"replace the column by data[{outcome!r}] == {labels[0]!r}."
        )
    # A Recommendation acts in spite of a gap, so it is valued with its gaps.
    optional = NOTHING.union(*(a.contexts for a in arms if a.recommendation is not None))
    optional -= subgroup.names.union(*(a.contexts for a in arms if a.recommendation is None))
    held = sorted({name for world in worlds for name in world.held})
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        cohort = Cohort(columns, held, seed or 0, clusters, optional)
        estimator = _Estimator(
            diagram.project(planner.columns.keys()), cohort, outcome, subgroup, seed
        )
        seen = {name: column[cohort.rows] for name, column in columns.items()}
        levels = [arm.levels(seen, int(cohort.rows.sum())) for arm in arms]
        if counts := gap_counts(columns.values()):
            warn(
                f"{counts} The complete rows are weighted to stand in for all. That is sound if "
                "whether a cell is empty depends only on columns with fewer gaps, and not on the "
                "value that is missing. To refuse gaps, pass missing='refuse'."
            )
        for doubt in (*cohort.doubts(), *_of_few_clusters(cohort, arms, subgroup)):
            warn(doubt)
        first, *others = map(estimator.influence, arms, worlds, levels)
        return cohort.for_all_rows(first - others[0] if others else first).estimate(
            outcome, clusters
        )


def _read(
    data: TableSource,
    graph: CausalGraph,
    outcome: str,
    arms: Sequence[Intervention],
    cluster: Sequence[str],
) -> pd.DataFrame:
    constants = {name: value for arm in arms for name, value in arm.constants.items()}
    labelled = {name: () for name, value in constants.items() if isinstance(value, str)}
    names = dict.fromkeys([*graph.nodes, *as_names(cluster, "cluster")])
    return as_frame(data, names, text=labelled, numbers={outcome, *constants} - {*labelled})


def _clusters(frame: pd.DataFrame, name: str) -> np.ndarray:
    clusters = read_clusters(frame, name)
    if (count := len(np.unique(clusters))) < FOLDS:
        raise CausalError(
            f"The column {name!r} has {count} clusters, and an error takes at least {FOLDS}. "
            "Put it in the graph as a cause instead, and leave out cluster."
        )
    return clusters


def _of_few_clusters(
    cohort: Cohort, arms: Sequence[Intervention], subgroup: Subgroup
) -> Iterator[str]:
    if (clusters := cohort.split.clusters) is None:
        return
    groups = {"The rows that among picks": subgroup.rows(cohort.columns, len(clusters))}
    for name, value in (item for arm in arms for item in arm.constants.items()):
        if name in cohort.columns and levels_of(column := cohort.columns[name]) is not None:
            groups[f"The rows with {name!r} = {value!r}"] = column.matches(
                stored(column, value, name)
            )
    for subject, rows in groups.items():
        if 0 < (count := len(np.unique(clusters[rows]))) < FOLDS:
            yield (
                f"{subject} lie in only {count} of the clusters, and it takes {FOLDS} to tell an "
                "effect from the clusters' own differences. The answer can be much further off "
                "than its error says."
            )


class _Planner:
    """Finds recipes that use only sound columns. `columns` has those, and all that were needed."""

    def __init__(
        self,
        diagram: Diagram,
        data: pd.DataFrame,
        outcome: str,
        arms: Sequence[Intervention],
        subgroup: Subgroup,
        allows_gaps: bool,
    ) -> None:
        self._diagram, self._data, self._outcomes = diagram, data, frozenset([outcome])
        self._arms, self._subgroup, self._allows_gaps = arms, subgroup, allows_gaps
        self.columns: dict[str, Column] = {}
        treatments = NOTHING.union(*(arm.treatments for arm in arms))
        needed = self._outcomes.union(subgroup.names, *(arm.contexts for arm in arms))
        self._needed = needed.union(*(self._derive(diagram, arm).held for arm in arms))
        self._add(self._needed, _FEWEST_ROWS)
        for name in sorted(diagram.ancestors(treatments | needed) - self._needed):
            with suppress(CausalError):
                self._add(frozenset([name]), _FEWEST_ROWS)

    def world(self, arm: Intervention) -> World:
        """From columns without gaps if that can be done."""
        world = self._derive(self._diagram, arm)
        whole = {name for name, column in self.columns.items() if not column.gaps.any()}
        with suppress(NotIdentifiable):
            measured = self._diagram.project(self.columns.keys() | arm.treatments)
            world = self._derive(measured, arm)
            whole |= self._needed | arm.treatments
            with suppress(NotIdentifiable):
                world = self._derive(measured.project(whole), arm)
            precise = self._derive(measured.project(whole | world.variables), arm, precise=True)
            if len(self._data) >= _ROWS_FOR_EACH_OPTIONAL_SLOPE * self._slopes(precise):
                world = precise
        # This raises for a faulty column that no formula can do without.
        if len(self._data) < (fewest_rows := _ROWS_FOR_EACH_SLOPE * self._slopes(world)):
            read_columns(self._data, sorted(world.variables), fewest_rows)
        self._add(world.variables, _FEWEST_ROWS)
        return world

    def _derive(self, diagram: Diagram, arm: Intervention, precise: bool = False) -> World:
        treatments, among = arm.treatments, self._subgroup.names
        if late := (among - treatments) & diagram.descendants(treatments):
            raise NotIdentifiable(
                f"among names {listing(sorted(late))}, which {listing(sorted(treatments))} can "
                "change, so its observed value does not pick out the same units under an "
                "intervention. Name only the treatments, or what they cannot affect."
            )
        # Arms that set the same variables share their regressions, so errors in those cancel.
        contexts = (other.contexts for other in self._arms if other.treatments == treatments)
        given = (among - treatments).union(*contexts) if treatments else NOTHING
        if self._outcomes <= given:
            raise CausalError("among cannot name the outcome. Name what is known beforehand.")
        world = derive(diagram, treatments, self._outcomes, precise, given)
        reads_treatment = (arm.is_shift or among & treatments) and world.held
        held = frozenset(world.held)
        if held and (idle := (among & treatments) - held):
            raise CausalError(
                f"among names {listing(sorted(idle))}, which is set too but does not affect the "
                "outcome. Leave it out of the intervention."
            )
        if reads_treatment and adjustment_set(diagram, held, self._outcomes, given) is None:
            raise NotIdentifiable(
                f"A question about units by their own {listing(sorted(treatments))} needs "
                "covariates that remove its confounding, and the graph has none. Ask about all "
                "units instead, or measure the confounders."
            )
        return world

    def _add(self, names: Names, fewest_rows: int) -> None:
        new = sorted(names - self.columns.keys())
        self.columns |= read_columns(self._data, new, fewest_rows, allows_gaps=self._allows_gaps)

    def _slopes(self, world: World) -> int:
        columns = [self.columns[name] for name in world.variables if name in self.columns]
        return sum(len(c.levels) if c.is_label and not is_pooled(c) else 1 for c in columns)


class _Estimator:
    """Doubly robust where discrete treatments are adjusted for, and otherwise by simulation."""

    def __init__(
        self, diagram: Diagram, cohort: Cohort, outcome: str, subgroup: Subgroup, seed: int | None
    ) -> None:
        self._diagram, self._columns, self._split = diagram, cohort.columns, cohort.split
        self._outcome, self._subgroup, self._seed = outcome, subgroup, seed
        self._chosen = subgroup.rows(cohort.columns, len(cohort.split.folds))
        if (count := self._chosen.sum()) < _FEWEST_ROWS_AMONG:
            raise CausalError(
                f"Only {count} complete rows match among={dict(subgroup.conditions)}, and at least "
                f"{_FEWEST_ROWS_AMONG} are needed. Ask about a wider group; for a range of "
                "numbers, give a tuple (low, high)."
            )
        self._propensities: dict[World, Propensity] = {}
        self._models: dict[World, DoublyRobust] = {}
        self._has_warned = False

    def influence(self, arm: Intervention, world: World, levels: Values) -> Influence:
        chosen, values = 1.0 * self._chosen, self._columns[self._outcome].values
        if not world.held:
            found = Influence.of_mean(values, self._split.weights, chosen)
            return replace(found, rows=found.rows * np.sqrt(chosen.sum() / (chosen.sum() - 1)))
        if world not in self._propensities:
            held, untouched = (
                [self._columns[n] for n in own] for own in (world.held, world.untouched)
            )
            self._propensities[world] = Propensity(held, untouched, self._split)
        propensity, levels = self._propensities[world], {n: levels[n] for n in world.held}
        self._has_warned = self._has_warned or self._check_support(world, levels)
        is_discrete = all(
            isinstance(part, Choice) and part.is_level(levels[part.column.name]).all()
            for part in propensity.parts
        )
        # The regression of an adjustment is the one factor, and is given all the other variables.
        is_adjusted = [(set(f.given), f.source) for f in world.factors] == [
            ({*world.held, *world.untouched}, None)
        ]
        if not is_discrete or not is_adjusted or arm.is_shift:
            return self._simulation.influence(world, levels, chosen)
        if world not in self._models:
            self._models[world] = DoublyRobust(
                self._columns[self._outcome], propensity, self._split
            )
        return self._models[world].influence(levels, chosen, self._chance_of_choice(world))

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self._columns, self._outcome, self._seed, self._split)

    def _chance_of_choice(self, world: World) -> np.ndarray | None:
        """That of being in the subgroup, given the covariates, if its treatments have a say."""
        names, count = self._subgroup.names, len(self._chosen)
        if not (treatments := names.intersection(world.held)):
            return None
        had = np.column_stack([self._columns[name].values for name in world.held])
        settings = np.unique(had[self._subgroup.rows(self._columns, count, treatments)], axis=0)
        chances = [
            self._propensities[world].chance(
                {n: np.full(count, v) for n, v in zip(world.held, setting, strict=True)}
            )
            for setting in settings
        ]
        return np.asarray(
            sum(chances) * self._subgroup.rows(self._columns, count, names - treatments)
        )

    def _check_support(self, world: World, levels: Values) -> bool:
        """Give the one warning that says most, if any."""
        columns, rows = self._columns, np.flatnonzero(self._chosen)
        levels = {name: own[rows] for name, own in levels.items()}
        constants = {name: own[0] for name, own in levels.items() if not np.ptp(own)}
        for name, own in levels.items():
            is_few = levels_of(columns[name]) is not None
            for value in np.unique(own) if is_few else np.quantile(own, [0.05, 0.95]):
                if warn_if_outside(columns[name], value):
                    return True
        for name in world.held:
            parents = [columns[p] for p in sorted(self._diagram.parents[name]) if p in columns]
            if warn_if_determined(columns[name], parents):
                return True
        for name, value in constants.items():
            groups = (columns[covariate] for covariate in world.untouched)
            if any(
                warn_if_absent_from_a_group(columns[name], value, g, self._chosen) for g in groups
            ):
                return True
        if len(constants) > 1 and warn_if_jointly_outside(
            [columns[name] for name in constants], [*constants.values()]
        ):
            return True
        return warn_if_no_overlap(self._propensities[world], levels, rows)
