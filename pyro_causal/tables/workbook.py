"""The cells of an xlsx workbook."""

import io
import re
import zipfile
from functools import reduce
from typing import Any

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.tables import limits
from pyro_causal.tables.headers import Names
from pyro_causal.tables.sheet import Sheet, sheet_below

_REMEDY = "Open it in a spreadsheet program, and save it as xlsx or CSV without a password."
_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,9})([0-9]{1,18})["'][^<>]*+(?<!/)>""")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(content: bytes, names: Names, place: str, sheet: str | None) -> Sheet:
    """The sheet named `sheet`, or else the visible one that has most of the names."""
    if content.startswith(_OLD_EXCEL):
        raise CausalError(f"{place} is an old .xls workbook, or has a password. {_REMEDY}")
    try:
        _require_small(content, place)
        grids = _grids(content, sheet)
    except (CausalError, ImportError):
        raise
    # The zip and XML parsers have many ways to fail on a damaged file.
    except Exception as error:
        raise CausalError(f"{place} is damaged, or is not xlsx ({error}). {_REMEDY}") from None
    if not grids:
        raise CausalError(f"{place} has no visible sheet of cells. Unhide the one with the data.")
    headers = {title: names.find_header(grid) for title, grid in grids.items()}
    most_known = max(header.known for header in headers.values())
    found = {}
    for title, header in headers.items():
        if header.known == most_known:
            where = f"{place}, sheet {title!r}" if len(grids) > 1 else place
            found[title] = sheet_below(header, grids[title], names, where)
    filled = {title: each for title, each in found.items() if each.rows} or found
    first, *others = filled.values()
    if any(other.columns != first.columns for other in others):
        raise CausalError(
            f"{place}: the sheets {listing(filled)} have the columns {listing(first.columns)} "
            "with different data. Hide the others, or save the right one as a file of its own."
        )
    return first


def _require_small(content: bytes, place: str) -> None:
    """The parser allocates every cell up to the farthest, so that is found before it runs."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        unpacked = sum(part.file_size for part in parts)
        limits.require_within(place, unpacked, limits.MOST_UNPACKED_BYTES, "bytes when unpacked")
        archive.getinfo("xl/workbook.xml")
        cells = 0
        for part in parts:
            with archive.open(part) as file:
                xml = file.read(part.file_size)
            if b"sheetData" in xml:
                rows, columns = _extent(xml)
                limits.require_shape(place, rows, columns)
                cells += rows * columns
        limits.require_within(place, cells, limits.MOST_CELLS, "cells")


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that hold a value. Cells that are only formatted do not count."""
    rows, spellings = 0, set()
    for letters, digits in map(re.Match.groups, _ADDRESS.finditer(xml)):
        spellings.add(letters)
        if (row := int(digits)) > rows:
            rows = row
    return rows, max(map(_column_number, spellings), default=0)


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters.upper(), 0)


def _grids(content: bytes, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with CalamineWorkbook.from_filelike(io.BytesIO(content)) as book:
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            require_known(sheet, [each.name for each in sheets], "sheet")
            titles = [sheet]
        return {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
