"""The cells of a table, before they are given types."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyro_causal.errors import CausalError
from pyro_causal.tables.decoding import Decoded
from pyro_causal.tables.headers import Header, Names
from pyro_causal.tables.limits import require_shape
from pyro_causal.tables.numerals import is_number
from pyro_causal.tables.spellings import MISSING, MISSING_AMONG_NUMBERS
from pyro_causal.tables.units import is_unit


@dataclass(frozen=True)
class Sheet:
    """The known `columns`, with the number of each row as a spreadsheet shows it.

    `margins` are other columns in which a row may have a label, such as Mean. `decimal` is the
    decimal mark that is usual in this kind of file.
    """

    place: str
    headings: list[str]
    rows: list[int]
    columns: Mapping[str, Sequence[Any]]
    margins: Sequence[Sequence[Any]]
    decimal: str = "."
    decoded: Decoded | None = None

    def without(self, positions: Collection[int]) -> "Sheet":
        """The sheet without the rows at these positions, counted from 0."""
        if not positions:
            return self

        def rest(cells: Sequence[Any]) -> list[Any]:
            return [cell for position, cell in enumerate(cells) if position not in positions]

        columns = {name: rest(cells) for name, cells in self.columns.items()}
        margins = [rest(cells) for cells in self.margins]
        return replace(self, rows=rest(self.rows), columns=columns, margins=margins)


def sheet_below(header: Header, rows: Iterable[list[Any]], names: Names, place: str) -> Sheet:
    """The table under `header`. Empty rows, a row of units and repeated headers are left out."""
    positions, width = names.positions(header, place), len(header.headings)
    named = [position for position, heading in enumerate(header.headings) if heading]
    numbers: list[int] = []
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    collectors = [(columns[name].append, position) for name, position in positions.items()]
    beside = {0, 1, 2, width - 1, *(position - 1 for position in positions.values())}
    margins = {at: list[Any]() for at in sorted(beside - {*positions.values()}) if 0 <= at < width}
    collectors += [(cells.append, position) for position, cells in margins.items()]
    header_row = None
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
            for collect, position in collectors:
                collect(row[position])
    sheet = Sheet(place, header.headings, numbers, columns, [*margins.values()])
    return sheet.without([0] if _starts_with_units(columns.values()) else [])


def _starts_with_units(columns: Iterable[Sequence[Any]]) -> bool:
    """Whether the first row has units above numbers, and nothing else."""
    filled = [cells for cells in columns if cells and _has_value(cells[0])]
    return (
        bool(filled)
        and all(
            is_unit(cells[0])
            and is_number(str(next(filter(_has_value, cells[1:]), "")).strip())
            # In a column of labels such as A, 1 and B, the first is no unit.
            and not any(isinstance(c, str) and _has_value(c) and c.isalpha() for c in cells[1:])
            for cells in filled
        )
    )


def _has_value(cell: object) -> bool:
    key = str(cell).strip().lower()
    return key not in MISSING and key not in MISSING_AMONG_NUMBERS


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
