"""Reading observations, and checking them against a problem."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.domains import Categorical, text_choices
from pyro_causal.problem.formulas import computed
from pyro_causal.problem.problem import Problem, causes_in, formulas_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.study.spellings import choice_spelt
from pyro_causal.tables import TableSource, read_table

if TYPE_CHECKING:
    import pandas as pd

FEWEST_ROWS = 3


def read_observations(source: TableSource, problem: Problem) -> dict[str, list[Value]]:
    """The outcomes, their causes, any context that has a column, and the rest where readable."""
    needed = causes_in(problem)
    names = [name for name in problem.graph.nodes if name in needed or name in problem.contexts]
    table = read_table(source, problem.graph.nodes, text=text_choices(problem.actions))
    for name, domain in problem.actions.items():
        if isinstance(domain, Categorical) and name in table.columns:
            labels = [label for label in table[name].tolist() if isinstance(label, str)]
            # Otherwise "Late" beside "late" would be one more category.
            respelt = {label: choice_spelt(label, domain) for label in dict.fromkeys(labels)}
            if any(label != choice for label, choice in respelt.items()):
                table[name] = [
                    respelt[c] if isinstance(c, str) else c for c in table[name].tolist()
                ]
    formulas = {n: f for n, f in formulas_of(problem).items() if n in names and n not in table}
    present = [n for n in names if n not in formulas and (n in needed or n in table.columns)]
    if len(table) < FEWEST_ROWS or any(list(table.columns).count(n) != 1 for n in present):
        return checked_columns(table, present, problem)
    columns = {name: _with_gaps(table, name, problem) for name in present}
    # A variable that the graph takes for idle may show that the graph is wrong.
    for name in problem.graph.nodes:
        if name not in names and name not in problem.formulas and [*table].count(name) == 1:
            with suppress(CausalError):
                columns[name] = _with_gaps(table, name, problem)
    if formulas:
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        results = [computed(formulas, row) for row in rows]
        for name in results[0]:
            columns[name] = [row[name] if is_usable(row[name]) else None for row in results]
            if columns[name].count(None) > len(results) - FEWEST_ROWS:
                raise CausalError(
                    f"{formulas[name].role} gives a finite number in fewer than {FEWEST_ROWS} of "
                    "the observations. Check it, and the columns that it reads."
                )
    return columns


def _with_gaps(table: "pd.DataFrame", name: str, problem: Problem) -> list[Value]:
    from pyro_causal.data.table import empty_cells

    is_filled = ~empty_cells(table[name])
    if is_filled.sum() < FEWEST_ROWS:
        raise CausalError(
            f"The observations do not match the problem. The column {name!r} has missing values "
            f"in {len(table) - is_filled.sum():,} of {len(table):,} rows, and needs at least "
            f"{FEWEST_ROWS} that are filled. Fill it in, or treat the variable as hidden."
        )
    values = iter(checked_columns(table[[name]][is_filled], [name], problem)[name])
    return [next(values) if filled else None for filled in is_filled]


def checked_columns(
    table: "pd.DataFrame", names: Collection[str], problem: Problem
) -> dict[str, list[Value]]:
    """Plain values, each column of the kind that `problem` gives its variable."""
    from pyro_causal.data.table import read_columns

    choices = text_choices(problem.actions)
    is_simulated = not isinstance(problem.system, CausalGraph)
    # A model holds text as positions, and so do the tables that are sampled from it.
    positions = {**choices, **getattr(problem.system, "labels", {})} if is_simulated else {}
    found = {}
    try:
        as_choices = {n: table[n].map(_spelling(choices[n])) for n in choices if n in table.columns}
        complete = [n for n, column in as_choices.items() if n in names and column.notna().all()]
        others = read_columns(table, [n for n in names if n not in complete], FEWEST_ROWS)
        for name in names:
            if name in complete:
                found[name] = [choices[name][int(position)] for position in as_choices[name]]
                continue
            values, labels = others[name].values, others[name].labels or positions.get(name, ())
            is_text = bool(labels) and {*values} <= {*range(len(labels))}
            found[name] = [labels[int(v)] for v in values] if is_text else values.tolist()
            if others[name].is_nominal and not is_simulated and not _is_number(name, problem):
                found[name] = [str(cell) for cell in others[name].cells()]
            _require_kind(name, found[name], problem)
    except CausalError as error:
        raise CausalError(f"The observations do not match the problem. {error}") from None
    return found


def _is_number(name: str, problem: Problem) -> bool:
    read = (each for formula in formulas_of(problem).values() for each in formula.names)
    return name in (problem.target, *problem.actions, *problem.constraints, *read)


def _spelling(choices: Sequence[Value]) -> dict[object, int]:
    spelt: dict[object, int] = {str(choice): index for index, choice in enumerate(choices)}
    return {choice: index for index, choice in enumerate(choices)} | spelt


def _require_kind(name: str, values: Sequence[Value], problem: Problem) -> None:
    domain, is_text = problem.actions.get(name), isinstance(values[0], str)
    if name in text_choices(problem.actions) and isinstance(domain, Categorical):
        if {*values}.isdisjoint(domain.choices):
            raise CausalError(
                f"The column {name!r} holds {listing(dict.fromkeys(values))}, but none of its "
                f"choices ({listing(domain.choices)}). Write them alike in both places."
            )
    elif is_text and (domain is not None or name in (problem.target, *problem.constraints)):
        raise CausalError(
            f"The column {name!r} holds text, such as {values[0]!r}, but the problem needs it as "
            "numbers. Convert the column."
        )
