"""A graph's boxes and curves, in typographic points from the top left corner."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from unicodedata import east_asian_width

from pyro_causal.graph.picture.parts import Part
from pyro_causal.graph.picture.placement import Edge, Placement, place

Point = tuple[float, float]

FONT_SIZE, LINE_HEIGHT, CORNER = 10.0, 12.0, 5.0
_PADDING, _DOT, _MARGIN, _HEAD = 5.0, 9.0, 4.0, 5.5
_NARROWEST_GAP, _WIDEST_GAP, _PORT_SPACING = 22.0, 80.0, 6.0


@dataclass(frozen=True)
class Box:
    part: Part
    x: float
    y: float
    width: float
    height: float

    @property
    def corner(self) -> Point:
        return self.x - self.width / 2, self.y - self.height / 2

    @property
    def lines(self) -> list[tuple[str, float]]:
        """Each line of text, with the height of its baseline."""
        lines = self.part.lines
        first = self.y + 0.36 * FONT_SIZE - LINE_HEIGHT * (len(lines) - 1) / 2
        return [(line, first + number * LINE_HEIGHT) for number, line in enumerate(lines)]


@dataclass(frozen=True)
class Arrow:
    """`curve` is a start, and then three points for each cubic Bézier segment."""

    kind: str
    curve: list[Point]

    @property
    def head(self) -> list[Point]:
        x, y = self.curve[-1]
        return [(x + _HEAD, y), (x, y - 0.42 * _HEAD), (x, y + 0.42 * _HEAD)]


@dataclass(frozen=True)
class Sketch:
    boxes: list[Box]
    arrows: list[Arrow]
    width: float
    height: float


def sketch_of(parts: Sequence[Part], arrows: Mapping[Edge, str]) -> Sketch:
    widths = [max((_width_of(n) + 2 * _PADDING for n in p.lines), default=_DOT) for p in parts]
    heights = [len(p.lines) * LINE_HEIGHT + 2 * _PADDING if p.names else _DOT for p in parts]
    placement = place(heights, list(arrows))
    spans = _spans(placement, widths)
    reach = {n: heights[n] / 2 if n < len(parts) else 0.0 for n in placement.y}
    top = min((centre - reach[n] for n, centre in placement.y.items()), default=0.0) - _MARGIN
    y = {node: centre - top for node, centre in placement.y.items()}
    boxes = [Box(p, sum(spans[n]) / 2, y[n], widths[n], heights[n]) for n, p in enumerate(parts)]
    ports, drawn = _ports(placement, heights), []
    for (start, end), route in placement.routes.items():
        landing = y[end] + ports[start, end]
        points = [(boxes[start].x + widths[start] / 2, y[start]), (spans[start][1], y[start])]
        points += [(x, y[bend]) for bend in route[1:-1] for x in spans[bend]]
        points += [(spans[end][0] - _HEAD, landing), (boxes[end].corner[0] - _HEAD, landing)]
        drawn.append(Arrow(arrows[start, end], _smooth(points)))
    width = max((right for _, right in spans.values()), default=0.0) + _MARGIN
    return Sketch(boxes, drawn, width, max((y[n] + reach[n] for n in y), default=0.0) + _MARGIN)


def _width_of(text: str) -> float:
    """A generous guess, since the font is the viewer's."""

    def ems(letter: str) -> float:
        if letter in "mwMW@%…" or east_asian_width(letter) in "WF":
            return 1.0
        return 0.38 if letter in "fijlrtI .,:;'()[]/" else 0.64 if letter.islower() else 0.72

    return FONT_SIZE * max(1.3, sum(map(ems, text)))


def _spans(placement: Placement, widths: Sequence[float]) -> dict[int, tuple[float, float]]:
    """The left and right edge of each node's column. Steep arrows get more room."""
    climbs: dict[int, float] = defaultdict(float)
    for route in placement.routes.values():
        for start, end in pairwise(route):
            climbs[start] = max(climbs[start], abs(placement.y[start] - placement.y[end]))
    spans, left = dict[int, tuple[float, float]](), _MARGIN
    for column in placement.columns:
        right = left + max((widths[node] for node in column if node < len(widths)), default=0.0)
        spans |= dict.fromkeys(column, (left, right))
        climb = max((climbs[node] for node in column), default=0.0)
        left = right + min(_NARROWEST_GAP + climb / 4, _WIDEST_GAP)
    return spans


def _ports(placement: Placement, heights: Sequence[float]) -> dict[Edge, float]:
    """How far below its box's centre each arrow lands, so that the heads stay apart."""
    arriving, ports = defaultdict(list), {}
    for edge, route in placement.routes.items():
        arriving[edge[1]].append((placement.y[route[-2]], edge))
    for node, edges in arriving.items():
        spacing = min(_PORT_SPACING, (heights[node] - CORNER) / len(edges))
        for number, (_, edge) in enumerate(sorted(edges)):
            ports[edge] = spacing * (number - (len(edges) - 1) / 2)
    return ports


def _smooth(points: Sequence[Point]) -> list[Point]:
    """A curve that is level at each of the points."""
    curve = [points[0]]
    for (x0, y0), (x1, y1) in pairwise(points):
        curve += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
    return curve
