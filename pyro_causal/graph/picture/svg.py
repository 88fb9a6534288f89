"""A graph as SVG, for notebooks."""

from collections.abc import Iterable, Iterator
from html import escape

from pyro_causal.graph.diagram import Diagram
from pyro_causal.graph.picture.parts import ARROW_COLOURS, BOX_LOOKS, parts_of
from pyro_causal.graph.picture.sketch import CORNER, FONT_SIZE, Point, Sketch, sketch_of

_MOST_PARTS, _MOST_ARROWS = 150, 300


def svg_of(diagram: Diagram) -> str | None:
    """None if the graph is too tangled to lay out at once."""
    parts, arrows = parts_of(diagram, {}, ())
    if not parts or len(parts) > _MOST_PARTS or len(arrows) > _MOST_ARROWS:
        return None
    sketch = sketch_of(parts, arrows)
    width, height = f"{sketch.width:.0f}", f"{sketch.height:.0f}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="{FONT_SIZE}" '
        'text-anchor="middle"><rect width="100%" height="100%" fill="white"/>'
        f"{''.join(_elements(sketch))}</svg>"
    )


def _elements(sketch: Sketch) -> Iterator[str]:
    for arrow in sketch.arrows:
        colour = ARROW_COLOURS[arrow.kind]
        dashes = ' stroke-dasharray="3 2"' if arrow.kind == "hidden" else ""
        path = f"M{_listed(arrow.curve[:1])}C{_listed(arrow.curve[1:])}"
        yield f'<path d="{path}" fill="none" stroke="{colour}"{dashes}/>'
        yield f'<polygon points="{_listed(arrow.head)}" fill="{colour}"/>'
    for box in sketch.boxes:
        look, (left, top) = BOX_LOOKS[box.part.role], box.corner
        yield (
            f'<rect x="{left:.1f}" y="{top:.1f}" width="{box.width:.1f}" height="{box.height}" '
            f'rx="{CORNER}" fill="{look.fill}" stroke="{look.line}"/>'
        )
        for line, y in box.lines:
            yield f'<text x="{box.x:.1f}" y="{y:.1f}" fill="{look.ink}">{escape(line)}</text>'


def _listed(points: Iterable[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
