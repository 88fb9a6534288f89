"""Reading a problem from a TOML file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pyro_causal.checks import as_count, require_known
from pyro_causal.errors import CausalError
from pyro_causal.files.document import as_texts, check_keys, expect, read_document
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.entries import read_bounds, read_cost, read_domain
from pyro_causal.files.graphs import is_graph_text, read_drawing
from pyro_causal.files.lags import unrolled
from pyro_causal.files.modules import is_python_file
from pyro_causal.files.syntax import parse_chain
from pyro_causal.files.text import located
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.costs import Cost
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.problem.problem import Problem
from pyro_causal.tables.disk import as_path

_Entry = TypeVar("_Entry")
_REQUIRED = ("graph", "target", "direction", "actions")
_OPTIONAL = (
    "hidden",
    "contexts",
    "narrow",
    "costs",
    "constraints",
    "max_actions",
    "steps",
    "formulas",
    "rules",
    "required",
)
_SECTIONS = ("actions", "costs", "constraints", "formulas")
_LISTS = ("graph", "hidden", "contexts", "narrow", "rules", "required")
_NAMES = 'a list of names, such as ["X"]'


def read_problem(path: str | os.PathLike[str]) -> Problem | DynamicProblem:
    """The problem in a TOML file; a `DynamicProblem` if the file has `steps`.

    The keys are the arguments of `Problem`, with a `graph` as the system::

        graph = ["Age -> Dose -> Pain", "Age -> Pain"]
        target = "Pain"
        direction = "minimize"

        [actions]
        Dose = { low = 0, high = 10 }
    """
    file = as_path(path, "A problem")
    if is_python_file(str(file)):
        raise CausalError(
            f"{file} is a Python file, and this needs a problem in TOML. Write it so, or import "
            "the problem in Python and give it to Study or estimate_effect."
        )
    document = read_document(file)
    with located(str(file)):
        return _problem(document, file.parent)


def _problem(document: dict[str, Any], folder: Path) -> Problem | DynamicProblem:
    _refuse_strays(document)
    check_keys(document, _REQUIRED, _OPTIONAL)
    steps = as_count(document["steps"], "steps") if "steps" in document else None
    graphs = [_graph(source, document, folder, steps) for source in _sources(document, folder)]
    if steps is not None and len(graphs) > 1:
        raise CausalError("A problem with steps takes one graph, and no rivals. Choose one.")
    target = expect(document["target"], str, "target", 'one name, such as "Y"')
    direction = expect(document["direction"], str, "direction", '"maximize" or "minimize"')
    actions = _section(document, "actions", lambda _, entry: read_domain(entry))
    if not actions:
        raise CausalError("[actions] is empty. Add a line such as X = { low = 0, high = 1 }.")

    def cost(name: str, entry: object) -> Cost:
        require_known(name, actions, "action")
        return read_cost(entry, actions[name])

    options: dict[str, Any] = {
        "costs": _section(document, "costs", cost),
        "constraints": _section(document, "constraints", lambda _, entry: read_bounds(entry)),
        "max_actions": document.get("max_actions"),
    }
    for key in filter(document.__contains__, ("contexts", "narrow", "required")):
        if steps is not None and key == "narrow":
            raise CausalError(
                "A problem with steps takes no narrow, since all its actions count as narrow. "
                "Remove that key."
            )
        options[key] = as_texts(document[key], key, _NAMES)
    options["rules"] = as_texts(document.get("rules", []), "rules", 'a list, such as ["A <= B"]')
    example = 'text between quotes, such as "3 * Yield - Feed"'
    formulas = _section(document, "formulas", lambda _, text: expect(text, str, "It", example))
    if steps is None:
        return Problem(graphs, target, actions, direction, formulas=formulas, **options)
    if formulas:
        raise CausalError("A problem with steps takes no formulas. Tell those values yourself.")
    return DynamicProblem(graphs[0], target, actions, direction, steps, **options)


def _refuse_strays(document: dict[str, Any]) -> None:
    """In TOML, a key written below a [section] belongs to it, which is easy to overlook."""
    sections = {name: document[name] for name in _SECTIONS if isinstance(document.get(name), dict)}
    # An action may itself be called "steps" or "direction".
    actions = [
        name
        for name, entry in sections.get("actions", {}).items()
        if isinstance(entry, dict) or (isinstance(entry, list) and name not in _LISTS)
    ]
    for section, entries in sections.items():
        for key, entry in entries.items():
            if key in _REQUIRED + _OPTIONAL and key not in actions and not isinstance(entry, dict):
                raise CausalError(
                    f"The key {key!r} is under [{section}]. Move it above the first [section]."
                )


def _section(
    document: dict[str, Any], section: str, read: Callable[[str, object], _Entry]
) -> dict[str, _Entry]:
    example = f"[{section}] on a line of its own, and then a line for each variable"
    found = {}
    for name, entry in expect(document.get(section, {}), dict, section, example).items():
        with located(f"{section}.{name}"):
            found[name] = read(name, entry)
    return found


def _sources(document: dict[str, Any], folder: Path) -> list[Any]:
    """One for each rival graph: a file, or a list of edges."""
    given = document["graph"]
    if not isinstance(given, list) or not given:
        return [given]

    def is_file(item: object) -> bool:
        return isinstance(item, str) and not is_graph_text(item) and os.path.isfile(folder / item)

    # A lone name in a list of edges may happen to be that of a file.
    has_edges = any(isinstance(item, str) and is_graph_text(item) for item in given)
    has_graphs = any(isinstance(item, list) or is_file(item) for item in given)
    return given if has_graphs and not has_edges else [given]


def _graph(source: Any, document: dict[str, Any], folder: Path, steps: int | None) -> CausalGraph:
    drawing = Drawing()
    if isinstance(source, str):
        with located("graph"):
            drawing = read_drawing(source if is_graph_text(source) else folder / source)
    else:
        example = 'a list of edges, such as ["X -> Y"], or the name of a graph file'
        for chain in as_texts(source, "graph", example):
            with located(f"graph, at {chain[:100]!r}"):
                parse_chain(chain, drawing)
    for name in as_texts(document.get("hidden", []), "hidden", _NAMES):
        require_known(name, drawing.nodes, "hidden variable")
        drawing.add_node(name, {"latent": True})
    with located("graph"):
        return unrolled(drawing, steps).graph()
