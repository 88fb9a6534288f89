"""Writing some cells into a user's table, and leaving the rest of it as it is."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyro_causal.errors import CausalError
from pyro_causal.tables import limits, numerals
from pyro_causal.tables.decoding import decode
from pyro_causal.tables.disk import as_path, read_bytes, replace_file
from pyro_causal.tables.headers import ROWS_SEARCHED, Header, Names
from pyro_causal.tables.spellings import guard
from pyro_causal.tables.workbook import is_workbook

# New values by their headings, for each row by its number in a spreadsheet.
Cells = Mapping[int, Mapping[str, object]]

_DECLARATION = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)


def fill_table(
    path: str | os.PathLike[str], names: Sequence[str], cells: Cells, unitless: Sequence[str] = ()
) -> None:
    """For a file that `read_table` has read with these arguments. A missing column is added."""
    file = as_path(path, "A table")
    content = read_bytes(file, limits.MOST_BYTES)
    fill = _in_workbook if is_workbook(content) else _in_delimited
    replace_file(file, fill(content, Names(names, unitless), cells, file))


def _in_delimited(content: bytes, names: Names, cells: Cells, file: Path) -> bytes:
    decoded = decode(content, str(file), names.names)
    declared = _DECLARATION.match(decoded.text)
    preamble = declared[0] if declared else ""
    text = decoded.text[len(preamble) :].rstrip("\x1a")
    grids = {s: _grid(text, s) for s in (declared[1] if declared else ",;\t|")}
    headers = {separator: names.find_header(grid) for separator, grid in grids.items()}
    separator = max(headers, key=lambda each: (headers[each].known, headers[each].width))
    rows = grids[separator]
    marks = numerals.decimal_marks("\n".join(cell.strip() for row in rows for cell in row))
    has_commas = marks == {","} or (not marks and separator == ";")
    placed = _placed(headers[separator], names, cells, file, max(map(len, rows)))
    for (row, column), value in placed.items():
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = _as_text(value, has_commas)
    buffer, ending = io.StringIO(newline=""), "\r\n" if "\r" in text else "\n"
    csv.writer(buffer, delimiter=separator, lineterminator=ending).writerows(rows)
    text = preamble + buffer.getvalue()
    # A code page is only a guess, but the same one gives back the user's own bytes.
    unicode = "utf-8" if text.isascii() else "utf-8-sig"
    try:
        return text.encode(next(iter(decoded.code_pages), unicode), "surrogateescape")
    except UnicodeError:
        raise CausalError(
            f"{file} is not UTF-8, and cannot hold the labels. Save it again as UTF-8."
        ) from None


def _grid(text: str, separator: str) -> list[list[str]]:
    lines = io.StringIO(text, newline="")
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _as_text(value: object, has_commas: bool) -> str:
    if isinstance(value, str):
        return guard(value, among_words=False, typed=False)
    if not isinstance(value, float):
        return str(value)
    # With one more digit, 1.125 cannot be taken for a thousand and more.
    text = re.sub(r"^-?[1-9]\d{0,2}\.\d{3}$", r"\g<0>0", repr(value))
    return text.replace(".", ",") if has_commas else text


def _in_workbook(content: bytes, names: Names, cells: Cells, file: Path) -> bytes:
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(content), rich_text=True)
    # The zip and XML parsers have many ways to fail.
    except Exception as error:
        raise CausalError(f"Cannot fill in {file} ({error}). Save it again, or as CSV.") from None
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    headers = [names.find_header(_top_of(sheet)) for sheet in sheets]
    most_known = max(header.known for header in headers)
    for sheet, header in zip(sheets, headers, strict=True):
        if header.known < most_known or sheet.max_row <= header.position + 1:
            continue
        for (row, column), value in _placed(header, names, cells, file, sheet.max_column).items():
            cell = sheet.cell(row + 1, column + 1)
            cell.value = value if isinstance(value, int | float) else guard(str(value), False, True)
            if isinstance(value, str):
                cell.data_type, cell.quotePrefix = "s", True
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _top_of(sheet: Any) -> list[list[object]]:
    rows = sheet.iter_rows(max_row=min(sheet.max_row, ROWS_SEARCHED), values_only=True)
    return [["" if cell is None else cell for cell in row] for row in rows]


def _placed(
    header: Header, names: Names, cells: Cells, file: Path, width: int
) -> dict[tuple[int, int], object]:
    """The values by row and column, both counted from 0, with the headings of new columns."""
    columns, found = names.positions(header, str(file)), dict[tuple[int, int], object]()
    for number, own in cells.items():
        for heading, value in own.items():
            if heading not in columns:
                columns[heading], found[header.position, width] = width, heading
                width += 1
            found[number - 1, columns[heading]] = value
    return found
