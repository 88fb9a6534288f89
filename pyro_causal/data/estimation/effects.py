"""Estimating an identified effect from a table of observations."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
import torch
from threadpoolctl import ThreadpoolController

from pyro_causal.checks import as_seed, is_finite_number, listing, require_known
from pyro_causal.data.estimation.worlds import Simulation
from pyro_causal.data.support import (
    warn_if_absent_from_a_group,
    warn_if_determined,
    warn_if_jointly_outside,
    warn_if_outside,
)
from pyro_causal.data.table import Column, as_frame, read_columns
from pyro_causal.errors import CausalError, NotIdentifiable
from pyro_causal.estimate import Estimate
from pyro_causal.graph.adjustment import read_query
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.derivation import World, derive
from pyro_causal.graph.diagram import Diagram, Names
from pyro_causal.tables import TableSource
from pyro_causal.tables.labels import label_spelt
from pyro_causal.tables.times import in_seconds

_FEWEST_ROWS = 20
_ROWS_FOR_EACH_SLOPE = 3
_ROWS_FOR_EACH_OPTIONAL_SLOPE = 20

_THREADS = ThreadpoolController()


def estimate_effect(
    graph: CausalGraph,
    data: TableSource,
    outcome: str,
    do: Mapping[str, Any],
    seed: int | None = None,
) -> Estimate:
    """E[outcome | do] from observations, for any effect that `graph` identifies.

    Warns if the question lies outside the data, or if its parents determine a treatment.

    Args:
        data: A DataFrame, a mapping of columns, or the path of a CSV, TSV or xlsx file, with a row
            for each independent unit. Only the columns of one formula are required.
        do: A number for each treatment, or a label if its column holds text.
        seed: Fixes the simulation that an effect needs if adjustment does not identify it.

    Raises:
        NotIdentifiable: If no data could determine the effect.

    Example:
        >>> import numpy as np
        >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
        >>> data = pd.DataFrame({"Z": z, "X": z + u, "Y": 2 * (z + u) + z + v})
        >>> graph = CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y")])
        >>> round(estimate_effect(graph, data, "Y", do={"X": 1.0}).mean, 1)
        2.0
    """
    diagram, seed = diagram_of(graph), as_seed(seed)
    require_known(outcome, diagram.parents, "outcome")
    if not isinstance(do, Mapping):
        raise CausalError(f"do must map each treatment to a value, as in {{'X': 1}}; got {do!r}.")
    treatments, outcomes = read_query(graph, do, outcome)
    labelled = {name: () for name in do if isinstance(do[name], str)}
    frame = as_frame(data, graph.nodes, text=labelled, numbers={outcome, *do} - {*labelled})
    world, columns = _plan(diagram, frame, treatments, outcomes)
    if labels := columns[outcome].labels:
        raise CausalError(
            f"The outcome {outcome!r} holds text, which has no mean. For the chance of one label, "
            f"replace the column by data[{outcome!r}] == {labels[0]!r}."
        )
    values = {name: _number(columns[name], do[name]) for name in do if name in columns}
    # The matrices are small, so threads only get in each other's way.
    with _THREADS.limit(limits=1), torch.inference_mode(False), torch.enable_grad():
        _check_support(diagram, world, columns, values)
        needed = {name: columns[name] for name in sorted(world.variables)}
        mean, stderr = Simulation(needed, outcome, seed).mean_and_stderr(world, values)
    return Estimate(mean, stderr, name=outcome)


def _plan(
    diagram: Diagram, data: pd.DataFrame, treatments: Names, outcomes: Names
) -> tuple[World, dict[str, Column]]:
    """A recipe that uses only sound columns, and those columns."""
    shortest = derive(diagram, treatments, outcomes)
    columns = read_columns(data, sorted({*outcomes, *shortest.held}), _FEWEST_ROWS)
    for name in diagram.ancestors(treatments | outcomes) - columns.keys():
        with suppress(CausalError):
            columns |= read_columns(data, [name], _FEWEST_ROWS)
    measured = diagram.project(columns.keys() | treatments)
    try:
        world = derive(measured, treatments, outcomes, precise=True)
        if len(data) < _ROWS_FOR_EACH_OPTIONAL_SLOPE * _slopes(world, columns):
            world = derive(measured, treatments, outcomes)
    except NotIdentifiable:
        world = shortest
    # This raises for a faulty column that no formula can do without.
    fewest_rows = _ROWS_FOR_EACH_SLOPE * _slopes(world, columns)
    return world, columns | read_columns(data, sorted(world.variables), fewest_rows)


def _slopes(world: World, columns: Mapping[str, Column]) -> int:
    return sum(len(columns[n].labels or [n]) for n in world.variables if n in columns)


def _number(column: Column, value: Any) -> float:
    """A treatment's value as its column stores it."""
    value = in_seconds(column.name, value)
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if column.labels:
        label = label_spelt(value.strip(), column.labels) if isinstance(value, str) else None
        if label is None:
            raise CausalError(
                f"do sets {column.name!r} to {value!r}, a label that is not in its column. "
                f"Choose from: {listing(column.labels)}."
            )
        return float(column.labels.index(label))
    if not is_finite_number(value):
        raise CausalError(
            f"do sets {column.name!r} to {value!r}, but its column holds numbers. Give a finite "
            "number; for a policy or a distribution, query the model from fit_scm."
        )
    return float(value)


def _check_support(
    diagram: Diagram, world: World, columns: Mapping[str, Column], values: Mapping[str, float]
) -> None:
    parents = diagram.project(columns.keys()).parents
    warned = False
    for name in world.held:
        column, value = columns[name], values[name]
        warned |= warn_if_outside(column, value)
        warned |= warn_if_determined(column, [columns[p] for p in sorted(parents[name])])
        for covariate in world.untouched:
            warned = warned or warn_if_absent_from_a_group(column, value, columns[covariate])
    if len(world.held) > 1 and not warned:
        warn_if_jointly_outside([columns[n] for n in world.held], [values[n] for n in world.held])
