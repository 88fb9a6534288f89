"""Giving the cells of a sheet their types."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

from pyro_causal.errors import CausalError
from pyro_causal.tables import numerals
from pyro_causal.tables.decoding import unknown_code_page
from pyro_causal.tables.headers import as_text
from pyro_causal.tables.sheet import Sheet
from pyro_causal.tables.spellings import (
    ANSWERS,
    BOOLEANS,
    MISSING,
    MISSING_AMONG_NUMBERS,
    unguard,
)

LARGEST_EXACT = 2**53

_ONLY_NUMERALS = {mark: re.compile(rf"[0-9eE+\-\n{mark}]*") for mark in numerals.MARKS}


def typed_columns(
    sheet: Sheet, text: Collection[str], numbers: Collection[str], decimal: str | None
) -> dict[str, list[Any]]:
    """Each cell as a number, a boolean or text; None if it is missing."""
    lines = {name: _lines(cells) for name, cells in sheet.columns.items() if name not in text}
    marks = {name: numerals.decimal_marks(own) for name, own in lines.items()}
    elsewhere = set().union(*marks.values()) or {sheet.decimal}
    found = {}
    for name, cells in sheet.columns.items():
        if name in text:
            found[name] = [unguard(c) if c.strip() else None for c in map(as_text, cells)]
        else:
            decimal_for = (
                dict.fromkeys(numerals.MARKS, decimal)
                if decimal
                else numerals.conventions(lines[name], marks[name], elsewhere)
            )
            found[name] = _plain_numbers(cells, lines[name], decimal_for) or _any_values(
                sheet, name, decimal_for, BOOLEANS | ANSWERS if name in numbers else BOOLEANS
            )
        _require_legible(sheet, name, found[name])
    return found


def _lines(cells: Sequence[Any]) -> str:
    """The text cells, a line each, so that one search covers a whole column."""
    return numerals.in_ascii("\n".join([c.strip() for c in cells if isinstance(c, str)]))


def _plain_numbers(cells: Sequence[Any], lines: str, decimal_for: Mapping[str, str]) -> list[Any]:
    """A fast way through a column of bare numerals; empty if the column is anything else."""
    if set(map(type, cells)) != {str} or lines.count("\n") != len(cells) - 1:
        return []
    with suppress(ValueError):
        if not any(sign in lines for sign in ".,eE_") and lines.isascii():
            return [int(line) if line else None for line in lines.split("\n")]
        for mark, pattern in _ONLY_NUMERALS.items():
            if decimal_for.get(mark) == mark and pattern.fullmatch(lines):
                return [float(n) if n else None for n in lines.replace(",", ".").split("\n")]
    return []


def _any_values(
    sheet: Sheet, name: str, decimal_for: Mapping[str, str], booleans: Mapping[str, bool]
) -> list[Any]:
    cells = sheet.columns[name]
    meanings: dict[str, Any] = {}
    for cell in dict.fromkeys(cell for cell in cells if isinstance(cell, str)):
        try:
            meanings[cell] = _meaning(cell, decimal_for, booleans)
        except numerals.Ambiguous as error:
            raise _ambiguity(_where(sheet, name, cells.index(cell)), str(error)) from None
    words = [cell for cell, meaning in meanings.items() if isinstance(meaning, str)]
    if all(word.strip().lower() in MISSING_AMONG_NUMBERS for word in words):
        meanings |= dict.fromkeys(words)
    return [meanings[cell] if isinstance(cell, str) else _stored(cell) for cell in cells]


def _meaning(cell: str, decimal_for: Mapping[str, str], booleans: Mapping[str, bool]) -> Any:
    key = cell.strip().lower()
    if key in MISSING:
        return None
    if key in booleans:
        return booleans[key]
    number = numerals.read_number(cell.strip(), decimal_for)
    return unguard(cell) if number is None else number


def _stored(cell: object) -> object:
    """A workbook's typed cell. It stores whole numbers as floats; dates become ISO text."""
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if not isinstance(cell, float):
        return cell if isinstance(cell, int) else str(cell)
    is_whole = cell.is_integer() and abs(cell) <= LARGEST_EXACT
    return int(cell) if is_whole and (cell or math.copysign(1, cell) > 0) else cell


def _ambiguity(where: str, numeral: str) -> CausalError:
    whole = numeral.replace(",", "").replace(".", "")
    return CausalError(
        f"{where}: {numeral!r} is ambiguous, since its mark may set off thousands or decimals. "
        f"Write {whole} or {numeral}0, or save the file as xlsx with this column as numbers."
    )


def _require_legible(sheet: Sheet, name: str, values: list[Any]) -> None:
    if sheet.decoded and sheet.decoded.code_pages:
        for value in dict.fromkeys(values):
            if isinstance(value, str) and not sheet.decoded.is_certain(value):
                raise unknown_code_page(_where(sheet, name, values.index(value)), value)


def _where(sheet: Sheet, name: str, position: int) -> str:
    return f"{sheet.place}, row {sheet.rows[position]}, column {name!r}"
