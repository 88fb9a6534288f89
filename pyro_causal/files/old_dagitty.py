"""dagitty's older format: a variable and its status a line, an empty line, and their children."""

import re
from collections.abc import Collection, Iterator
from urllib.parse import unquote

from pyro_causal.errors import CausalError
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.text import located

# Exposure, outcome, adjusted, unobserved, selected, or a number for none of these.
_STATUS = re.compile(r"[EOAUS]{1,5}|[0-9]+")
_MOST_WORDS = 8


def parse(text: str) -> Drawing | None:
    """None if the text is in another format."""
    head, *rest = re.split(r"\n[ \t]*\n", text.strip(), maxsplit=1)
    if not (statuses := _statuses(head)):
        return None
    lines = [words for line in "".join(rest).split("\n") if (words := _words(line))]
    # Otherwise, these may be edges into variables such as A and E.
    is_certain = " @" in head or {"E", "O"} <= {*"".join(statuses.values())}
    with located("read as dagitty's older format"):
        try:
            edges = dict.fromkeys(_edges(lines, statuses))
        except CausalError:
            if is_certain:
                raise
            return None
        if not (edges or is_certain):
            return None
        drawing = Drawing()
        for name, status in statuses.items():
            drawing.add_node(name, {"latent": "U" in status, "selected": "S" in status})
        for first, second in edges:
            drawing.add_edge(first, "<->" if (second, first) in edges else "->", second)
    return drawing


def _words(line: str) -> list[str]:
    """Without the positions, which start with @."""
    return [unquote(word) for word in line.split() if not word.startswith("@")]


def _statuses(head: str) -> dict[str, str]:
    found = {}
    for words in filter(None, map(_words, head.split("\n"))):
        status = words.pop() if len(words) > 1 else ""
        if status and not _STATUS.fullmatch(status):
            return {}
        found[" ".join(words)] = status
    return found if any(found.values()) else {}


def _edges(lines: list[list[str]], names: Collection[str]) -> Iterator[tuple[str, str]]:
    is_square = len(lines) == len(names) and all(len(words) == len(names) for words in lines)
    if is_square and all({*words} <= {"0", "1"} for words in lines):
        for parent, row in zip(names, lines, strict=True):
            yield from ((parent, n) for n, cell in zip(names, row, strict=True) if cell == "1")
        return
    for words in lines:
        parent, *children = _names(words, names)
        yield from ((parent, child) for child in children)


def _names(words: list[str], names: Collection[str]) -> Iterator[str]:
    """Each is the longest that was declared, since a name may hold spaces."""
    start = 0
    while start < len(words):
        ends = range(min(start + _MOST_WORDS, len(words)), start, -1)
        end = next((end for end in ends if " ".join(words[start:end]) in names), None)
        if end is None:
            raise CausalError(
                f"{words[start][:60]!r} is not among the variables. Add a line for it above the "
                "empty line."
            )
        yield " ".join(words[start:end])
        start = end
