"""A graph as it was drawn, with its latent variables, and what the marks on it mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import closure, step
from pyro_causal.tables.limits import require_within

MOST_NODES = 2_000
MOST_EDGES = 100_000

Marks = Mapping[str, object]

_ARROWS = ("->", "<-", "<->")


@dataclass
class Drawing:
    """`nodes` says of each variable whether it is latent. The edges are kept in their order."""

    nodes: dict[str, bool] = field(default_factory=dict)
    edges: list[tuple[str, str, str]] = field(default_factory=list)

    def add_node(self, name: str, marks: Marks | None = None) -> None:
        marks = marks or {}
        if _flag(marks, "selected"):
            raise CausalError(
                f"{name!r} is marked as selected, but selection bias is not supported. Remove the "
                "mark if the data were not selected on it."
            )
        hidden = any(_flag(marks, key) for key in ("latent", "hidden", "unobserved"))
        self.nodes[name] = self.nodes.get(name) or hidden or _flag(marks, "observed") is False
        require_within("The graph", len(self.nodes), MOST_NODES, "variables")

    def add_edge(self, first: str, arrow: str, second: str, marks: Marks | None = None) -> None:
        if arrow == "->" and marks:
            arrow = _drawn_arrow(marks)
        if arrow not in _ARROWS:
            raise CausalError(
                f"The edge between {first!r} and {second!r} is undirected. Give it a direction "
                "with ->, or write <-> for a hidden common cause."
            )
        self.add_node(first)
        self.add_node(second)
        self.edges.append((second, "->", first) if arrow == "<-" else (first, arrow, second))
        require_within("The graph", len(self.edges), MOST_EDGES, "edges")

    def graph(self) -> CausalGraph:
        """The graph over the observed variables."""
        directed = [(first, second) for first, arrow, second in self.edges if arrow == "->"]
        confounded = [(first, second) for first, arrow, second in self.edges if arrow == "<->"]
        whole = CausalGraph(directed, confounded, self.nodes)
        latent = {name for name, is_latent in self.nodes.items() if is_latent}
        children = diagram_of(whole).children
        for name in latent:
            reached = len(step(closure([name], children, within=latent), children) - latent)
            pairs = reached * (reached - 1) // 2
            require_within("The graph", pairs, MOST_EDGES, f"pairs confounded by {name!r}")
        return whole.project(name for name in self.nodes if name not in latent)


def _drawn_arrow(marks: Marks) -> str:
    if _flag(marks, "bidirected") or _flag(marks, "confounded"):
        return "<->"
    direction = _word(marks.get("dir", "forward"))
    if direction not in ("forward", "back", "both", "none"):
        raise CausalError(f"An edge has dir={direction}. Use forward, back or both.")
    head = direction in ("forward", "both") and _word(marks.get("arrowhead", "")) != "none"
    tail = direction in ("back", "both") and _word(marks.get("arrowtail", "")) != "none"
    return ("<" if tail else "") + "-" + (">" if head else "")


def _flag(marks: Marks, key: str) -> bool | None:
    if marks.get(key) is None:
        return None
    word = _word(marks[key])
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise CausalError(f"The mark {key}={marks[key]!r} is neither true nor false. Write either.")
    return word in ("true", "yes", "1")


def _word(value: object) -> str:
    # networkx keeps the quotes of values that it read from DOT.
    return str(value).strip('"').lower()
