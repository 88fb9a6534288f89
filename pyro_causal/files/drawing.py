"""A graph as it was drawn, with its latent variables, and what the marks on it mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import closure, step
from pyro_causal.tables.limits import require_within

MOST_NODES = 2_000
MOST_EDGES = 100_000

Marks = Mapping[str, object]

_ARROWS = ("->", "<-", "<->")
_TRUE, _FALSE = ("true", "yes", "1"), ("false", "no", "0")
_LATENT = ("latent", "hidden", "unobserved")
# DoWhy's name for a hidden cause, and labels like it. "Latent heat" and "Hidden units" are not.
_LATENT_NAME = re.compile(r"unobserved[ _]?confounders?", re.IGNORECASE)
_LATENT_LABEL = re.compile(
    r"^(?:unobserved|unmeasured)|\((?:unobserved|unmeasured|latent|hidden)\)|"
    r"^(?:latent|hidden)(?:[ _](?:confounder|variable|(?:common )?cause)s?)?(?: ?\(.*\))?$"
)


@dataclass
class Drawing:
    """`nodes` says of each variable whether it is latent. The edges are kept in their order."""

    nodes: dict[str, bool] = field(default_factory=dict)
    edges: list[tuple[str, str, str]] = field(default_factory=list)

    def add_node(self, name: str, marks: Marks | None = None) -> None:
        marks = marks or {}
        if _flag(marks, "selected") or _letter(marks, "s"):
            raise CausalError(
                f"{name!r} is marked as selected, but selection bias is not supported. Remove the "
                "mark if the data were not selected on it."
            )
        was_latent = self.nodes[name] if name in self.nodes else _LATENT_NAME.fullmatch(name)
        self.nodes[name] = _is_latent(marks) or bool(was_latent and not _flag(marks, "observed"))
        require_within("The graph", len(self.nodes), MOST_NODES, "variables")

    def add_edge(self, first: str, arrow: str, second: str, marks: Marks | None = None) -> None:
        if arrow == "->" and marks:
            arrow = _drawn_arrow(marks)
        if arrow not in _ARROWS:
            raise CausalError(
                f"The edge between {first!r} and {second!r} is undirected. Give it a direction "
                "with ->, or write <-> for a hidden common cause. If it is from a CPDAG and "
                "the direction is unknown, give the problem a list of graphs, one for each."
            )
        if marks and any(_word(marks.get(key)) in _TRUE for key in (*_LATENT, "selected")):
            warn(
                f"The edge between {first!r} and {second!r} has a mark for variables, which is "
                "ignored there. Mark a variable in a statement of its own, as in U [latent]."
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


def _is_latent(marks: Marks) -> bool:
    if not marks:
        return False
    flags, observed = [_flag(marks, key) for key in _LATENT], _flag(marks, "observed")
    if any(flags) or observed is False or _letter(marks, "l") or _letter(marks, "u"):
        return True
    is_stated = observed or False in flags
    return not is_stated and bool(_LATENT_LABEL.search(_word(marks.get("label", ""))[:200]))


def _letter(marks: Marks, key: str) -> bool:
    """One of dagitty's short marks. With a number, the letter is some other attribute."""
    return _word(marks.get(key)) in ("true", "yes")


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
    if word not in _TRUE + _FALSE:
        raise CausalError(f"The mark {key}={marks[key]!r} is neither true nor false. Write either.")
    return word in _TRUE


def _word(value: object) -> str:
    # networkx keeps the quotes of values that it read from DOT.
    return str(value).strip('"').lower()
