"""The causal graph, as it is or under a scope."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, known_names
from pyro_causal.graph.picture.parts import ARROW_COLOURS, BOX_LOOKS, parts_of
from pyro_causal.graph.picture.sketch import CORNER, FONT_SIZE, Arrow, Box, Sketch, sketch_of
from pyro_causal.graph.scope import Scope, contexts_of, require_acyclic
from pyro_causal.plots.canvas import add_legend, axes_for, literal, say
from pyro_causal.problem.dynamic import DynamicProblem, contexts_at, timed
from pyro_causal.problem.problem import Problem

_POINTS_PER_INCH, _LARGEST_INCHES, _MOST_ZOOM = 72, 40, 1.25
_POINTS_PER_KEY, _POINTS_PER_ROW, _FRAME = 74, 17, 6
_ARROW_WORDS = {"suspected": "may be missing", "policy": "policy", "hidden": "hidden cause"}
_DASHES = 0, (3, 2)


def graph(
    system: CausalGraph | Problem | DynamicProblem,
    scope: Mapping[str, Iterable[str]] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph from causes on the left to effects on the right.

    A problem's variables are coloured by their roles. Confounded variables have a dashed hidden
    cause. Beyond 20 variables, those with the same role and neighbours share a box.

    Args:
        system: A graph, or a problem.
        scope: Show the graph under it: its actions depend on their contexts and on nothing else.
    """
    sketch = sketch_for(system, scope)
    return draw_sketch(sketch, axes_for(ax, size_of(sketch)))


def sketch_for(
    system: object, scope: Mapping[str, Iterable[str]] | None, widened: CausalGraph | None = None
) -> Sketch:
    """The links that only the `widened` graph has are drawn as suspected."""
    plain = system.graph if isinstance(system, Problem | DynamicProblem) else system
    if not isinstance(plain, CausalGraph):
        raise CausalError(
            f"Cannot draw {type(system).__name__}. Pass a CausalGraph or a problem, such as "
            "scm.graph or study.problem."
        )
    acted, roles = Scope(scope), _roles(system)
    roles |= dict.fromkeys(known_names(plain, contexts_of(acted), "context"), "is seen first")
    roles |= dict.fromkeys(known_names(plain, acted, "action"), "is set")
    diagram = diagram_of(plain).under(acted)
    require_acyclic(diagram.parents, acted)
    if widened is None:
        return sketch_of(*parts_of(diagram, roles, acted))
    edges = sorted({*widened.edges} - {*plain.edges})
    pairs = sorted({*widened.confounded} - {*plain.confounded})
    return sketch_of(*parts_of(diagram, roles, acted, edges, pairs))


def size_of(sketch: Sketch) -> tuple[float, float]:
    """The inches of a figure in which the text has its usual size."""
    keys = len(_keys(sketch))
    width = max(sketch.width, _POINTS_PER_KEY * min(keys, 4), 150)
    height = max(sketch.height, 30) + _POINTS_PER_ROW * _rows(keys, width) + _FRAME
    scale = min(1 / _POINTS_PER_INCH, _LARGEST_INCHES / max(width, height))
    return (width + _FRAME) * scale, height * scale


