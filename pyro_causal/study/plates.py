"""Many trials at once: asking for them, and the sheet that goes to the bench and comes back."""

import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any, cast

from pyro_causal.checks import as_count, listing
from pyro_causal.errors import BudgetExhausted, CausalError, Conflict, warn
from pyro_causal.graph.scope import contexts_of, in_order
from pyro_causal.problem.domains import Categorical, Domain
from pyro_causal.problem.formulas import computed, sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import causes_in, formulas_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.storage.entries import Correction
from pyro_causal.study import outcomes
from pyro_causal.study.acting import with_formulas
from pyro_causal.study.frames import variables_of
from pyro_causal.study.importing import Row, Table, new_records, read_rows, refuse_mixed_kinds
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.loop import Change, Loop
from pyro_causal.study.oddities import odd_contexts
from pyro_causal.study.reading import Reader
from pyro_causal.tables import TableSource
from pyro_causal.tables.filling import fill_table
from pyro_causal.wording import and_list, counted, level_words

if TYPE_CHECKING:
    import pandas as pd

# The wells of the largest standard plate.
MOST_AT_ONCE = 1536
# A spreadsheet saves a number as it shows it, with as few as six digits.
_ROUNDING = 1e-5
# A level that was applied within this share of its domain is the one asked for, rounded by hand.
_NEAR = 0.05
_MOST_NAMED = 5


def ask_many(loop: Loop, count: object, check: Callable[[], None] = lambda: None) -> list[Record]:
    """Each trial is chosen with those before it pending, so it goes where they will teach least."""
    wanted, ledger = as_count(count, "count"), loop.ledger
    if wanted > MOST_AT_ONCE:
        raise CausalError(
            f"count is {wanted:,}, and the limit is {MOST_AT_ONCE:,}. Ask for several plates."
        )

    def decide() -> list[Record]:
        check()
        records: list[Record] = []
        with ledger.tentatively() as assume:
            for _ in range(wanted):
                try:
                    assume(record := loop.next_record())
                except BudgetExhausted:
                    if not records:
                        raise
                    break
                if not all(record.scope.values()):
                    assume(record := loop.acted(record, None)[1])
                records.append(record)
        return records

    records = loop.keep(decide, is_slow=True)
    if len(records) < wanted:
        warn(
            f"The budget pays for only {len(records):,} of the {wanted:,} trials, so those were "
            "asked for. Raise it to ask for more."
        )
    return records


def _wanted_readings(ledger: Ledger) -> list[str]:
    """The outcomes, and then their other causes, which teach the mechanisms."""
    problem = ledger.problem
    formulas, ends = formulas_of(problem), [problem.target, *problem.constraints]
    needed = [name for end in ends for name in in_order(sources(formulas, end))]
    causes = causes_in(problem) - formulas.keys()
    return list(dict.fromkeys([*needed, *(n for n in problem.graph.nodes if n in causes)]))


def sheet_of(records: Sequence[Record], ledger: Ledger) -> "pd.DataFrame":
    """In the order of the work: what to measure first, what to set, what to measure afterwards."""
    import pandas as pd

    actions, columns = ledger.problem.actions, dict[str, list[Any]]()
    if ledger.aliases:
        columns["step"] = [ledger.step] * len(records)
    columns["number"] = [record.number for record in records]
    # Otherwise a level that is still to come would look like a variable to leave alone.
    if any(len(record.scope) < len(actions) for record in records):
        columns["scope"] = [str(record.scope) for record in records]
    contexts = {name for r in records for name in contexts_of(r.scope) - r.scope.keys()}
    seen = in_order({n for name in contexts for n in sources(formulas_of(ledger.problem), name)})
    headings = {name: heading for heading, name in variables_of(ledger).items()}
    for name in dict.fromkeys([*seen, *actions, *_wanted_readings(ledger)]):
        columns[headings[name]] = [record.values.get(name) for record in records]
    return pd.DataFrame(columns, dtype=object)


@dataclass(frozen=True)
class Receipt:
    """The trials of a sheet: those that were `finished` or `extended` by it, and `all` of them."""

    all: Sequence[Record]
    finished: Sequence[int] = ()
    extended: Sequence[int] = ()


