"""Trials from a table: past ones, an export, or a plate's sheet."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyro_causal.checks import as_count, listing
from pyro_causal.errors import CausalError
from pyro_causal.files.text import located
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.domains import Categorical, Domain, Integer, holds, text_choices
from pyro_causal.problem.formulas import computed, sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, plain
from pyro_causal.study import outcomes
from pyro_causal.study.carrying import uncaused_actions
from pyro_causal.study.frames import OWN_COLUMNS, error_headings, variables_of
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.reading import Reader
from pyro_causal.study.repeats import check_for_repeats
from pyro_causal.study.spellings import choice_spelt, read_scope, vector_spelt
from pyro_causal.tables import TableSource, read_table

MOST_ROWS = 100_000
# In place of an outcome.
_FAILED = ("failed", "fail")
_FEWEST_LIKE_NAMES = 3


@dataclass(frozen=True)
class Row:
    """One trial of a table, in its row `label`. Its `number`, `scope` and `state` may be absent."""

    place: str
    label: Any
    number: Value
    scope: Scope | None
    state: str | None
    values: Mapping[str, Value]
    samples: int
    errors: Mapping[str, object]
    has_outcome: bool

    @property
    def has_failed(self) -> bool:
        return self.state == "failed"

    @property
    def is_finished(self) -> bool:
        return self.has_outcome or self.has_failed


@dataclass(frozen=True)
class Table:
    """Rows, and `notes` to warn of.

    It has `headings`, and was searched for the columns `names`, of which `own` are no variables.
    """

    place: str
    rows: Sequence[Row]
    names: Sequence[str]
    own: Sequence[str]
    headings: Sequence[str]
    has_scopes: bool
    notes: Sequence[str]


def read_rows(
    source: TableSource, ledger: Ledger, scope: object = None, is_sheet: bool = False
) -> Table:
    """A sheet's rows go by their numbers, and not their scopes. Other steps' are left out."""
    problem, kinds, domains = ledger.problem, ledger.reader.kinds, ledger.reader.domains
    variables, target = variables_of(ledger), problem.target
    own = [
        n for n in (*OWN_COLUMNS, "samples", *["step"] * bool(ledger.aliases)) if n not in variables
    ]
    labels = {*text_choices(domains), *(n for n, kind in kinds.items() if kind == "text")}
    numeric = {target, *problem.constraints, *domains} - labels
    of_errors = error_headings(variables)
    table = read_table(
        source,
        names := [*own, *variables, *of_errors],
        text=["scope", "state", *(h for h, name in variables.items() if name in labels)],
        numbers=[heading for heading, name in variables.items() if name in numeric] + [*of_errors],
        unitless=own,
    )
    place = table.attrs["read_from"] or "The table"
    with located(place):
        _require_shape(table, problem, variables, is_sheet)
    spellings = {**variables, **{name: name for name in ledger.reader.names}}
    formulas = formulas_of(problem)
    measured = {target, *sources(formulas, target)} - labels
    rows, elsewhere, scopes = [], [], dict[str, Scope]()
    for label, cells in _filled_cells(table):
        if "step" in own and cells.get("step", ledger.step) != ledger.step:
            elsewhere.append(label)
            continue
        with located(where := f"{place}, row {label}"):
            values = _values(cells, variables, domains, kinds)
            state = str(cells["state"]).strip().lower() if "state" in cells else None
            if state and state not in ("complete", "failed", "pending"):
                raise CausalError(
                    f"The state {state[:40]!r} is not 'complete', 'failed' or 'pending'. If that "
                    "column holds notes, give it another heading."
                )
            for name in measured & values.keys():
                if str(values[name]).strip().lower() in _FAILED:
                    state, _ = "failed", values.pop(name)
            has_outcome = target in values | computed(formulas, values)
            given = None if is_sheet else cells.get("scope", scope)
            if isinstance(given, str) and given not in scopes:
                scopes[given] = read_scope(given, spellings)
            set_by = scopes[given] if isinstance(given, str) else None
            set_by = set_by if isinstance(given, str | None) else outcomes.as_scope(given)
            count = _whole(cells.get("samples", 1)) if "samples" in own else 1
            samples = as_count(count, "samples")
            number = _whole(plain("number", cells.get("number")))
            errors = {n: cells[h] for h, n in of_errors.items() if h in cells and n in values}
            rows.append(
                Row(where, label, number, set_by, state, values, samples, errors, has_outcome)
            )
    headings, notes = table.attrs["headings"], []
    if elsewhere:
        notes.append(
            f"{place}: these rows are of another step, and are left out: {listing(elsewhere)}."
        )
    if "samples" in own and _may_be_names([row.samples for row in rows], headings):
        notes.append(
            f"{place}: the column 'samples' is used as the number of replicates that each row is "
            f"the mean of, up to {max(row.samples for row in rows):,}, and so weighs the rows. If "
            "it holds the samples' IDs, rename it and use a new study."
        )
    return Table(place, rows, names, own, headings, "scope" in table.columns, notes)


def _may_be_names(samples: Sequence[int], headings: Sequence[str]) -> bool:
    """Counts repeat, and a table that was written for a study has the heading exactly."""
    are_distinct = len({*samples}) == len(samples) >= _FEWEST_LIKE_NAMES
    return max(samples, default=1) > 1 and (are_distinct or "samples" not in headings)


def new_records(
    table: Table, ledger: Ledger, reader: Reader, scopes: Sequence[Scope], notes: list[str]
) -> list[Record]:
    """The rows as the study's next trials. `scopes` are those of its method.

    `reader` learns from the rows, and `notes` gets a warning for those that are left out.
    """
    from pyro_causal.search.scopes import require_possible

    problem, rows = ledger.problem, _worth_adding(table, ledger, notes)
    refuse_mixed_kinds(rows, frozenset().union(*map(contexts_of, scopes)), reader)
    # An action that never moved in these trials was held, whatever the table calls it.
    held = [
        name
        for name in uncaused_actions(problem)
        if len(rows) > 1 and len({row.values.get(name) for row in rows}) == 1
    ]
    records, possible = [], set(scopes)
    for number, row in enumerate(rows, len(ledger.history.records)):
        if row.scope is None and not table.has_scopes:
            raise CausalError(
                f"{table.place}: The column 'scope' is missing, so what was set cannot be told "
                "from what was only seen. Add it, with cells such as 'X, Z', or give one scope for "
                f"all rows. The columns are: {listing(table.headings)}."
            )
        with located(row.place):
            scope = (
                read_scope("", {problem.target: problem.target}) if row.scope is None else row.scope
            )
            if scope not in possible:
                require_possible(scope, problem)
                possible.add(scope)
            record = Record(number, scope, samples=row.samples)
            if row.has_failed:
                records.append(outcomes.failed(record, row.values, reader))
                continue
            if missing := {*scope, *[problem.target] * (not row.has_outcome)} - row.values.keys():
                raise CausalError(
                    f"There is no value for {listing(in_order(missing))}. Fill it in, or write "
                    "'failed' in a column 'state'."
                )
            records.append(
                record := outcomes.added(record, row.values, reader, scopes, row.errors, held)
            )
            reader.remember(record.values, contexts_of(record.scope))
    if rows:
        check_for_repeats(records, [r.number for r in rows], [r.place for r in rows], ledger)
    return records


def _worth_adding(table: Table, ledger: Ledger, notes: list[str]) -> list[Row]:
    rows, pending, foreign = [], [], dict[object, str]()
    choices = {n: d for n, d in ledger.problem.actions.items() if isinstance(d, Categorical)}
    for row in table.rows:
        # In an export an unknown choice is another problem's. Elsewhere it is a slip, and refused.
        is_exported = row.state == "complete" and row.number is not None
        levels = {n: row.values[n] for n in row.scope or () if n in choices and n in row.values}
        unknown = [f"{n} = {v!r}" for n, v in levels.items() if not holds(choices[n], v)]
        if row.state == "pending" and not row.has_outcome:
            pending.append(row.label)
        elif is_exported and unknown:
            foreign[row.label] = unknown[0]
        else:
            rows.append(row)
    if pending:
        notes.append(
            f"{table.place}: these rows are pending, and are left out: {listing(pending)}."
        )
    if foreign:
        notes.append(
            f"{table.place}: these rows have a choice that the problem lacks, such as "
            f"{next(iter(foreign.values()))}, and are left out: {listing(foreign)}. To change a "
            "study's problem and keep all its trials, use revise."
        )
    return rows


def refuse_mixed_kinds(rows: Sequence[Row], contexts: Iterable[str], reader: Reader) -> None:
    """A context takes its kind from its first value, so a slip there would blame the next row."""
    for name in in_order({*contexts} - {*reader.kinds, *reader.problem.actions}):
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
    table: Any, problem: Problem, variables: Mapping[str, str], is_sheet: bool
) -> None:
    headings = listing(table.attrs["headings"])
    if is_sheet and "number" not in table.columns:
        raise CausalError(
            "The column 'number' is missing, so the rows cannot be matched with trials. Give the "
            f"sheet that ask wrote; or, for past trials, use import. The columns are: {headings}."
        )
    present = {variables.get(heading) for heading in table.columns}
    missing = sorted(sources(formulas_of(problem), problem.target) - present)
    # A sheet's trials have their levels already.
    missing = [name for name in missing if not (is_sheet and name in problem.actions)]
    if missing and problem.target not in present:
        raise CausalError(
            f"The column {missing[0]!r} is missing. Add it. The columns are: {headings}."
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
