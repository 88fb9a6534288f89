"""Learning an SCM's mechanisms from a table of observations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from pyro_causal.checks import as_seed, listing, require_known
from pyro_causal.data.estimation.features import is_pooled
from pyro_causal.data.estimation.regression import one_thread
from pyro_causal.data.fitted.independence import Pairs, dependent_roots, missing_links
from pyro_causal.data.fitted.model import FittedModel, learn
from pyro_causal.data.fitted.scm import LearnedSCM
from pyro_causal.data.mechanisms.variable import Variable, coordinates, has_few_values
from pyro_causal.data.table import MOST_CATEGORIES, Column, gap_counts, read_columns
from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING
from pyro_causal.graph.layout import Layout
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.tables import TableSource
from pyro_causal.wording import and_list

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
    answers what the data identify, and otherwise raises or warns. It warns of gaps, and where the
    table contradicts the graph. Variables without causes keep their joint distribution.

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
    diagram = diagram_of(graph)
    if not graph.nodes:
        raise CausalError("The graph has no variables; give it the edges between your columns.")
    kinds = _read_kinds(mechanisms, graph.nodes)
    rng = np.random.default_rng(as_seed(seed))
    most_inputs = max(len(factor.inputs) for factor in Layout(diagram).factors.values())
    fewest_rows = max(_FEWEST_ROWS, most_inputs + _SPARE_ROWS)
    columns = read_columns(data, graph.nodes, fewest_rows, allows_gaps=True)
    if counts := gap_counts(columns.values()):
        warn(
            f"{counts} Each mechanism learns from the rows that have its variable and its inputs. "
            "That is sound if the gaps fall at random, or depend only on those inputs."
        )
    with one_thread():
        graph, layout = _checked_against(graph, columns)
    variables = {name: _as_variable(columns, name, kinds[name], layout) for name in columns}
    fitted = {}
    for name, factor in layout.factors.items():
        names = [n for n in sorted(factor.inputs) if len(columns[n].levels) > 1]
        is_whole = ~np.any([columns[n].gaps for n in (name, *names)], axis=0)
        if is_whole.sum() < (needed := max(_FEWEST_ROWS, len(names) + _SPARE_ROWS)):
            raise CausalError(
                f"Too few rows: {is_whole.sum()} have no missing values in "
                f"{listing([name, *names])}, and the mechanism of {name!r} needs {needed}. Fill "
                "in some gaps."
            )
        inputs = [replace(variables[n], column=columns[n][is_whole]) for n in names]
        values = {each.name: torch.from_numpy(each.column.values) for each in inputs}
        x = coordinates(inputs, values).expand(is_whole.sum(), -1).contiguous().numpy()
        rows = Dataset.of_units(x, columns[name].values[is_whole])
        fitted[name] = learn(variables[name], inputs, rows, kinds[name], rng)
    return LearnedSCM(FittedModel(layout, fitted), graph)


def _checked_against(
    graph: CausalGraph, columns: Mapping[str, Column]
) -> tuple[CausalGraph, Layout]:
    """The graph with its dependent roots confounded, so that they keep their joint distribution."""
    links, first = dependent_roots(diagram_of(graph), columns), NOTHING
    if labelled := sorted({name for pair in links for name in pair if columns[name].is_label}):
        # A variable with many labels is easier to read than to predict.
        first = frozenset([max(labelled, key=lambda name: len(columns[name].levels))])
    stray = {p: r for p, r in links.items() if any(is_pooled(columns[n]) for n in {*p} - first)}
    if links := {pair: strength for pair, strength in links.items() if pair not in stray}:
        graph = CausalGraph(graph.edges, [*graph.confounded, *links], graph.nodes)
        warn(
            f"The table contradicts the graph, by which these are independent: {_pairs(links)}. "
            "The model keeps their joint distribution, as if they had a hidden common cause, and "
            "its graph says so. If one causes the other, add that edge; otherwise list them as "
            "confounded."
        )
    layout = Layout(diagram_of(graph), first)
    if stray := stray | missing_links(layout, columns):
        warn(
            f"The table contradicts the graph, which does not explain why these vary together: "
            f"{_pairs(stray)}. The model leaves that out, so answers about them can be wrong. Add "
            "an edge or a hidden common cause between them."
        )
    return graph, layout


def _pairs(pairs: Pairs) -> str:
    return and_list((f"{a!r} with {b!r} (by {size:.2f})" for (a, b), size in pairs.items()), 3)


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


def _as_variable(columns: Mapping[str, Column], name: str, kind: str, layout: Layout) -> Variable:
    column = columns[name]
    numbers, levels = column.values[~column.gaps], torch.from_numpy(column.levels)
    is_discrete = kind == "categorical" or column.is_label or has_few_values(numbers)
    if is_discrete and len(levels) > MOST_CATEGORIES and not column.is_label:
        raise CausalError(
            f"The column {name!r} has {len(levels):,} different values, and the limit for "
            f"a categorical mechanism is {MOST_CATEGORIES}. Merge some, or use 'auto'."
        )
    encoder = Encoder() if column.labels else Encoder.of_numbers(numbers)
    if column.is_label:
        encoder = replace(encoder, labels=column.labels or tuple(column.levels.tolist()))
    if not is_pooled(column):
        return Variable(column, encoder, levels if is_discrete else None)
    readers = {n: f.inputs for n, f in layout.factors.items() if name in f.inputs}
    others = [columns[n] for n in sorted(NOTHING.union(readers, *readers.values()) - {name})]
    return Variable(column, encoder, levels, torch.from_numpy(_label_means(column, others)))


def _label_means(column: Column, others: Sequence[Column]) -> np.ndarray:
    """Each label's standardised means of `others`. Adjusting for them is as for the label."""
    table = pd.DataFrame({"": np.zeros(len(column.values))})
    for each in (each for each in others if not is_pooled(each)):
        for level in each.levels[1:] if each.is_label else [None]:
            values = (
                each.values if level is None else np.where(each.gaps, np.nan, each.values == level)
            )
            table[f"{each.name} {level}"] = values
    means = table.groupby(column.values).mean().iloc[:, int(len(table.columns) > 1) :]
    return np.array(((means - means.mean()) / means.std()).fillna(0.0))
