"""The names, arrows and punctuation of DOT and dagitty text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

LAG = r"\[t(?:-([0-9]{1,6}))?\]"

_TOKEN = re.compile(
    r"(?P<skip>[\s\ufeff\u200b]+|(?://|#)[^\n]*|/\*.*?\*/)"
    r"|(?P<arrow><->|<-@|@->|@-@|@--|--@|->|<-|--|[→←↔])"
    r'|(?P<quoted>"(?:[^"\\]|\\.)*+")'
    rf"|(?P<word>-?[\w.\u0300-\u036f]+(?:{LAG})?)"
    r"|(?P<sign>[{}\[\];,=:+])",
    re.DOTALL,
)
_ANGLES = re.compile("[<>]")
_ASCII_ARROWS = {"→": "->", "←": "<-", "↔": "<->"}


class Token(NamedTuple):
    """`kind` is "word", "quoted", "arrow", "unknown", "end", or the punctuation itself."""

    kind: str
    text: str
    line: int


def tokens(text: str) -> Iterator[Token]:
    position, line = 0, 1
    while position < len(text):
        if found := _TOKEN.match(text, position):
            kind, piece = str(found.lastgroup), found[0]
        elif piece := _html(text, position):
            kind = "quoted"
        else:
            kind, piece = "unknown", text[position]
        if kind == "quoted":
            yield Token(kind, piece[1:-1].replace('\\"', '"').replace("\\\n", ""), line)
        elif kind != "skip":
            yield Token(piece if kind == "sign" else kind, _ASCII_ARROWS.get(piece, piece), line)
        position, line = position + len(piece), line + piece.count("\n")
    while True:
        yield Token("end", "", line)


def _html(text: str, start: int) -> str:
    """A DOT label in balanced angle brackets, if one starts here as an attribute's value."""
    depth = 0
    if text[start] == "<" and text[max(0, start - 80) : start].rstrip().endswith("="):
        for angle in _ANGLES.finditer(text, start):
            depth += 1 if angle[0] == "<" else -1
            if not depth:
                return text[start : angle.end()]
    return ""
