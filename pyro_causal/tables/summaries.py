"""Leaving out rows such as Mean and SD, which would pass for observations.

A label alone is not enough, since N can be a treatment and "total" a category. The row's numbers
must be that statistic of the rows above it, or it must stand with rows that are.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyro_causal.errors import warn
from pyro_causal.tables import numerals
from pyro_causal.tables.sheet import Sheet
from pyro_causal.tables.spellings import MISSING, MISSING_AMONG_NUMBERS
from pyro_causal.tables.statistics import FORMULAS, Statistic, statistic_of
from pyro_causal.wording import and_list

# Beyond this many rows, a label is a category.
_MOST_GROUPS = 400
# How many rows at the foot are checked without a known label, in a table of up to so many.
_MOST_UNLABELLED, _SHORT_TABLE = 6, 10_000
# Each labelled row is compared with all the others, so a long table has only its last ones checked.
_MOST_LABELLED, _MOST_COMPARISONS = 2_000, 50_000_000
# The rows above may be rounded, while their summary was computed before that.
_SLACK = 0.01
# A number with this many digits does not match by chance.
_TELLING_DIGITS = 3
# An observation often has the very same value as one of these.
_UNTELLING = ("median", "min", "max")
_SPREADS = ("sd", "se", "variance", "cv")
_AFTER_NUMBER = re.compile(r"(?:±|\+/?-|%|\().*", re.DOTALL)
_DECIMALS = re.compile(r"[.,]([0-9]+)(?:[eE]([+-]?[0-9]{1,2}))?$")


class _Label(NamedTuple):
    text: str
    statistic: Statistic
    column: int


def without_summaries(sheet: Sheet) -> Sheet:
    """Warns of the rows that it leaves out, and of any that it keeps in doubt."""
    if not sheet.columns or len(sheet.rows) < 3:
        return sheet
    table = _Table(sheet)
    with np.errstate(all="ignore"):
        summaries, doubtful = table.summaries()

    def named(positions: Collection[int]) -> str:
        labels = {sheet.rows[at]: table.labels[at].text for at in sorted(positions)}
        return and_list((f"row {n} ({t!r})" if t else f"row {n}" for n, t in labels.items()), 12)

    if summaries:
        warn(f"{sheet.place}: left out as a summary of other rows: {named(summaries)}.")
    if doubtful:
        warn(
            f"{sheet.place}: read as data, though it may be a summary of other rows: "
            f"{named(doubtful)}. Delete it if it is one, and give it another label if not."
        )
    return sheet.without(summaries)


class _Table:
    """A row is known by its position among the sheet's rows."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._length = sheet, len(sheet.rows)
        self._columns = [*sheet.columns.values(), *sheet.margins]
        labels = self._unlabelled() | dict(self._labelled())
        most = min(_MOST_LABELLED, _MOST_COMPARISONS // self._length)
        self.labels = dict(sorted(labels.items())[-most:])

    def summaries(self) -> tuple[set[int], set[int]]:
        """The rows that are summaries, and those that only may be."""
        categories: set[str] = set()
        self.labels |= self._by_numbers_alone()
        while True:
            rows = sorted(at for at, label in self.labels.items() if label.text not in categories)
            found, doubtful = set[int](), set[int]()
            for run in self._runs(rows):
                self._judge(run, found, doubtful)
            # If an observation has the same label, the numbers agreed by chance.
            kept = [self.labels[at].text for at in rows if at not in found]
            shared = {self.labels[at].text for at in found} & {*kept} - {""}
            if not shared:
                counts = Counter(kept)
                return found, {at for at in doubtful if counts[self.labels[at].text] == 1}
            categories |= shared

    def _judge(self, run: list[int], found: set[int], doubtful: set[int]) -> None:
        """Sort a run of adjacent labelled rows. Observations may come before its summaries."""
        is_foot = not any(
            np.isfinite(values[run[-1] + 1 :]).any() for values in self._numbers.values()
        )
        for index, start in enumerate(run):
            rest = run[index : index + len(FORMULAS) * 2]
            digits = self._agreement(start, start, found)
            if self._opens_summary(rest, digits, found, is_foot):
                found |= {
                    at
                    for at in rest
                    if is_foot or not self._own_numbers(at) or self._agreement(at, start, found)
                }
                doubtful |= {*rest} - found
                return
            if (digits and is_foot) or (self._is_plain(start) and self._own_numbers(start)):
                doubtful.add(start)

    def _opens_summary(self, rows: list[int], digits: int, found: set[int], is_foot: bool) -> bool:
        start, *later = rows
        label, name = self.labels[start], self.labels[start].statistic.name
        if digits and (self._is_plain(start) or self._is_set_off(start)) and label.text:
            return True
        if digits >= _TELLING_DIGITS and name not in _UNTELLING and not self._has_own_name(start):
            return True
        if not later:
            return False
        following = self.labels[later[0]].statistic.name
        # Mean and SD may be out of date, or leave out a slip.
        if is_foot and self._is_plain(start) and name == "mean" and following in _SPREADS:
            return True
        more = self._agreement(later[0], start, found) if following != name else 0
        if self._is_value(start):
            return bool(digits and more) and digits + more >= _TELLING_DIGITS
        is_title = not self._own_numbers(start) and not self._has_own_name(start)
        return bool(more and (digits or is_title))

    def _agreement(self, row: int, end: int, found: set[int], name: str = "") -> int:
        """If the row's numbers are its statistic of rows before `end`, their most digits; or 0."""
        own, name = self._own_numbers(row), name or self.labels[row].statistic.name
        for group in self._groups(row, end, found) if own else ():
            most = 0
            for column, number in own.items():
                values = self._numbers[column][group]
                if len(values := values[np.isfinite(values)]) < 2:
                    break
                unit, spread = _last_place(self._columns[column][row]), values.std()
                slack = 0 if name == "n" else _SLACK * min(abs(number), spread)
                reach = unit / 2 + slack + 1e-9 * abs(number)
                if not any(abs(number - each) <= reach for each in FORMULAS[name](values)):
                    break
                if values.min() < values.max():
                    is_new = number and number not in values
                    digits = math.log10(abs(number)) - math.log10(unit) + 1 if is_new else 1
                    most = max(most, int(digits), 1)
            else:
                if most:
                    return most
        return 0

    def _groups(self, row: int, end: int, found: set[int]) -> Iterator[Any]:
        """What a row may sum up: all above, those since the last summary, or those like it."""
        above = np.arange(self._length) < end
        above[[*found]] = False
        if not above.any():
            # It stands right under the header.
            above = np.ones(self._length, bool)
            above[[*self.labels]] = False
        yield above
        if found:
            yield above & (np.arange(self._length) > max(found))
        words = {w for column in self._columns for w in (column[row], *str(column[row]).split())}
        for column in self._groupings.values():
            if (alike := above & np.isin(column, [w for w in words if _is_text(w)])).any():
                yield alike

    def _is_plain(self, row: int) -> bool:
        """Whether only a summary would be labelled so, and in that place."""
        label = self.labels[row]
        is_alone = sum(_is_text(column[row]) for column in self._columns) <= 1
        return label.statistic.is_plain and is_alone and not self._is_value(row)

    def _is_value(self, row: int) -> bool:
        """Whether the label stands among a variable's own labels."""
        column = self.labels[row].column
        return column < len(self._sheet.columns) and column not in self._numbers

    def _has_own_name(self, row: int) -> bool:
        """Whether it has text besides its label and its groups, as a sample with a note has."""
        others = {*range(len(self._columns))} - {self.labels[row].column, *self._groupings}
        return any(_is_text(self._columns[column][row]) for column in others)

    def _is_set_off(self, row: int) -> bool:
        """Whether the only empty rows of the table come just before this one."""
        rows = self._sheet.rows
        return row > 0 and rows[row] - rows[row - 1] > 1 and rows[row - 1] - rows[0] == row - 1

    def _own_numbers(self, row: int) -> dict[int, float]:
        return {c: float(each[row]) for c, each in self._numbers.items() if np.isfinite(each[row])}

    @cached_property
    def _numbers(self) -> dict[int, Any]:
        """The columns that are read and hold numbers, with NaN for any other cell."""
        found = {}
        for position, cells in enumerate(self._sheet.columns.values()):
            distinct = {*cells}
            lines = "\n".join(cell.strip() for cell in distinct if isinstance(cell, str))
            marks = numerals.conventions(lines, numerals.decimal_marks(lines), set())
            meanings = {cell: _number(cell, marks) for cell in distinct}
            values = np.array([meanings[cell] for cell in cells])
            words = {cell for cell in distinct if math.isnan(meanings[cell]) and _is_text(cell)}
            if np.isfinite(values).sum() > sum(cell in words for cell in cells):
                found[position] = values
        return found

    @cached_property
    def _groupings(self) -> dict[int, Any]:
        """The columns with few labels, each in several rows."""
        return {
            position: np.array(cells, dtype=object)
            for position, cells in enumerate(self._columns)
            if _is_text(cells[0]) and len({*cells}) <= min(_MOST_GROUPS, self._length * 0.6)
        }

    def _labelled(self) -> Iterator[tuple[int, _Label]]:
        for position, cells in reversed([*enumerate(self._columns)]):
            # Passing over numbers and most names of samples keeps a large table quick.
            words = {c for c in cells if isinstance(c, str) and (not c[-1:].isdigit() or "=" in c)}
            known = {word: found for word in words if (found := statistic_of(word))}
            places: dict[str, list[int]] = {word: [] for word in known}
            for row in (at for at, cell in enumerate(cells) if cell in known) if known else ():
                places[cells[row]].append(row)
            for word, rows in places.items():
                is_category = len(rows) > min(_MOST_GROUPS, self._length / 3)
                for row in () if is_category else rows:
                    yield row, _Label(word.strip(), known[word], position)

    def _unlabelled(self) -> dict[int, _Label]:
        """The last few rows, if they have no text and an empty row sets them off."""
        for start in range(max(2, self._length - _MOST_UNLABELLED), self._length):
            rows = range(start, self._length)
            cells = (column[row] for column in self._columns for row in rows)
            if self._is_set_off(start) and not any(map(_is_text, cells)):
                return dict.fromkeys(rows, _Label("", Statistic("unlabelled", False), 0))
        return {}

    def _by_numbers_alone(self) -> dict[int, _Label]:
        """A mean and a spread near the foot, under labels that are unknown or absent."""
        starts = range(max(3, self._length - _MOST_UNLABELLED), self._length - 1)
        for row in starts if self._length <= _SHORT_TABLE else ():
            if (
                row not in self.labels
                and self._agreement(row, row, set(), "mean") >= _TELLING_DIGITS
            ):
                for name in _SPREADS:
                    if self._agreement(row + 1, row, set(), name) >= _TELLING_DIGITS:
                        spread = self.labels.get(row + 1, _Label("", Statistic(name, False), 0))
                        return {row: _Label("", Statistic("mean", False), 0), row + 1: spread}
        return {}

    @staticmethod
    def _runs(rows: Sequence[int]) -> list[list[int]]:
        runs: list[list[int]] = []
        for row in rows:
            if not runs or runs[-1][-1] != row - 1:
                runs.append([])
            runs[-1].append(row)
        return runs


def _numeral(cell: object) -> str:
    """The first number of a cell such as "5.1 ± 0.2", "12%" or "n = 20"."""
    return _AFTER_NUMBER.sub("", str(cell).removeprefix("n").lstrip(" =")).strip()


def _number(cell: object, decimal_for: dict[str, str]) -> float:
    if decimal_for.get(".") != "," and isinstance(cell, str):
        with suppress(ValueError):
            return float(cell)
    number = numerals.read_number(_numeral(cell), {".": ".", ",": ","} | decimal_for)
    return math.nan if number is None else float(number)


def _last_place(cell: object) -> float:
    """What one in the last digit of the cell's number is worth."""
    found = _DECIMALS.search(numerals.in_ascii(_numeral(cell)))
    return 10.0 ** (int(found[2] or 0) - min(len(found[1]), 20)) if found else 1.0


def _is_text(cell: object) -> bool:
    """Whether it is neither a number, nor missing, nor an error such as #DIV/0!."""
    if not isinstance(cell, str) or (key := cell.strip().lower()).startswith("#"):
        return False
    is_gap = key in MISSING or key in MISSING_AMONG_NUMBERS
    return not is_gap and not numerals.is_number(_numeral(cell))
