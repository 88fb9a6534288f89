"""Past trials from a table, such as one that a study has exported."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyro_causal.checks import as_count, listing, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.files.text import located
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.domains import Categorical, Domain, Integer, text_choices
from pyro_causal.problem.formulas import computed, sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, plain
from pyro_causal.study import outcomes
from pyro_causal.study.frames import OWN_COLUMNS, error_headings
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.reading import Reader
from pyro_causal.study.repeats import check_for_repeats
from pyro_causal.study.spellings import choice_spelt, read_scope, vector_spelt
from pyro_causal.tables import TableSource, read_table

MOST_ROWS = 100_000


@dataclass(frozen=True)
class Row:
    """One trial of a table. `number` is what the table calls it, if anything."""

    place: str
    number: Value
    scope: Scope
    has_failed: bool
    values: Mapping[str, Value]
    samples: int
    errors: Mapping[str, object]


def read_rows(
    source: TableSource,
    scope: object,
    ledger: Ledger,
    variables: Mapping[str, str],
    has_steps: bool = False,
) -> list[Row]:
    """`variables` maps headings to variables. With `has_steps`, other steps' rows are left out."""
    problem, kinds = ledger.problem, ledger.reader.kinds
    own = [n for n in (*OWN_COLUMNS, "samples", *["step"] * has_steps) if n not in variables]
    labels = {*text_choices(problem.actions), *(n for n, kind in kinds.items() if kind == "text")}
    numeric = {problem.target, *problem.constraints, *problem.actions} - labels
    of_errors = error_headings(variables)
    table = read_table(
        source,
        [*own, *variables, *of_errors],
        text=["scope", "state", *(h for h, name in variables.items() if name in labels)],
        numbers=[heading for heading, name in variables.items() if name in numeric] + [*of_errors],
        unitless=own,
    )
    place = table.attrs["read_from"] or "The table"
    with located(place):
        _require_shape(table, problem, variables, has_scope=scope is not None)
    spellings = {**variables, **{name: name for name in problem.graph.nodes}}
    rows, left_out, scopes = [], [], dict[str, Scope]()
    for label, cells in _filled_cells(table):
        with located(where := f"{place}, row {label}"):
            values = _values(cells, variables, problem.actions, kinds)
            values |= computed(formulas_of(problem), values)
            state = str(cells.get("state", "complete")).strip().lower()
            require_known(state, ("complete", "failed", "pending"), "state")
            is_elsewhere = "step" in own and cells.get("step", ledger.step) != ledger.step
            if is_elsewhere or (state == "pending" and problem.target not in values):
                left_out.append(label)
                continue
            given = cells.get("scope", "" if scope is None else scope)
            if isinstance(given, str) and given not in scopes:
                scopes[given] = read_scope(given, spellings)
            set_by = scopes[given] if isinstance(given, str) else outcomes.as_scope(given)
            count = _whole(cells.get("samples", 1)) if "samples" in own else 1
            samples = as_count(count, "samples")
            number = plain("number", cells.get("number"))
            errors = {n: cells[h] for h, n in of_errors.items() if h in cells and n in values}
            rows.append(Row(where, number, set_by, state == "failed", values, samples, errors))
    if left_out:
        reason = "are pending, or of another step" if has_steps else "are pending"
        warn(f"{place}: these rows {reason}, and are left out: {listing(left_out)}.")
    return rows


def records_of(rows: Sequence[Row], ledger: Ledger, scopes: Sequence[Scope]) -> list[Record]:
    """The rows as the study's next trials. `scopes` are those of its method."""
    from pyro_causal.search.scopes import require_possible

    reader = Reader(ledger.problem, dict(ledger.reader.kinds))
    contexts = frozenset().union(*map(contexts_of, scopes))
    _refuse_mixed_kinds(rows, contexts - {*reader.kinds, *ledger.problem.actions})
    records, possible = [], set(scopes)
    for number, row in enumerate(rows, len(ledger.history.records)):
        with located(row.place):
            if row.scope not in possible:
                require_possible(row.scope, ledger.problem)
                possible.add(row.scope)
            record = Record(number, row.scope, samples=row.samples)
            if row.has_failed:
                records.append(outcomes.failed(record, row.values, reader))
                continue
            needed = {*row.scope, ledger.problem.target}
            if missing := needed - row.values.keys():
                raise CausalError(
                    f"There is no value for {listing(in_order(missing))}. Fill it in, or write "
                    "'failed' in a column 'state'."
                )
            records.append(record := outcomes.added(record, row.values, reader, scopes, row.errors))
            reader.remember(record.values, contexts_of(record.scope))
    if rows:
        check_for_repeats(records, [r.number for r in rows], [r.place for r in rows], ledger)
    return records


def _refuse_mixed_kinds(rows: Sequence[Row], contexts: Iterable[str]) -> None:
    """A context takes its kind from its first value, so a slip there would blame the next row."""
    for name in in_order(contexts):
        filled = [row for row in rows if name in row.values and not row.has_failed]
        texts = [row for row in filled if isinstance(row.values[name], str)]
        others = [row for row in filled if not isinstance(row.values[name], str)]
        for strays, usual in ((texts, "a number"), (others, "text")):
            if 0 < len(strays) < len(filled) / 2:
                raise CausalError(
                    f"{strays[0].place}: The context {name!r} is {strays[0].values[name]!r}, but "
                    f"in most rows it is {usual}. Correct it; or, if all are labels, start each "
                    "number with an apostrophe."
                )


def _require_shape(
    table: Any, problem: Problem, variables: Mapping[str, str], has_scope: bool
) -> None:
    headings = listing(table.attrs["headings"])
    present = {variables.get(heading) for heading in table.columns}
    missing = sorted(sources(formulas_of(problem), problem.target) - present)
    if missing and problem.target not in present:
        raise CausalError(
            f"The column {missing[0]!r} is missing. Add it. The columns are: {headings}."
        )
    if "scope" not in table.columns and not has_scope:
        raise CausalError(
            "The column 'scope' is missing, so what was set cannot be told from what was only "
            "seen. Add it, with cells such as 'X, Z', or give one scope for all rows. The columns "
            f"are: {headings}."
        )
    if len(table) > MOST_ROWS:
        raise CausalError(
            f"There are more rows than the limit of {MOST_ROWS:,} trials. If these units were "
            "left alone, give them as observations."
        )


def _filled_cells(table: Any) -> Iterator[tuple[object, dict[str, Any]]]:
    rows = zip(table.index, table.to_dict("records"), table.isna().to_numpy(), strict=True)
    for label, cells, gaps in rows:
        yield (
            label,
            {h: cell for (h, cell), gap in zip(cells.items(), gaps, strict=True) if not gap},
        )


def _values(
    cells: Mapping[str, Any],
    variables: Mapping[str, str],
    domains: Mapping[str, Domain],
    kinds: Mapping[str, str],
) -> dict[str, Value]:
    values: dict[str, Value] = {}
    for heading in filter(variables.__contains__, cells):
        if (name := variables[heading]) in values:
            raise CausalError(f"{name!r} has a value in two columns; keep one.")
        value, domain = plain(name, cells[heading]), domains.get(name)
        if isinstance(domain, Categorical):
            value = choice_spelt(value, domain)
        elif isinstance(value, str) and kinds.get(name) != "text":
            value = vector_spelt(value) or value
        values[name] = _whole(value) if isinstance(domain, Integer) else value
    return values


def _whole(value: Any) -> Any:
    """A column with gaps holds its whole numbers as floats."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
