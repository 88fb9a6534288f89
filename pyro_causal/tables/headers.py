"""Finding a table's header, and the column of each name in it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.tables.spellings import unguard
from pyro_causal.tables.units import without_unit

ROWS_SEARCHED = 100

_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\xad]")
_JOINTS = re.compile(r"(?<=\w)[ _-]+(?=\w)")


def _tidy(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", heading)).split())


def _caseless(heading: str) -> str:
    return _tidy(heading).casefold()


def _jointless(heading: str) -> str:
    return _JOINTS.sub("", _caseless(heading))


# From the strictest comparison to the loosest.
_KEYS: tuple[Callable[[str], str], ...] = (str, _tidy, _caseless, _jointless)


@dataclass(frozen=True)
class Header:
    """The row at `position`, counted from 0, which has headings for `known` of the names."""

    position: int
    headings: list[str]
    known: int

    @property
    def width(self) -> int:
        return sum(map(bool, self.headings))


class Names:
    """The column names that a caller knows of. A heading may add a unit, except to `unitless`."""

    def __init__(self, names: Sequence[str], unitless: Collection[str] = ()) -> None:
        self.names, self._unitless = names, unitless
        self._by_key: list[dict[str, list[str]]] = [defaultdict(list) for _ in _KEYS]
        for key, by_key in zip(_KEYS, self._by_key, strict=True):
            for name in names:
                by_key[key(name)].append(name)

    def find_header(self, rows: Sequence[Sequence[object]]) -> Header:
        """The first row with most of the names. A lone cell above it is taken for a title."""
        best = Header(0, [], 0)
        for position, row in enumerate(rows[:ROWS_SEARCHED]):
            headings = [unguard(as_text(cell)) for cell in row]
            known = {name for heading in set(headings) for name in self._candidates(heading)[1]}
            header = Header(position, headings, len(known))
            if (header.known, min(header.width, 2)) > (best.known, min(best.width, 2)):
                best = header
            if best.known == len(self.names) and best.width > 1:
                break
        return best

    def positions(self, header: Header, place: str) -> dict[str, int]:
        """The column of each name that has one."""
        claims: dict[str, list[tuple[int, int, list[str]]]] = defaultdict(list)
        for position, heading in enumerate(header.headings):
            looseness, candidates = self._candidates(heading)
            for name in candidates:
                claims[name].append((looseness, position, candidates))
        where, found = f"{place}, row {header.position + 1}", {}
        for name in filter(claims.__contains__, self.names):
            looseness, found[name], candidates = min(claims[name])
            if len(candidates) > 1:
                raise CausalError(
                    f"{where}: the heading {header.headings[found[name]]!r} could be any of "
                    f"{listing(candidates)}. Spell it exactly as one of them."
                )
            rivals = [column_letters(at) for level, at, _ in claims[name] if level == looseness]
            if len(rivals) > 1:
                raise CausalError(
                    f"{where}: there are {len(rivals)} columns named {name!r}, such as columns "
                    f"{rivals[0]} and {rivals[1]}. Keep one, and rename the others."
                )
        return found

    def _candidates(self, heading: str) -> tuple[int, list[str]]:
        looseness, found = self._named(heading)
        for bare in () if found else without_unit(_tidy(heading)):
            more, names = self._named(bare)
            if found := [name for name in names if name not in self._unitless]:
                return looseness + more, found
        return looseness, found

    def _named(self, heading: str) -> tuple[int, list[str]]:
        for looseness, key in enumerate(_KEYS if heading else ()):
            if found := self._by_key[looseness].get(key(heading)):
                return looseness, found
        return len(_KEYS), []


def as_text(cell: object) -> str:
    """A cell as a spreadsheet shows it."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def column_letters(position: int) -> str:
    """A spreadsheet's name for the column at `position`, counted from 0."""
    before, last = divmod(position, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)
