"""Noticing rows that a study already has. Counted twice, they make the surrogate too sure."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial

from pyro_causal.errors import Conflict, warn
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value
from pyro_causal.study.ledger import Ledger

# Fewer rows than this may well recur by chance, in some order.
_FEWEST_UNORDERED = 5


def check_for_repeats(
    new: Sequence[Record], numbers: Sequence[Value], places: Sequence[str], ledger: Ledger
) -> None:
    """`numbers` are what the table calls the `new` trials, and `places` where it has them."""
    # The table may be older or newer than a correction.
    originals = {amendment.old.number: amendment.old for amendment in reversed(ledger.amendments)}
    content = partial(_content, ignored=ledger.recomputed_names())
    rows, present = [*map(content, new)], ledger.history.records
    shared: set[Hashable] = set()
    for records in (present, [originals.get(record.number, record) for record in present]):
        imported = [content(record) for record in records if record.number not in ledger.asked]
        shared |= (singles := _singles(rows) & _singles(imported))
        is_resorted = len(singles) >= max(_FEWEST_UNORDERED, min(len(rows), len(imported)) / 2)
        told: dict[Value, Hashable] = {
            r.number: content(r) for r in records if r.state == "complete"
        }
        if is_resorted or _starts_alike(rows, imported) or _was_exported(rows, numbers, told):
            first = next((p for p, row in zip(places, rows, strict=True) if row in singles), None)
            raise Conflict(
                f"{first or places[0]} and other rows repeat trials that the study already has. "
                "Nothing was imported. Keep only the new rows; or, if these trials really were "
                "run again with the same outcomes, add them one at a time."
            )
    for place, row, record in zip(places, rows, new, strict=True):
        outcome = record.values.get(ledger.problem.target)
        # Counts and verdicts recur all the time.
        if row in shared and isinstance(outcome, float) and not outcome.is_integer():
            warn(
                f"{place} equals a trial that was imported before. If it is the same one, withdraw "
                f"trial {record.number} by correcting {ledger.problem.target!r} to nan."
            )
            return


def _starts_alike(rows: Sequence[Hashable], imported: Sequence[Hashable]) -> bool:
    """The table may have grown since."""
    starts = (start for start in range(len(imported) - 1) if imported[start] == rows[0])
    return len(rows) > 1 and any(
        all(old == row for old, row in zip(imported[start:], rows, strict=False))
        for start in starts
    )


def _was_exported(
    rows: Sequence[Hashable], numbers: Sequence[Value], told: Mapping[Value, Hashable]
) -> bool:
    alike = [told[n] == row for n, row in zip(numbers, rows, strict=True) if n in told]
    return sum(alike) > max(1, 0.9 * len(alike))


def _singles(rows: Sequence[Hashable]) -> set[Hashable]:
    return {row for row, count in Counter(rows).items() if count == 1}


def _content(record: Record, ignored: Collection[str]) -> Hashable:
    # NaN is the one value that differs from itself; a table leaves its cell empty.
    filled = (item for item in record.values.items() if item[1] is not None and item[1] == item[1])
    return record.scope, frozenset(item for item in filled if item[0] not in ignored)
