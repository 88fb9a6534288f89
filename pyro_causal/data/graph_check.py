"""Testing a graph against a table."""

import numpy as np
import pandas as pd

from pyro_causal.checking.dependence import MOST_GIVEN
from pyro_causal.checking.findings import (
    FALSE_ALARMS,
    MOST_FINDINGS,
    MOST_OBSERVATIONS,
    MOST_VARIABLES,
    examined,
    findings_of,
    frame_of,
)
from pyro_causal.checking.sample import FEWEST_ROWS, shuffled
from pyro_causal.checks import listing
from pyro_causal.data.table import empty_cells, read_columns
from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.problem.values import Value
from pyro_causal.tables import TableSource, read_table


def check_graph(graph: CausalGraph, data: TableSource) -> pd.DataFrame:
    """Where a table of observations contradicts the independences that `graph` implies.

    A right graph has a finding for at most about 5% of tables. An empty result does not prove the
    graph: a weak link may be missed, and some graphs imply nothing that a table could contradict.

    Args:
        graph: The causal graph. A variable that has no column counts as hidden, with a warning.
        data: A DataFrame, a mapping of columns or a file. Its rows must be independent units, and
            may hold labels and gaps.

    Returns:
        A row for each finding, the worst first: its `variables`, the `finding` in words, its `p`,
        which allows for the number of tests, and the `remedy`.

    Example:
        >>> x, first, second = np.random.default_rng(0).normal(size=(3, 200))
        >>> data = {"X": x, "M": x + first, "Y": x**2 + first + second}
        >>> check_graph(CausalGraph([("X", "M"), ("M", "Y")]), data)["variables"].tolist()
        [('X', 'Y')]
    """
    nodes = list(diagram_of(graph).parents)
    table = read_table(data, nodes)
    if len(table.columns) < min(2, len(nodes)) or len(table) < FEWEST_ROWS:
        # This says what is missing, and names the heading that may have been meant.
        read_columns(table, nodes, FEWEST_ROWS)
    if len(table.columns) > MOST_VARIABLES:
        raise CausalError(
            f"The graph and the data share {len(table.columns):,} variables, and the limit is "
            f"{MOST_VARIABLES}. Check a part at a time, with graph.project(names)."
        )
    rows = shuffled(len(table))[:MOST_OBSERVATIONS]
    columns = {name: _with_gaps(table, name, rows) for name in table.columns}
    if hidden := [name for name in nodes if not columns.get(name)]:
        warn(
            f"The data have no column for {listing(hidden)}, or one with fewer than {FEWEST_ROWS} "
            "values. Such a variable counts as hidden; if it was measured, check the heading."
        )
    examination = examined(graph, {name: column for name, column in columns.items() if column})
    if examination.skipped:
        warn(
            f"Some of what the graph implies for {listing(sorted(examination.skipped))} was not "
            f"tested. There are too few rows or values, more than {MOST_GIVEN} variables to hold "
            "fixed, or too many tests. Add rows, or check a part with graph.project(names)."
        )
    elif not examination.p:
        warn("The graph implies nothing that these data could contradict, so nothing was tested.")
    return frame_of(findings_of(examination, FALSE_ALARMS, MOST_FINDINGS))


def _with_gaps(table: pd.DataFrame, name: str, rows: np.ndarray) -> list[Value]:
    """These rows of a column, all of which is checked. It is empty if too few are filled."""
    is_filled = ~empty_cells(table[name])
    if is_filled[rows].sum() < FEWEST_ROWS:
        return []
    column = read_columns(table[[name]][is_filled], [name], FEWEST_ROWS)[name]
    values = np.full(len(table), None, dtype=object)
    labels = np.array(column.labels or (), dtype=object)
    values[is_filled] = labels[column.values.astype(int)] if column.labels else column.values
    return list(values[rows])