def draw_sketch(sketch: Sketch, ax: Axes) -> Axes:
    if not sketch.boxes:
        return say(ax, "The graph is empty.")
    (across, down), keys = _room(ax), _keys(sketch)
    rows = _rows(len(keys), across)
    zoom = min(across / sketch.width, max(down - _POINTS_PER_ROW * rows, down / 2) / sketch.height)
    zoom = min(zoom, _MOST_ZOOM)
    for arrow in sketch.arrows:
        _draw_arrow(ax, arrow, min(1.0, zoom))
    for box in sketch.boxes:
        _draw_box(ax, box)
    # A small graph gets margins, and not huge boxes. The legend has a strip at the top.
    margin, strip = (across / zoom - sketch.width) / 2, _POINTS_PER_ROW * rows / zoom
    ax.set(xlim=(-margin, sketch.width + margin), ylim=(sketch.height, -strip), aspect="equal")
    ax.set_axis_off()
    if keys:
        add_legend(ax, keys, ncols=-(-len(keys) // rows), loc="upper center", bbox_to_anchor=None)
    return ax


def _room(ax: Axes) -> tuple[float, float]:
    """The width and the height, in points, that the axes will have."""
    figure, cell = ax.figure, ax.get_subplotspec()
    if cell is None or figure.get_layout_engine() is None:
        width, height = np.array(ax.bbox.size) * _POINTS_PER_INCH / figure.dpi
        return width, height
    # A layout engine gives axes without ticks nearly all of their cell.
    rows, columns = cell.get_gridspec().get_geometry()
    width, height = np.array(figure.bbox.size) * _POINTS_PER_INCH / figure.dpi
    return width * len(cell.colspan) / columns - _FRAME, height * len(cell.rowspan) / rows - _FRAME


class _Name(Text):
    """Text that grows and shrinks with its box."""

    def draw(self, renderer: RendererBase) -> None:
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (FONT_SIZE, 0)])
        self.set_fontsize(max(1.0, abs(right - left) / renderer.points_to_pixels(1.0)))
        super().draw(renderer)


def _roles(system: object) -> dict[str, str]:
    if not isinstance(system, Problem | DynamicProblem):
        return {}
    roles = dict.fromkeys(system.constraints, "constrained")
    roles |= dict.fromkeys(system.actions, "action") | {system.target: "target"}
    if isinstance(system, DynamicProblem):
        steps = range(system.steps)
        seen = {name: "may be seen" for step in steps for name in contexts_at(system, step)}
        return seen | {timed(name, step): roles[name] for step in steps for name in roles}
    return dict.fromkeys(system.contexts, "may be seen") | roles


def _draw_arrow(ax: Axes, arrow: Arrow, weight: float) -> None:
    path = Path(arrow.curve, [Path.MOVETO, *[Path.CURVE4] * (len(arrow.curve) - 1)])
    ax.add_artist(PathPatch(path, fill=False, **_stroke(arrow.kind, weight)))
    ax.add_artist(Polygon(arrow.head, color=ARROW_COLOURS[arrow.kind], linewidth=0))


def _stroke(kind: str, weight: float = 1.0) -> dict[str, Any]:
    return {
        "color": ARROW_COLOURS[kind],
        "linewidth": weight * (1.8 if kind in ("policy", "suspected") else 1.0),
        "linestyle": _DASHES if kind in ("hidden", "suspected") else "solid",
    }


def _draw_box(ax: Axes, box: Box) -> None:
    look, style = (
        BOX_LOOKS[box.part.role],
        f"round,pad=0,rounding_size={min(CORNER, box.width / 2)}",
    )
    ax.add_artist(
        FancyBboxPatch(box.corner, box.width, box.height, style, fc=look.fill, ec=look.line)
    )
    for line, y in box.lines:
        name = _Name(box.x, y, literal(line, 50), color=look.ink, horizontalalignment="center")
        name.set_in_layout(False)
        ax.add_artist(name)


def _keys(sketch: Sketch) -> list[Patch | Line2D]:
    roles = {box.part.role for box in sketch.boxes} - {"variable", "hidden"}
    kinds = {arrow.kind for arrow in sketch.arrows}
    return [
        *(
            Patch(fc=b.fill, ec=b.line, label=role)
            for role, b in BOX_LOOKS.items()
            if role in roles
        ),
        *(Line2D([], [], label=w, **_stroke(k)) for k, w in _ARROW_WORDS.items() if k in kinds),
    ]


def _rows(keys: int, width: float) -> int:
    """Those of a legend."""
    return -(-keys // max(1, int((width + 1) // _POINTS_PER_KEY)))
