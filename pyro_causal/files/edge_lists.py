"""Edges as the rows of a table with a header, or as lines of two names."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, warn
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.text import located
from pyro_causal.tables import read_table
from pyro_causal.tables.decoding import decode
from pyro_causal.tables.delimited import read_delimited
from pyro_causal.tables.headers import Names
from pyro_causal.tables.numerals import is_number
from pyro_causal.tables.spellings import unguard

# The last is ggdag's.
_ENDS = [
    ("from", "to"),
    ("source", "target"),
    ("cause", "effect"),
    ("parent", "child"),
    ("tail", "head"),
    ("name", "to"),
]
_KINDS = ("type", "direction", "arrow", "edge", "kind")
_MARKS = ("bidirected", "confounded", "dir")
_HEADINGS = [*dict.fromkeys(name for ends in _ENDS for name in ends), *_KINDS, *_MARKS]
_ARROWS = {
    **dict.fromkeys(
        ("<->", "↔", "<-->", "bidirected", "bidirectional", "confounded", "both"), "<->"
    ),
    **dict.fromkeys(("<-", "←", "<--", "back", "backward", "reverse"), "<-"),
    **dict.fromkeys(("--", "---", "undirected", "o-o", "o->", "<-o", "@-@", "@->", "<-@"), "--"),
}
_LINES_SEARCHED = 20

_FIELD = re.compile(r'"([^"]*)"|(\S+)')
# networkx ends a line with the edge's attributes.
_DATA = re.compile(r"(?m)(?<=[\w\"][ \t,;])\{(?:'[^\n{}]*)?\}[ \t]*$")
_SIGN_OF_SYNTAX = re.compile(r"[{}→←↔=]|->|<-|--|@-|\[(?!t(?:-[0-9]+)?\])")
_KEYWORD = re.compile(r"\s*(?:strict|(?:di)?graph|p?dag)\s[^{]*\{", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"'(\w+)': '?(\w+)")
_COMMENT = re.compile(r"\s(?:#|//)\s.*")
_REMEDY = "Write each edge on a line of its own, as in Soil moisture -> Yield."


def from_table(source: Any) -> Drawing:
    """From a DataFrame or a workbook."""
    if hasattr(source, "columns"):
        source = source.rename(columns=lambda heading: str(heading).strip().lower())
    table = read_table(source, _HEADINGS, text=_HEADINGS)
    place = table.attrs["read_from"] or "The table"
    if not _ends(table.columns):
        raise CausalError(
            f"{place} has no columns 'from' and 'to'. Give it a row for each edge, under those "
            f"headings. The columns are: {listing(table.attrs['headings'])}."
        )
    cells = table.astype(object).where(table.notna(), "")
    return _from_columns(
        {name: cells[name].map(str).tolist() for name in cells}, table.index, place
    )


def parse_table(text: str, place: str) -> Drawing | None:
    """None if no line near the top is a header of edges."""
    for line in text.lstrip().split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]:
        if _ends([cell.strip('" ').lower() for cell in re.split("[,;\t|]", line[:1000])]):
            sheet = read_delimited(
                decode(text.encode(errors="replace"), place), Names(_HEADINGS), place
            )
            columns = {name: [*map(unguard, cells)] for name, cells in sheet.columns.items()}
            return _from_columns(columns, sheet.rows, place) if _ends(columns) else None
        if re.search("[{→←↔]|->|<-", line):
            break
    return None


def has_only_names(text: str) -> bool:
    """Whether it lacks the arrows, braces and marks of DOT and dagitty."""
    return not (_KEYWORD.match(text) or _SIGN_OF_SYNTAX.search(_DATA.sub("", text)))


def parse_lines(text: str) -> Drawing:
    """A cause, its effect and perhaps a weight a line; or a lone variable."""
    lines = {n: _COMMENT.sub("", line).strip() for n, line in enumerate(text.split("\n"), 1)}
    bare = {n: _DATA.sub("", line).rstrip("\t;,| ") for n, line in lines.items() if line}
    unquoted = re.sub(r'"[^"\n]*"', "", "\n".join(bare.values()))
    separator = next((sign for sign in "\t;,|" if sign in unquoted), None)
    rows = {number: row for number, line in bare.items() if (row := _fields(line, separator))}
    counts = Counter(name for row in rows.values() for name in row[:2])
    first = next(iter(rows.values()), [])
    headings = [cell.lower() for cell in first]
    if ends := _ends(headings[:2]):
        del rows[min(rows)]
    elif separator and len(rows) > 2 and [counts[name] for name in first[:2]] == [1, 1]:
        warn(
            f"The graph's first line is read as the edge {first[0]!r} -> {first[1]!r}, which "
            "touches no other. If it is a header, write 'from' and 'to' there."
        )
    drawing, arrow = Drawing(), "<-" if ends and ends[0] != headings[0] else "->"
    for number, row in rows.items():
        line = lines[number]
        # It may be an edge with another separator than the other lines have.
        is_unclear = len(row) == 1 and counts[row[0]] == 1 and re.search(r"[\s,;|]", row[0])
        is_unclear = is_unclear or re.search(r":(\s|$)", row[0])
        with located(f"line {number}"):
            if not _is_edge_or_node(row) or (is_unclear and line[0] != '"'):
                raise CausalError(f"{line[:60]!r} is not one cause and one effect. {_REMEDY}")
            if len(row) == 1:
                drawing.add_node(row[0])
            else:
                drawing.add_edge(row[0], arrow, row[1], dict(_ATTRIBUTE.findall(line)))
    return drawing


def _is_edge_or_node(row: list[str]) -> bool:
    # Among numbered variables, a third field may be a weight or a second effect.
    has_weight = len(row) == 3 and is_number(row[2]) and not (row[1].isdigit() and row[2].isdigit())
    return all(row) and (len(row) < 3 or has_weight)


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [quoted or word for quoted, word in _FIELD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise CausalError(f"where a line starts {line[:60]!r}: it is too long. {_REMEDY}") from None
    return [cell.strip() for cell in cells]


def _ends(headings: Any) -> tuple[str, str] | None:
    return next((ends for ends in _ENDS if all(name in headings for name in ends)), None)


def _from_columns(columns: Mapping[str, Sequence[str]], rows: Sequence[int], place: str) -> Drawing:
    drawing = Drawing()
    start, end = _ends(columns) or _ENDS[0]
    for position, number in enumerate(rows):
        tidy = {name: " ".join(each[position].split()) for name, each in columns.items()}
        cells = {name: cell for name, cell in tidy.items() if cell}
        # This is how ggdag lists a variable without children.
        if start == "name" and cells.get(end) == "NA":
            del cells[end]
        with located(f"{place}, row {number}"):
            if start in cells and end in cells:
                kinds = (_ARROWS.get(cells.get(name, "").lower()) for name in _KINDS)
                marks = {name: cells.get(name) for name in _MARKS if name in cells}
                drawing.add_edge(cells[start], next(filter(None, kinds), "->"), cells[end], marks)
            elif name := cells.get(start) or cells.get(end):
                drawing.add_node(name)
    return drawing
