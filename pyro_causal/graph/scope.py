"""Mixed policy scopes: what to set, and what to look at first."""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from pyro_causal.checks import as_names
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import find_cycle
from pyro_causal.graph.diagram import Adjacency, Diagram, Names, step
from pyro_causal.notebook import html_table
from pyro_causal.wording import and_list


class Scope(Mapping[str, Names]):
    """A hashable mapping from each action to the contexts that its policy may read.

    The empty scope sets nothing and only observes.

    Example:
        >>> Scope({"X1": ["C"], "X2": ["C"], "X3": []})
        <X1, X2 | C> <X3>
    """

    __slots__ = ("_contexts", "_hash")

    def __init__(self, contexts: Mapping[str, Iterable[str]] | None = None) -> None:
        contexts = {} if contexts is None else contexts
        if not isinstance(contexts, Mapping):
            raise CausalError(
                f"A scope maps actions to their contexts, as in {{'X': ['C']}}; got {contexts!r}."
            )
        self._contexts = {
            action: frozenset(as_names(contexts[action], f"The contexts of {action!r}"))
            for action in in_order(as_names(contexts, "The scope"))
        }
        self._hash = hash(frozenset(self._contexts.items()))
        require_acyclic(self._contexts, self)

    def __getitem__(self, action: str) -> Names:
        return self._contexts[action]

    def __iter__(self) -> Iterator[str]:
        return iter(self._contexts)

    def __len__(self) -> int:
        return len(self._contexts)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[object, ...]:
        # Hashes of text differ between processes, so a copy must compute its own.
        return Scope, (self._contexts,)

    def __repr__(self) -> str:
        return briefly(self, sys.maxsize)

    def _repr_html_(self) -> str:
        groups = _grouped(self).items()
        rows = [(and_list(actions), and_list(in_order(seen), 12)) for seen, actions in groups]
        return html_table("Scope" if self else "Scope: observe only", rows, ("Set", "After seeing"))


@dataclass(frozen=True)
class Stage:
    """Actions that share their contexts, and so are chosen together.

    `earlier` are the actions of other stages that these contexts also determine. The stage
    may use their values without learning anything from outside its contexts.
    """

    actions: tuple[str, ...]
    contexts: tuple[str, ...]
    earlier: tuple[str, ...]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.contexts + self.earlier


def stages_of(scope: Adjacency, diagram: Diagram) -> tuple[Stage, ...]:
    """The stages of `scope`, each after all those that can affect what it sees."""
    acted = diagram.under(scope)
    groups = _grouped(scope)
    ordered = sorted(groups, key=lambda seen: (len(acted.ancestors(seen)), len(seen), sorted(seen)))
    return tuple(
        Stage(
            actions=tuple(groups[seen]),
            contexts=in_order(seen),
            earlier=in_order(name for name in scope if scope[name] < seen and name not in seen),
        )
        for seen in ordered
    )


def briefly(scope: Scope, most: int) -> str:
    """The text of `scope`, with at most about `most` names in each list."""

    def listed(names: Sequence[str]) -> str:
        shown = names if len(names) <= most + 1 else [*names[:most], f"+{len(names) - most} more"]
        return ", ".join(shown)

    parts = [
        listed(actions) + (f" | {listed(in_order(contexts))}" if contexts else "")
        for contexts, actions in _grouped(scope).items()
    ]
    return " ".join(f"<{part}>" for part in parts) or "<observe only>"


def contexts_of(scope: Adjacency) -> Names:
    """Every variable that some action of `scope` reads."""
    return step(scope, scope)


def require_acyclic(parents: Adjacency, scope: Adjacency) -> None:
    """Refuse `scope` if `parents`, the graph under it, has a cycle."""
    if cycle := find_cycle(parents):
        raise CausalError(
            f"The scope {scope} makes a cycle: {cycle}. An action cannot look at something that "
            "it affects; remove that context."
        )


def in_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sort names as people do, with X2 before X10."""
    return tuple(sorted(names, key=lambda n: (re.sub(r"\d+", lambda m: m[0].zfill(20), n), n)))


def _grouped(scope: Adjacency) -> dict[Names, list[str]]:
    groups: dict[Names, list[str]] = {}
    for action, contexts in scope.items():
        groups.setdefault(contexts, []).append(action)
    return groups
