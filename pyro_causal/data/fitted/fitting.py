"""Learning an SCM's mechanisms from a table of observations."""

from collections.abc import Mapping

import numpy as np
import torch

from pyro_causal.checks import as_seed, listing, require_known
from pyro_causal.data.fitted.model import FittedModel, learn
from pyro_causal.data.fitted.scm import LearnedSCM
from pyro_causal.data.mechanisms.variable import Variable, coordinates, has_few_values
from pyro_causal.data.table import MOST_CATEGORIES, Column, read_columns
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.layout import Layout
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.tables import TableSource

_KINDS = ("auto", "linear", "gp")
_FEWEST_ROWS = 10
# A variance is estimated from the rows that the slopes leave over.
_SPARE_ROWS = 5


def fit_scm(
    graph: CausalGraph,
    data: TableSource,
    seed: int | None = None,
    *,
    mechanisms: str | Mapping[str, str] = "auto",
) -> LearnedSCM:
    """An SCM with the given graph, whose mechanisms are learned from `data`.

    The errors of its estimates include the uncertainty of the fit. With hidden confounders it
    answers what the data identify, and otherwise raises or warns.

    Args:
        graph: The causes of each variable, and the confounded pairs.
        data: A DataFrame, a mapping of columns, or the path of a CSV, TSV or xlsx file, with a
            column for each variable. Text and few-valued columns are categorical.
        seed: Makes the fit repeatable.
        mechanisms: "linear", "gp", or "auto" to let the data choose; for a categorical variable
            this is the form of its log odds. A mapping gives a choice for some variables, and
            may also mark one as "categorical".

    Example:
        >>> import numpy as np, pandas as pd
        >>> z, e, f = np.random.default_rng(0).normal(size=(3, 2000))
        >>> data = pd.DataFrame({"Z": z, "X": z + e, "Y": 2 * (z + e) + 3 * z + 0.1 * f})
        >>> scm = fit_scm(CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y")]), data, seed=0)
        >>> round(float(scm.parameters.draws["Y.slope.X"].mean()), 1)
        2.0
    """
    layout = Layout(diagram_of(graph))
    if not graph.nodes:
        raise CausalError("The graph has no variables; give it the edges between your columns.")
    kinds = _read_kinds(mechanisms, graph.nodes)
    rng = np.random.default_rng(as_seed(seed))
    most_inputs = max(len(factor.inputs) for factor in layout.factors.values())
    columns = read_columns(data, graph.nodes, max(_FEWEST_ROWS, most_inputs + _SPARE_ROWS))
    variables = {name: _as_variable(column, kinds[name]) for name, column in columns.items()}
    values, fitted = {name: torch.from_numpy(c.values) for name, c in columns.items()}, {}
    for name, factor in layout.factors.items():
        inputs = [variables[n] for n in sorted(factor.inputs) if np.ptp(columns[n].values)]
        x = coordinates(inputs, values).expand(len(values[name]), -1).contiguous().numpy()
        rows = Dataset.of_units(x, columns[name].values)
        fitted[name] = learn(variables[name], inputs, rows, kinds[name], rng)
    return LearnedSCM(FittedModel(layout, fitted), graph)


def _read_kinds(mechanisms: object, names: tuple[str, ...]) -> dict[str, str]:
    if isinstance(mechanisms, str):
        require_known(mechanisms, _KINDS, "mechanism")
        return dict.fromkeys(names, mechanisms)
    if not isinstance(mechanisms, Mapping):
        raise CausalError(
            f"mechanisms must be one of {listing(_KINDS)}, or map variables to those, as in "
            f"{{'Y': 'gp'}}; got {mechanisms!r}."
        )
    for name, kind in mechanisms.items():
        require_known(name, names, "variable")
        require_known(kind, (*_KINDS, "categorical"), f"mechanism for {name!r}:")
    return {name: mechanisms.get(name, "auto") for name in names}


def _as_variable(column: Column, kind: str) -> Variable:
    levels = torch.from_numpy(np.unique(column.values))
    is_discrete = kind == "categorical" or column.labels or has_few_values(column.values)
    if is_discrete and len(levels) > MOST_CATEGORIES:
        raise CausalError(
            f"The column {column.name!r} has {len(levels):,} different values, and the limit for "
            f"a categorical mechanism is {MOST_CATEGORIES}. Merge some, or use 'auto'."
        )
    encoder = Encoder(column.labels) if column.labels else Encoder.of_numbers(column.values)
    return Variable(column, encoder, levels if is_discrete else None)
