"""networkx graphs, and GML, which networkx reads."""

import re
from collections import Counter
from typing import TYPE_CHECKING

from pyro_causal.errors import CausalError
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.text import located
from pyro_causal.graph.causal_graph import CausalGraph

if TYPE_CHECKING:
    import networkx as nx

# dagitty too may start with "graph [", but it has an = after each key.
_GML = re.compile(r'\s*+(?:\w++\s++(?:"[^"]*+"|[0-9.]++)\s++)*+graph\s*+\[\s*+\w++\s*+[^=]')


def from_networkx(source: "nx.DiGraph") -> Drawing:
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


def is_gml(text: str) -> bool:
    return bool(_GML.match(text))


def parse_gml(text: str) -> Drawing:
    """A node is called by its label, or else by its name or its id."""
    import networkx as nx

    with located("read as GML"):
        try:
            graph = nx.parse_gml(text, label=None)
        # Values of the wrong kind get past networkx's own checks.
        except (
            nx.NetworkXError,
            RecursionError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise CausalError(
                f"{str(error)[:200]}. Correct it, or save the graph again from its program."
            ) from None
        if not graph.is_directed():
            raise CausalError(
                "The graph is undirected. If each edge runs from its source to its target, write "
                "directed 1 after graph [."
            )
        names = {
            node: str(marks.get("label") or marks.get("name") or node)
            for node, marks in graph.nodes(data=True)
        }
        for name, count in Counter(names.values()).items():
            if count > 1:
                raise CausalError(f"{count} nodes are called {name!r}. Give each its own label.")
        return from_networkx(nx.relabel_nodes(graph, names))
