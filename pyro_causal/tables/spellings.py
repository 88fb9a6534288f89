"""Text that stands for a missing value or a boolean, and the apostrophe that keeps text as text."""

import re

from pyro_causal.tables.numerals import is_number

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#nv", "\\n"})
# These are also ordinary labels, so they are missing only in a column without other words.
MISSING_AMONG_NUMBERS = frozenset(
    {"none", "nil", "missing", "-", "--", "\u2013", "\u2014", ".", "..", "?"}
)
BOOLEANS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), False),
}
ANSWERS = {
    **dict.fromkeys(("yes", "y", "t", "on"), True),
    **dict.fromkeys(("no", "n", "f", "off"), False),
}

_FORMULA_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
_FORMULA = re.compile(_FORMULA_SIGN)
# A spreadsheet that expects another separator starts a new cell inside the text.
_INNER_START = r"(?<=[;\t\r\n])"
_INNER_FORMULA = re.compile(rf"{_INNER_START}(?='*{_FORMULA_SIGN})")
_INNER_GUARDED = re.compile(rf"{_INNER_START}(?='+{_FORMULA_SIGN})")
_INNER_GUARD = re.compile(rf"{_INNER_START}'(?='*{_FORMULA_SIGN})")


def is_word(text: str) -> bool:
    """Whether the text is read as itself in any column."""
    key = text.lower()
    special = key in MISSING or key in MISSING_AMONG_NUMBERS or key in BOOLEANS
    return not special and text == text.strip() and not is_number(text)


def guard(text: str, among_words: bool, typed: bool) -> str:
    """Add an apostrophe where a spreadsheet or the reader would take text for something else.

    A `typed` cell, as in xlsx, is known to be text and so cannot be a formula.
    """
    harmless = is_word(text) or (among_words and text.lower() in MISSING_AMONG_NUMBERS)
    needed = not harmless or _is_guarded(text) or (not typed and _FORMULA.match(text))
    inner = _INNER_GUARDED if typed else _INNER_FORMULA
    return ("'" if needed else "") + inner.sub("'", text)


def unguard(cell: str) -> str:
    """The text of a cell, without padding and without the apostrophes that `guard` adds."""
    if "'" not in cell:
        return cell.strip()
    return _INNER_GUARD.sub("", cell[1:] if _is_guarded(cell) else cell.strip())


def _is_guarded(cell: str) -> bool:
    bare = cell.lstrip("'")
    return bare != cell and (bool(_FORMULA.match(bare)) or not is_word(bare))
