"""Reading observed trajectories, and finding those that bear on a step."""

from collections.abc import Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any

from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.problem.domains import text_choices
from pyro_causal.problem.dynamic import DynamicProblem, slice_of, split, timed, whole_of
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value
from pyro_causal.study.observations import checked_columns
from pyro_causal.tables import TableSource, read_table
from pyro_causal.tables.times import in_seconds

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, Sequence[Value]]


def read_trajectories(source: TableSource, problem: DynamicProblem) -> dict[str, list[Value]]:
    """A column for each variable of the steps that were observed, and a row a trajectory."""
    nodes, diagram = problem.graph.nodes, diagram_of(problem.graph)
    text = [name for name in nodes if split(name)[0] in text_choices(problem.actions)]
    if isinstance(source, Mapping):
        source = _by_step(source, nodes)
    table = read_table(source, nodes, text=text)
    filled = {name for name in table.columns if table[name].notna().any()}
    columns: dict[str, list[Value]] = {}
    for number in range(-1, problem.steps):
        present = slice_of(problem, number)
        if present.isdisjoint(filled):
            continue
        outcomes = [timed(name, number) for name in (problem.target, *problem.constraints)]
        needed = present & diagram.ancestors(outcomes) if number >= 0 else frozenset()
        names = [name for name in nodes if name in present and name in needed | filled]
        for name in names:
            _require_whole(table, name, number, name in filled)
        try:
            columns |= checked_columns(table, names, whole_of(problem, max(number, 0)))
        except CausalError as error:
            raise CausalError(f"At step {number}: {error}") from None
    if not any(timed(problem.target, number) in columns for number in range(problem.steps)):
        raise CausalError(
            f"The observations hold no step of {problem.target!r}. Give a row for each trajectory, "
            f"with columns named like {timed(problem.target, 0)!r}."
        )
    return columns


def bearing_on(
    trajectories: Columns, problem: Problem, number: int, borrow: bool
) -> dict[str, Sequence[Value]]:
    """The columns for step `number`. If it has none, it may `borrow` the nearest step's."""
    target = split(problem.target)[0]
    observed = [step for name in trajectories for bare, step in [split(name)] if bare == target]
    usable = [step for step in observed if step is not None and (borrow or step == number)]
    if not usable:
        return {}
    # An earlier step is preferred, and the first least, since it has no past.
    source = min(
        usable, key=lambda step: (step != number, step == 0, step > number, abs(step - number))
    )
    found = {}
    for name in problem.graph.nodes:
        bare, step = split(name)
        if (
            column := name if step is None else timed(bare, step + source - number)
        ) in trajectories:
            found[name] = trajectories[column]
    return found


def _by_step(source: Mapping[str, Any], nodes: Sequence[str]) -> dict[str, Any]:
    """Spread any bare name's list of trajectories over a column a step."""
    bare_names, columns = {split(name)[0] for name in nodes} - {*nodes}, {}
    for name, given in source.items():
        given = in_seconds(name, given)
        rows = given.tolist() if hasattr(given, "tolist") else given
        if name not in bare_names:
            columns[name] = rows
            continue
        if not isinstance(rows, Sequence) or not all(isinstance(row, Sized) for row in rows):
            raise CausalError(
                f"The observations of {name!r} must be a list of trajectories, each with a value "
                f"for each step; or give columns named {timed(name, 0)!r} and so on."
            )
        length = max(map(len, rows), default=0)
        if length and timed(name, length - 1) not in nodes:
            raise CausalError(
                f"The trajectories of {name!r} reach step {length - 1}, which the system lacks. "
                "Give a row for each trajectory, not for each step, and cut off later steps."
            )
        for step in range(length):
            columns[timed(name, step)] = [row[step] if step < len(row) else None for row in rows]
    counts = {n: len(c) for n, c in columns.items() if n in nodes and isinstance(c, Sized)}
    # Short columns are padded, so that they are reported like any other gap.
    most = max(counts.values(), default=0)
    return columns | {n: [*columns[n], *[None] * (most - count)] for n, count in counts.items()}


def _require_whole(table: "pd.DataFrame", name: str, number: int, is_filled: bool) -> None:
    bare, where = split(name)[0], f"step {number}" if number >= 0 else "the start"
    if not is_filled:
        raise CausalError(
            f"The observations of {where} lack {bare!r}: the column {name!r} is missing or empty. "
            "Add it, or leave that whole step out."
        )
    if (gaps := table[name].isna()).any():
        raise CausalError(
            f"The trajectories are ragged: at {where}, {bare!r} is missing from {gaps.sum():,} of "
            f"{len(table):,}, first in row {table.index[gaps][0]} of the column {name!r}. Fill "
            "them in, or leave out those trajectories or that whole step."
        )