def act_table(loop: Loop, path: str | os.PathLike[str]) -> Receipt:
    """Choose the levels of every row whose contexts are entered, and write them into the file."""
    ledger = loop.latest
    table = read_rows(path, ledger, is_sheet=True)
    rows = _by_number(table, ledger)

    def decide() -> list[Record]:
        changed, reader = [], _scratch_reader(ledger)
        contexts = {name for number in rows for name in contexts_of(ledger.record(number).scope)}
        refuse_mixed_kinds([*rows.values()], contexts, reader)
        with ledger.tentatively() as assume:
            for number, row in sorted(rows.items()):
                if (old := ledger.record(number)).state == "pending" and not row.is_finished:
                    with _at(row):
                        new = _acted(loop, old, row, reader)
                    if new != old:
                        assume(new)
                        changed.append(new)
        return changed

    changed = {record.number: record for record in loop.keep(decide, is_slow=True)}
    headings = {name: heading for heading, name in variables_of(ledger).items()}
    cells, warnings = {}, list[str]()
    for number, row in rows.items():
        if (record := ledger.record(number)).state == "pending" and not row.is_finished:
            own = _without_stale(row, record, ledger, record.values)
            missing = {n: v for n, v in record.values.items() if n not in own and v is not None}
            cells[row.label] = {headings[name]: value for name, value in missing.items()}
            warnings += _of_changed_contexts(own, record, row.place)
            seen = {n: v for n, v in own.items() if number in changed and n in record.values}
            warnings += odd_contexts(seen, ledger.reader.labels)
    if any(cells.values()):
        try:
            fill_table(path, table.names, cells, table.own)
        except CausalError as error:
            cause = str(error).replace(" Nothing was changed.", "")
            raise CausalError(f"{cause} The levels are kept: run this again to get them.") from None
    for warning in list(dict.fromkeys(warnings))[:_MOST_NAMED]:
        warn(warning)
    return Receipt([*map(ledger.record, sorted(rows))], extended=[*changed])


def _acted(loop: Loop, record: Record, row: Row, reader: Reader) -> Record:
    ledger, contexts = loop.ledger, contexts_of(record.scope) - record.scope.keys()
    cells = _without_stale(row, record, ledger, record.values)
    given = cast(dict[str, Value], with_formulas(cells, record.values, ledger.problem))
    seen = {name: reader.context(name, v) for name, v in given.items() if name in contexts}
    reader.remember(seen, seen)
    changed = {n: v for n, v in seen.items() if not _is_alike(v, record.values.get(n, v))}
    # To clear a row's levels is to say that they were not applied.
    if changed and cells.keys().isdisjoint(outcomes.open_levels(record, changed, ledger)):
        record = outcomes.reopened(record, changed, ledger)
    known = {**seen, **record.values}
    waiting = (stage for stage in ledger.stages(record.scope) if not record.has(stage))
    if any({*stage.contexts} <= known.keys() for stage in waiting):
        return loop.acted(record, known)[1]
    return record


def _of_changed_contexts(cells: Mapping[str, Value], record: Record, place: str) -> Iterator[str]:
    for name in in_order(contexts_of(record.scope) - record.scope.keys()):
        if name in cells and not _is_alike(cells[name], record.values.get(name, cells[name])):
            yield (
                f"{place}: {name!r} is {cells[name]!r}, but the levels were chosen for "
                f"{record.values[name]!r}, and they stay. If they are not yet applied, clear them "
                "and run this again."
            )


def tell_table(loop: Loop, source: TableSource) -> Receipt:
    """Finish the trials whose rows have an outcome, all or none."""
    ledger = loop.latest
    rows = _by_number(read_rows(source, ledger, is_sheet=True), ledger)
    before: dict[int, Record] = {}

    def decide() -> list[Change]:
        before.update({number: ledger.record(number) for number in rows})
        return _returned(rows, ledger, _scratch_reader(ledger))

    changed = loop.finish(decide)
    finished = [record.number for record in changed if before[record.number].state == "pending"]
    for warning in _of_other_levels([(before[n], ledger.record(n)) for n in finished], ledger):
        warn(warning)
    extended = [record.number for record in changed if record.number not in finished]
    return Receipt([*map(ledger.record, sorted(rows))], finished, extended)


