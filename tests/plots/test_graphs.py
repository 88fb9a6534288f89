import itertools
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch

import pyro_causal as pc
from pyro_causal.models import coral, many_variables
from pyro_causal.plots.graphs import sketch_for
from tests.plots.studies import IMAGE, MARKUP, MATHS, awkward, dosing, seasons, watering

GRAPH = pc.CausalGraph([("C", "X"), ("X", "Y"), ("W", "Y"), ("C", "Y")], [("X", "Y")])
PROBLEM = pc.Problem(GRAPH, "Y", {"X": pc.Real(0, 1)}, "maximize", contexts=["W"])


def arrows_of(sketch):
    """By the boxes that each curve really starts and ends at."""

    def at(x, y):
        (box,) = (
            b
            for b in sketch.boxes
            if abs(x - b.x) <= b.width / 2 + 1e-6 and abs(y - b.y) <= b.height / 2
        )
        return "".join(box.part.names) or "hidden"

    return {(at(*a.curve[0]), at(*a.head[0]), a.kind) for a in sketch.arrows}


def test_arrows_roles_and_confounders():
    sketch = sketch_for(PROBLEM, None)
    hidden = {("hidden", "X", "hidden"), ("hidden", "Y", "hidden")}
    assert arrows_of(sketch) == {(*edge, "cause") for edge in GRAPH.edges} | hidden
    roles = {box.part.names[0]: box.part.role for box in sketch.boxes if box.part.names}
    assert roles == {"C": "variable", "X": "action", "W": "may be seen", "Y": "target"}


def test_a_scope_replaces_all_that_points_at_its_actions():
    causes = {(name, "Y", "cause") for name in "CXW"}
    assert arrows_of(sketch_for(PROBLEM, {"X": ["W"]})) == causes | {("W", "X", "policy")}


def test_hidden_causes_cover_just_the_confounded_pairs():
    pairs = [("A", "B"), ("A", "C"), ("B", "C"), ("C", "D")]
    arrows = sketch_for(pc.CausalGraph([], pairs), None).arrows
    assert len(arrows) == 5
    assert len({arrow.curve[0] for arrow in arrows}) == 2


@pytest.mark.parametrize("problem", [many_variables.problem, coral.problem], ids=["87", "dense"])
def test_no_box_is_overlapped_or_crossed_and_names_fit(problem, ax):
    pc.plots.graph(problem, ax=ax).figure.canvas.draw()
    boxes = [p.get_window_extent() for p in ax.patches if isinstance(p, FancyBboxPatch)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert not any(box.overlaps(ax.get_legend().get_window_extent()) for box in boxes)
    for text in ax.texts:
        assert text.get_fontsize() > 7
        corners = text.get_window_extent().get_points()
        assert any(box.count_contains(corners) == 2 for box in boxes)
    sketch = sketch_for(problem, None)
    points = np.concatenate([arrow.curve[1:] for arrow in sketch.arrows])
    for box in sketch.boxes:
        reach = np.array([box.width, box.height]) / 2 - 1e-6
        assert not (np.abs(points - (box.x, box.y)) < reach).all(1).any()


def test_a_large_graph_gathers_variables_that_are_alike(ax):
    texts = {text.get_text() for text in pc.plots.graph(many_variables.problem, ax=ax).texts}
    assert texts >= {"Ct1 … Ct50", "50 variables", "Xt1 … Xt27", "27 variables", "X2", "C6", "Y"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("XY",), "Cannot draw str"),
        ((GRAPH, {"Z": []}), "Unknown action 'Z'"),
        ((GRAPH, {"C": ["Y"]}), "cycle"),
    ],
)
def test_refusals(arguments, message, ax):
    with pytest.raises(pc.CausalError, match=message):
        pc.plots.graph(*arguments, ax=ax)


def test_a_graph_shows_in_a_notebook_without_torch_or_matplotlib():
    code = (
        "import sys, pyro_causal as pc, pyro_causal.cli;"
        "pc.CausalGraph([('X', 'Y')])._repr_svg_(); pc.Scope({'X': []})._repr_html_();"
        "print(sorted({'torch', 'matplotlib', 'jinja2'} & {*sys.modules}))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def texts_of(markup):
    root = ElementTree.fromstring(markup)
    assert not any(element.tag.endswith(("script", "img")) for element in root.iter())
    return [*root.itertext()]


def test_notebook_displays_keep_names_as_text():
    graph = pc.CausalGraph([("<script>", "a&b"), ("a&b", "nul\0")])
    assert texts_of(graph._repr_svg_()) == ["<script>", "a&b", r"'nul\x00'"]
    assert texts_of(pc.Scope({MARKUP: [IMAGE]})._repr_html_())[-2:] == [MARKUP, IMAGE]
    assert texts_of(pc.Estimate(1, 0.1, name=MARKUP)._repr_html_()) == [
        f"{MARKUP}: 1.00 (95% interval 0.804 to 1.20)"
    ]
    assert texts_of(awkward()._repr_html_())[0] == f"Study to maximize {MATHS}: 50 trials"
    assert f"Mean of {MATHS}" in texts_of(awkward().recommend()._repr_html_())


def test_notebook_displays_hold_the_results():
    assert texts_of(watering()._repr_html_())[-4:] == ["<Water | Heat>", "60", "0", "0"]
    shown = texts_of(dosing(lambda dose: -dose).recommend()._repr_html_())
    assert shown[:3] == ["Recommendation: <Dose>", "Set Dose to", "10"]
    assert "1 of 3 steps committed" in texts_of(seasons(1)._repr_html_())[0]
    tangle = pc.CausalGraph(list(itertools.combinations(map(str, range(40)), 2)))
    assert tangle._repr_svg_() is None


def test_overlap_shades_the_share_of_rows_that_lack_it():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 1500)
    graph, data = pc.CausalGraph([("Z", "X")]), {"Z": z, "X": rng.random(1500) < 0.5 * (z > 0)}
    ax = pc.plots.overlap(graph, data, "X")
    assert ax.get_xlabel() == "Chance of X = 1"
    assert re.match(r"no overlap: (3[5-9]|4\d|50)%", ax.get_legend().get_texts()[0].get_text())
    ax = pc.plots.overlap(graph, {"Z": z, "X": z + rng.uniform(-0.2, 0.2, 1500)}, "X", 0.0)
    assert re.match(
        r"no overlap at 0: (7[7-9]|8[0-2])%", ax.get_legend().get_texts()[-1].get_text()
    )
