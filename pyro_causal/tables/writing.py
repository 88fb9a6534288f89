"""Writing a table that is safe to open in a spreadsheet, and that reads back the same."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pyro_causal.errors import CausalError
from pyro_causal.tables import limits
from pyro_causal.tables.columns import LARGEST_EXACT
from pyro_causal.tables.disk import as_path, replace_file
from pyro_causal.tables.spellings import guard, is_word

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_UNWRITABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# xlsx spells a carriage return _x000D_, so text that looks like that is escaped too.
_ESCAPED_IN_XLSX = re.compile(r"\r|_(?=x[0-9A-Fa-f]{4})")


def write_table(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Replace the .csv, .tsv or .xlsx file at `path` by `frame`, atomically, without its index.

    Values other than numbers and booleans are written as text, which never becomes a formula.
    """
    target = as_path(path, "path")
    suffix = target.suffix.lower()
    if suffix not in (*_SEPARATORS, ".xlsx"):
        raise CausalError(f"Cannot tell the format of {target}. End it in .csv, .tsv or .xlsx.")
    limits.require_shape(f"The table for {target}", len(frame) + 1, len(frame.columns))
    typed = suffix == ".xlsx"
    columns = [_cells(str(name), series, typed, str(target)) for name, series in frame.items()]
    rows = zip(*columns, strict=True)
    replace_file(target, _workbook(rows) if typed else _delimited(rows, _SEPARATORS[suffix]))


def _cells(name: str, series: "pd.Series", typed: bool, place: str) -> list[Any]:
    values = [name, *map(_plain, series.tolist(), series.isna().tolist())]
    texts = dict.fromkeys(value for value in values[1:] if isinstance(value, str))
    among_words = any(map(is_word, texts))
    guarded = {text: guard(text, among_words, typed) for text in (name, *texts)}
    if typed:
        guarded = {text: _ESCAPED_IN_XLSX.sub(_escape, cell) for text, cell in guarded.items()}
    for text, cell in guarded.items():
        if _UNWRITABLE.search(cell) or len(cell) > limits.MOST_CHARACTERS:
            raise CausalError(
                f"{place}, row {values.index(text) + 1}, column {name!r}: a cell cannot hold "
                f"{text[:60]!r}. Remove its control characters, and keep it within "
                f"{limits.MOST_CHARACTERS:,} characters."
            )
    return [guarded[value] if isinstance(value, str) else value for value in values]


def _escape(character: re.Match[str]) -> str:
    return f"_x{ord(character[0]):04X}_"


def _plain(value: Any, is_missing: bool) -> object:
    if is_missing:
        return None
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, int | float) else str(value)


def _delimited(rows: Iterable[tuple[Any, ...]], separator: str) -> bytes:
    buffer = io.StringIO(newline="")
    csv.writer(buffer, delimiter=separator).writerows(rows)
    text = buffer.getvalue()
    # Without the mark, Excel reads the file in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _workbook(rows: Iterable[tuple[Any, ...]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import Cell

    book = Workbook()
    sheet = book.active

    def as_cell(value: Any) -> object:
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str):
            cell = Cell(sheet, value=value)
            # The prefix keeps it text even after the cell is edited.
            cell.data_type, cell.quotePrefix = "s", True
            return cell
        # openpyxl rounds a number to 16 digits, and a float needs 17.
        cell = Cell(sheet, value=repr(value))
        fits = math.isfinite(value) if isinstance(value, float) else abs(value) <= LARGEST_EXACT
        cell.data_type = "n" if fits else "s"
        return cell

    for row in rows:
        sheet.append([as_cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