def import_table(loop: Loop, source: TableSource, scope: object) -> list[int]:
    """Rows that are the study's own trials are told as in a sheet. The others are added."""
    ledger = loop.latest
    table, scopes = read_rows(source, ledger, scope), loop.search.scopes
    before: dict[int, Record] = {}

    def decide() -> list[Change]:
        own = [row for row in table.rows if _is_own(row, ledger)]
        # An export whose pending rows are not filled in is only a repeat.
        is_returned = any(row.is_finished and _is_awaited(row, ledger) for row in own)
        own = own if is_returned else []
        rows, reader = _by_number(replace(table, rows=own), ledger, False), _scratch_reader(ledger)
        before.update({number: ledger.record(number) for number in rows})
        changes, taken = _returned(rows, ledger, reader), {*map(id, own)}
        others = [row for row in table.rows if id(row) not in taken]
        if is_returned and not changes and not any(row.is_finished for row in others):
            raise Conflict(
                f"{table.place}: its rows repeat trials that the study already has. Nothing was "
                "imported."
            )
        notes.clear()
        return [*changes, *new_records(replace(table, rows=others), ledger, reader, scopes, notes)]

    notes: list[str] = []
    records = loop.finish(decide, is_slow=True)
    pairs = [(before[r.number], r) for r in records if r.number in before]
    for warning in (*table.notes, *notes, *_of_other_levels(pairs, ledger)):
        warn(warning)
    return [record.number for record in records]


def _is_awaited(row: Row, ledger: Ledger) -> bool:
    """Whether its trial is pending, or was when the table was written."""
    record, target = ledger.record(row.number), ledger.problem.target
    if row.state is None and record.number in ledger.asked and record.state == "complete":
        return _is_alike(row.values.get(target), record.values[target])
    return "pending" in (row.state, record.state)


def _is_own(row: Row, ledger: Ledger) -> bool:
    """Another study's export has the same numbers, so a number alone is not enough."""
    if not isinstance(row.number, int) or not 0 <= row.number < len(ledger.history.records):
        return False
    record = ledger.record(row.number)
    if row.scope is not None and not row.scope.keys() <= record.scope.keys():
        return False
    if record.state == "pending" and (row.state == "pending" or row.scope is None):
        return True
    names = (record.scope.keys() & row.values.keys()) or record.values.keys() & row.values.keys()
    return (record.state != "pending" or bool(names)) and any(
        all(_is_alike(row.values[name], version.values.get(name)) for name in names)
        for version in (record, *ledger.earlier_versions(record.number))
    )


def _by_number(table: Table, ledger: Ledger, is_sheet: bool = True) -> dict[int, Row]:
    rows: dict[int, Row] = {}
    strangers = []
    for row in table.rows:
        if row.number is None or isinstance(row.number, str):
            strangers += [row.label] if row.values else []
            continue
        with _at(row):
            number = (record := ledger.record(row.number)).number
            if record.state == "pending" and not row.has_outcome:
                # A formula may read levels that the row does not repeat.
                known = computed(formulas_of(ledger.problem), {**record.values, **row.values})
                row = replace(row, has_outcome=ledger.problem.target in known)
            first = rows.setdefault(number, row)
            if replace(first, place=row.place, label=row.label) != row:
                raise CausalError(
                    f"Trial {number} is also in row {first.label}, with other values. Keep one "
                    "row. For replicates, give their mean, and their count in a column 'samples'."
                )
    if is_sheet and not rows:
        of_step = f" of step {ledger.step}" if ledger.aliases else ""
        raise CausalError(
            f"{table.place}: no row has the number of a trial{of_step}. Give the sheet that ask "
            "wrote; or, for trials that were not asked for, use import."
        )
    if strangers:
        warn(
            f"{table.place}: these rows have no trial's number, and are left out: "
            f"{listing(strangers)}. If they are trials of your own, import them."
        )
    for note in table.notes if is_sheet else ():
        warn(note)
    return rows


def _returned(rows: Mapping[int, Row], ledger: Ledger, reader: Reader) -> list[Change]:
    """In the order of the numbers, so that sorting a sheet changes nothing."""
    changes: list[Change] = []
    for number, row in sorted(rows.items()):
        record = ledger.record(number)
        with _at(row):
            if record.state == "pending" and row.is_finished:
                changes.append(new := _finished(record, row, ledger, reader))
                reader.remember(new.values, contexts_of(new.scope) if not row.has_failed else ())
            elif row.is_finished:
                late = _late_readings(record, row, ledger)
                errors = {n: error for n, error in row.errors.items() if n not in record.errors}
                if late or (errors and record.state == "complete"):
                    new = outcomes.corrected(record, late, ledger, errors)
                    changes.append(Correction(new, step=ledger.step))
    return changes


