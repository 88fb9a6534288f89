"""Reading a causal graph from networkx, DOT or dagitty."""

import os
import re
from typing import TYPE_CHECKING

from pyro_causal.errors import CausalError
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.syntax import parse_graph
from pyro_causal.files.text import MOST_BYTES, located, read_text, with_plain_line_ends
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.tables.disk import as_path
from pyro_causal.tables.limits import require_within

if TYPE_CHECKING:
    import networkx as nx

_SIGN_OF_TEXT = re.compile(r"[{\n→←↔]|->|<-|\s--\s")


def read_graph(source: "nx.DiGraph | str | os.PathLike[str]") -> CausalGraph:
    """The causal graph in a networkx graph, in DOT or dagitty text, or in a file of either.

    An edge is bidirected if it is written `<->`, or marked `dir=both` or `bidirected`. A node
    marked `latent` is projected out.

    Example:
        >>> read_graph("dag { U [latent]  U -> {X Y}  X -> M -> Y }")
        CausalGraph([('M', 'Y'), ('X', 'M')], confounded=[('X', 'Y')])
    """
    if not isinstance(source, str | os.PathLike):
        return _from_networkx(source).graph()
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
        text = with_plain_line_ends(str(source))
    else:
        path = as_path(source, "A graph")
        place, text = str(path), read_text(path)
    try:
        drawing = parse_graph(text)
    except CausalError as error:
        raise CausalError(f"{place}, {error}") from None
    if not drawing.nodes:
        raise CausalError(f"{place} has no variables. Write edges, as in dag {{ X -> Y }}.")
    return drawing


def _from_networkx(source: "nx.DiGraph") -> Drawing:
    import networkx as nx

    if not isinstance(source, nx.Graph):
        raise CausalError(
            "A graph is read from a networkx DiGraph, DOT or dagitty text, or the path of a file, "
            f"not {type(source).__name__}. For a list of edges, use CausalGraph(edges)."
        )
    drawing = Drawing()
    for name, marks in source.nodes(data=True):
        if not isinstance(name, str):
            raise CausalError(
                f"The node {name!r} is not text. Use networkx.relabel_nodes(graph, str)."
            )
        drawing.add_node(name, marks)
    for first, second, marks in source.edges(data=True):
        drawing.add_edge(first, "->" if source.is_directed() else "--", second, marks)
    for pair in CausalGraph([], source.graph.get("confounded", ())).confounded:
        # A subgraph inherits the whole list, and must not regain the nodes that it left out.
        if all(name in source for name in pair):
            drawing.add_edge(pair[0], "<->", pair[1])
    return drawing
