"""Reading a causal graph from an object, text or a file, whatever its format."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from pyro_causal.errors import CausalError, warn
from pyro_causal.files import bnlearn, edge_lists, networks, old_dagitty
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.other_formats import refuse_by_content, refuse_by_suffix
from pyro_causal.files.syntax import ABOUT_PAGS, parse_graph
from pyro_causal.files.text import MOST_BYTES, located, text_of, with_plain_line_ends
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.tables.disk import as_path, read_bytes
from pyro_causal.tables.limits import require_within
from pyro_causal.tables.workbook import is_workbook

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

_SIGN_OF_TEXT = re.compile(r"[{\n→←↔]|->|<-|\s--\s|^\s*(?:graph\s*)?\[.*\]\s*$|^\s*<")
_NUMBERED_EDGE = re.compile(r"(?m)^[ \t]{0,20}[0-9]{1,6}[.)] (?=[^\n]{0,500}?(?:->|<-|[→←↔]))")
_CIRCLE_MARK = re.compile(r"(?<=[\w\"] )(?:o->|<-o|o-o)(?= [\w\"])")
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*(?:#|//).*")


def read_graph(
    source: "nx.DiGraph | pd.DataFrame | list[tuple[str, str]] | str | os.PathLike[str]",
) -> CausalGraph:
    """The causal graph in a networkx graph, a table or list of edges, some text, or a file.

    Text may be DOT, dagitty, GML, a bnlearn model string, or an edge a line. An edge is bidirected
    if it is written `<->`, or marked `dir=both` or `bidirected`. A node marked `latent` is
    projected out.

    Example:
        >>> read_graph("dag { U [latent]  U -> {X Y}  X -> M -> Y }")
        CausalGraph([('M', 'Y'), ('X', 'M')], confounded=[('X', 'Y')])
    """
    if not isinstance(source, str | os.PathLike):
        return _from_object(source).graph()
    drawing = read_drawing(source)
    with located("The graph text" if is_graph_text(source) else str(source)):
        return drawing.graph()


def is_graph_text(source: object) -> bool:
    """Whether `source` is a graph itself, and not the name of a file."""
    return (
        isinstance(source, str)
        and bool(_SIGN_OF_TEXT.search(source))
        and not os.path.isfile(source)
    )


def read_drawing(source: str | os.PathLike[str]) -> Drawing:
    if is_graph_text(source):
        place = "The graph text"
        require_within(place, len(str(source)), MOST_BYTES, "characters")
        drawing = _from_text(with_plain_line_ends(str(source)), place)
    else:
        path = as_path(source, "A graph")
        place, drawing = str(path), _from_file(path)
    if not drawing.nodes:
        raise CausalError(f"{place} has no variables. Write edges, as in dag {{ X -> Y }}.")
    if not drawing.edges:
        warn(
            f"{place} has no edges, so no variable affects another. If some do, write a line such "
            "as X -> Y for each."
        )
    return drawing


def _from_file(path: Path) -> Drawing:
    content = read_bytes(path, MOST_BYTES)
    try:
        if is_workbook(content):
            return edge_lists.from_table(path)
        return _from_text(text_of(content, path), str(path))
    except CausalError:
        refuse_by_suffix(path)
        raise


def _from_text(text: str, place: str) -> Drawing:
    bare = _COMMENT_LINE.sub("", text).lstrip("\ufeff")
    if all(map(_NUMBERED_EDGE.match, filter(str.strip, bare.split("\n")))):
        text = bare = _NUMBERED_EDGE.sub("", bare)
    refuse_by_content(bare, place)
    if table := edge_lists.parse_table(bare, place):
        return table
    try:
        if networks.is_gml(bare):
            return networks.parse_gml(text.lstrip("\ufeff"))
        if bnlearn.is_model_string(bare):
            return bnlearn.parse_model_string(bare)
        if edge_lists.has_only_names(bare):
            return old_dagitty.parse(bare) or edge_lists.parse_lines(bare)
        if _CIRCLE_MARK.search(bare):
            raise CausalError(f"an edge ends in a circle. {ABOUT_PAGS}")
        return parse_graph(text)
    except CausalError as error:
        raise CausalError(f"{place}, {error}") from None


def _from_object(source: object) -> Drawing:
    import networkx as nx

    if isinstance(source, nx.Graph):
        return networks.from_networkx(source)
    if isinstance(source, list | tuple):
        return networks.from_networkx(CausalGraph(source).to_networkx())
    if hasattr(source, "columns"):
        return edge_lists.from_table(source)
    raise CausalError(
        "A graph is read from a networkx DiGraph, a list of pairs (cause, effect), a DataFrame of "
        f"edges, text, or the path of a file, not {type(source).__name__}."
    )