def _finished(record: Record, row: Row, ledger: Ledger, reader: Reader) -> Record:
    cells = _without_stale(row, record, ledger, record.values.keys() - record.scope.keys())
    # What only a spreadsheet has rounded stays exact.
    values = {n: v for n, v in cells.items() if not _is_alike(v, record.values.get(n))}
    record = replace(record, samples=row.samples)
    if row.has_failed:
        return ledger.budget.charged(outcomes.failed(record, values, reader))
    # A row may come back without a context, if its levels did not wait for it.
    gaps = dict.fromkeys(contexts_of(record.scope) - {*record.scope, *record.values, *values})
    return ledger.budget.charged(outcomes.told(record, values | gaps, reader, row.errors))


def _late_readings(record: Record, row: Row, ledger: Ledger) -> dict[str, Value]:
    """What a finished trial still lacks. Its other values must be those that it has, or had."""
    versions, target = [record, *ledger.earlier_versions(record.number)], ledger.problem.target
    if row.has_failed:
        if any(version.state == "failed" for version in versions):
            return {}
        raise Conflict(
            f"Trial {record.number} is already complete. Nothing was changed. To withdraw it, "
            f"correct its {target!r} to nan."
        )
    if row.samples not in (1, record.samples):
        raise Conflict(
            f"Trial {record.number} was told as the mean of {record.samples:,}, and not of "
            f"{row.samples:,}. Nothing was changed. Withdraw that trial, and import the row."
        )
    late, stale = {}, ledger.recomputed_names()
    for name, value in row.values.items():
        if name in stale or any(_is_alike(value, version.values.get(name)) for version in versions):
            continue
        if is_usable(old := record.values.get(name)) or name == target:
            had = f"with {name!r} = {level_words(old, 12)}" if is_usable(old) else "without one"
            raise Conflict(
                f"{name!r} is {level_words(value, 12)}, but trial {record.number} is already "
                f"{record.state}, {had}. Nothing was changed. If the sheet is right, correct that "
                "trial first; otherwise put the sheet right."
            )
        late[name] = value
    return late


def _without_stale(
    row: Row, record: Record, ledger: Ledger, names: Collection[str]
) -> dict[str, Value]:
    """The row's values, but for those of `names` that a correction has since replaced."""
    olds = [version.values for version in ledger.earlier_versions(record.number)]
    return {
        name: value
        for name, value in row.values.items()
        if name not in names
        or _is_alike(value, record.values[name])
        or not any(_is_alike(value, old.get(name)) for old in olds)
    }


def _of_other_levels(pairs: Sequence[tuple[Record, Record]], ledger: Ledger) -> Iterator[str]:
    domains = ledger.problem.actions
    moved = [
        (new.number, name, level, new.values[name])
        for old, new in pairs
        for name, level in old.actions.items()
        if new.state == "complete" and name in domains
        if _is_far(level, new.values[name], domains[name])
    ]
    if moved:
        numbers, (number, name, asked, applied) = dict.fromkeys(m[0] for m in moved), moved[0]
        yield (
            f"The levels of {counted(len(numbers), 'trial')} are not those that were asked for: "
            f"{and_list(numbers, _MOST_NAMED)}. In trial {number}, {name!r} is "
            f"{level_words(applied)} in place of {level_words(asked)}. They are kept as the levels "
            "really applied. If the rows were mixed up, correct those trials."
        )


def _is_far(asked: Any, applied: Any, domain: Domain) -> bool:
    if isinstance(domain, Categorical) or isinstance(asked, str) or isinstance(applied, str):
        return bool(asked != applied)
    return bool(abs(asked - applied) > _NEAR * (domain.high - domain.low))


def _is_alike(cell: Value, kept: Value) -> bool:
    if isinstance(cell, int | float) and isinstance(kept, float):
        if not math.isclose(cell, kept, rel_tol=_ROUNDING):
            return False
        # Rounding explains no difference within the digits that the cell has.
        last = Decimal(f"{cell:.12g}").normalize().as_tuple().exponent
        return not isinstance(last, int) or abs(cell - kept) <= 0.51 * 10.0**last
    return cell == kept


@contextmanager
def _at(row: Row) -> Iterator[None]:
    """An error names the row, and keeps its kind."""
    try:
        yield
    except CausalError as error:
        raise type(error)(f"{row.place}: {error}") from None


def _scratch_reader(ledger: Ledger) -> Reader:
    """One that learns the kinds of the contexts from a table's rows, and leaves the study be."""
    return replace(ledger.reader, kinds=dict(ledger.reader.kinds), labels={})
