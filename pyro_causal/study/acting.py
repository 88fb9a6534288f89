"""Setting those actions of a scope whose contexts have been seen."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_mapping, listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Stage
from pyro_causal.policies.rules import Rows
from pyro_causal.problem.formulas import computed
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, plain
from pyro_causal.study.reading import read_context

if TYPE_CHECKING:
    import pandas as pd

Chooser = Callable[[Stage, Mapping[str, Value]], dict[str, Value]]


def in_full(values: Mapping[str, Any], aliases: Mapping[str, str], argument: str) -> dict[str, Any]:
    """`values` by their variables' full names. Only a dynamic study's have `aliases`."""
    found = {}
    for spelling, value in values.items():
        if (name := aliases.get(spelling, spelling)) in found:
            raise CausalError(f"{name!r} is given twice in {argument}; remove one.")
        found[name] = value
    return found


def with_formulas(seen: object, settled: Mapping[str, Value], problem: Problem) -> object:
    """`seen`, and those contexts that have a formula and follow from it."""
    formulas = formulas_of(problem)
    if seen is None or formulas.keys().isdisjoint(problem.contexts):
        return seen
    given, read = as_mapping(seen, "seen", "C"), {n for f in formulas.values() for n in f.names}
    known = {name: plain(name, given[name]) for name in given if name in read or name in formulas}
    return {**given, **computed(formulas, {**settled, **known})}


def act(
    stages: Sequence[Stage],
    seen: object,
    settled: Mapping[str, Value],
    kinds: Mapping[str, str],
    aliases: Mapping[str, str],
    choose: Chooser,
) -> tuple[dict[str, Value], dict[str, Value]]:
    """The actions that `seen` allows, and `settled` with them and their contexts added.

    What is already `settled` stays. `choose` gets a stage's own inputs and nothing else.
    """
    example = next((name for stage in stages for name in stage.contexts), "C")
    reported = in_full(as_mapping({} if seen is None else seen, "seen", example), aliases, "seen")
    values = dict(settled)
    actions: dict[str, Value] = {}
    for stage in stages:
        given = [name in reported or name in actions for name in stage.contexts]
        # A call may also bring just the contexts that the earlier ones lacked.
        if not all(given) and not (any(given) and {*stage.contexts} <= {*reported, *values}):
            continue
        if not all(name in values for name in stage.actions):
            for name in stage.contexts:
                if name not in values:
                    values[name] = read_context(name, reported[name], kinds)
            values = choose(stage, {name: values[name] for name in stage.inputs}) | values
        actions |= {name: values[name] for name in stage.actions}
    if stages and not actions:
        raise _nothing_ready(stages, reported)
    return actions, values


def act_on_frame(
    stages: Sequence[Stage],
    seen: "pd.DataFrame",
    kinds: Mapping[str, str],
    aliases: Mapping[str, str],
    choose: Callable[[Stage, Rows], list[dict[str, Value]]],
) -> "pd.DataFrame":
    """As `act` for each row, but a stage chooses for all rows at once."""
    import pandas as pd

    seen = seen.rename(columns=aliases) if aliases else seen
    rows: list[dict[str, Value]] = [{} for _ in seen.index]
    known: set[str] = set()
    actions: list[str] = []
    for stage in stages:
        if not known.union(seen.columns) >= {*stage.contexts}:
            continue
        for name in (name for name in stage.contexts if name not in known):
            for row, value in zip(rows, _read_column(seen, name, kinds), strict=True):
                row[name] = value
        for row, chosen in zip(rows, choose(stage, rows), strict=True):
            row |= chosen
        known |= {*stage.contexts, *stage.actions}
        actions += stage.actions
    if stages and not actions:
        raise _nothing_ready(stages, list(seen.columns))
    return pd.DataFrame({name: [row[name] for row in rows] for name in actions}, seen.index)


def _read_column(seen: "pd.DataFrame", name: str, kinds: Mapping[str, str]) -> list[Value]:
    if list(seen.columns).count(name) > 1:
        raise CausalError(f"There are several columns named {name!r}; keep one.")
    values: list[Value] = []
    try:
        for cell in seen[name].tolist():
            values.append(read_context(name, cell, kinds))
    except CausalError as error:
        raise CausalError(f"Row {seen.index[len(values)]}: {error}") from None
    return values


def _nothing_ready(stages: Sequence[Stage], reported: Collection[str]) -> CausalError:
    needs = "; ".join(
        f"{listing(stage.actions)} still "
        f"{'needs' if len(stage.actions) == 1 else 'need'} "
        f"{listing(name for name in stage.contexts if name not in reported)}"
        for stage in stages
    )
    return CausalError(
        f"No action can be chosen, because a context is missing: {needs}. Measure it and pass it "
        f"to act, or pass nan if it cannot be had. (Given: {listing(reported)}.)"
    )
