"""The cells of a table, before they are given types."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyro_causal.errors import CausalError
from pyro_causal.tables.decoding import Decoded
from pyro_causal.tables.headers import Header, Names
from pyro_causal.tables.limits import require_shape


@dataclass(frozen=True)
class Sheet:
    """The known `columns`, with the number of each row as a spreadsheet shows it.

    `decimal` is the decimal mark that is usual in this kind of file.
    """

    place: str
    headings: list[str]
    rows: list[int]
    columns: Mapping[str, Sequence[Any]]
    last_row: Sequence[Any]
    decimal: str = "."
    decoded: Decoded | None = None


def sheet_below(header: Header, rows: Iterable[list[Any]], names: Names, place: str) -> Sheet:
    """The table under `header`. Empty rows and repeats of the header are left out."""
    positions, width = names.positions(header, place), len(header.headings)
    named = [position for position, heading in enumerate(header.headings) if heading]
    numbers: list[int] = []
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    collectors = [(columns[name].append, position) for name, position in positions.items()]
    header_row, last_row = None, []
    for number, row in enumerate(rows, start=1):
        if number <= header.position + 1:
            header_row = row
            continue
        if len(row) != width:
            if not any(map(_is_filled, row)):
                continue
            require_shape(place, number, max(width, len(row)))
            row = _fitted(row, width, f"{place}, row {number}")
        for position in named:
            if _is_filled(row[position]):
                break
        else:
            continue
        # In a lone column, a label may well be the same as the heading.
        if row != header_row or len(named) == 1:
            numbers.append(number)
            last_row = row
            for collect, position in collectors:
                collect(row[position])
    return Sheet(place, header.headings, numbers, columns, last_row)


def _is_filled(cell: object) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _fitted(row: list[Any], width: int, where: str) -> list[Any]:
    if surplus := list(filter(_is_filled, row[width:])):
        raise CausalError(
            f"{where} has {len(row)} cells and the header has {width}, so {surplus[0][:60]!r} is "
            "in no column. Put quotes around any cell that holds the separator, such as a number "
            "with a decimal comma, or add a heading."
        )
    return (row + [""] * width)[:width]
