"""Numbers as they are written with decimal points, decimal commas and groups of thousands."""

import re
from collections.abc import Mapping

MARKS = ".,"
OTHER_MARK = {".": ",", ",": "."}

_FULL_WIDTH = {ord(sign) + 0xFEE0: ord(sign) for sign in "0123456789+-.,"}
_TO_ASCII = _FULL_WIDTH | str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
# Longer runs of digits are not measurements, and int() refuses very long ones.
_WHOLE = re.compile(r"[+-]?[0-9]{1,300}")
_INFINITE = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_LEAD = r"[1-9][0-9]{0,2}"
_TWO_WAYS = re.compile(rf"[+-]?{_LEAD}([.,])[0-9]{{3}}")
_DECIMAL = {
    mark: rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    for mark in MARKS
}
_GROUPED = {
    mark: rf"[+-]?{_LEAD}(?:[{OTHER_MARK[mark]} '][0-9]{{3}})+(?:[{mark}][0-9]+)?" for mark in MARKS
}
_NUMBER = {mark: re.compile(f"{_DECIMAL[mark]}|{_GROUPED[mark]}") for mark in MARKS}
_CLEAR = rf"(?m)^(?!{_TWO_WAYS.pattern}$)"
_AS_DECIMAL = {m: re.compile(rf"{_CLEAR}(?=.*[{m}])(?:{_NUMBER[m].pattern})$") for m in MARKS}
_AS_GROUPING = {m: re.compile(rf"{_CLEAR}(?=.*[{m}]){_GROUPED[OTHER_MARK[m]]}$") for m in MARKS}


class Ambiguous(Exception):
    """A number such as 1,234, whose mark may be decimal or may set off thousands."""


def in_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)


def read_number(text: str, decimal_for: Mapping[str, str]) -> int | float | None:
    """The number that `text` spells, if any.

    `decimal_for` gives the decimal mark to assume, by the mark of a number that reads two ways.
    """
    text = in_ascii(text)
    marks = MARKS
    if unclear := _TWO_WAYS.fullmatch(text):
        if unclear[1] not in decimal_for:
            raise Ambiguous(text)
        marks = decimal_for[unclear[1]]
    for mark in marks:
        if _NUMBER[mark].fullmatch(text):
            bare = text.replace(OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
            return int(bare) if _WHOLE.fullmatch(bare) else float(bare.replace(",", "."))
    return float(text) if text.isascii() and _INFINITE.fullmatch(text) else None


def is_number(text: str) -> bool:
    return read_number(text, {mark: mark for mark in MARKS}) is not None


def decimal_marks(lines: str) -> set[str]:
    """The marks that some line uses in a way that can only be decimal."""
    return {mark for mark in MARKS if mark in lines and _AS_DECIMAL[mark].search(lines)}


def conventions(lines: str, own: set[str], elsewhere: set[str]) -> dict[str, str]:
    """A column's `decimal_for`, from its `own` decimal marks or else those used `elsewhere`.

    Thousands are assumed only beside a number that is clearly grouped, such as 1,234.5.
    """
    found = {}
    for mark in MARKS:
        if mark not in own and mark in lines and _AS_GROUPING[mark].search(lines):
            found[mark] = OTHER_MARK[mark]
        elif (own or elsewhere) == {mark}:
            found[mark] = mark
    return found
