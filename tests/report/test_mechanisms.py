"""The learned mechanisms and the swings, on systems whose equations are known."""

import base64
from functools import cache
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.special import expit

import pyro_causal as pc
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.report.findings import Findings
from pyro_causal.report.importance import importances
from pyro_causal.report.learned import causes_among, learned_under
from pyro_causal.report.mechanisms import mechanisms_section
from tests.plots.studies import IMAGE, MARKUP, MATHS, dosing, imported

UNIT = pc.Real(0, 1)


def study_of(edges, columns, actions, confounded=(), direction="maximize", **options):
    problem = pc.Problem(pc.CausalGraph(edges, confounded), "Y", actions, direction, [], [*actions])
    return imported(problem, [*actions], columns, **options)


def learned_from(study):
    return learned_under(study, pc.Scope(dict.fromkeys(study.problem.actions, ())))


def section_of(study):
    return mechanisms_section(Findings(study, None))


def texts_of(picture):
    svg = base64.b64decode(picture.address.partition(",")[2])
    return [text for text in map(str.strip, ElementTree.fromstring(svg).itertext()) if text]


def slice_of(fit, name):
    return fit.along(next(moved for moved in fit.inputs if moved.name == name))


def chain_columns(unit=1.0):
    """M = 100 + 10 A and Y = 50 - 3 (M - 100) + 4 Rain, plus noise. B does nothing."""
    rng = np.random.default_rng(0)
    (a, b), rain = rng.uniform(size=(2, 60)), rng.normal(size=60)
    m = 100 + 10 * a + 0.5 * rng.normal(size=60)
    y = 50 - 3 * (m - 100) + 4 * rain + rng.normal(size=60)
    return {"A": a, "B": b, "Rain": rain, "M": m, "Y": unit * y}


@cache
def chain(direction="maximize", unit=1.0, method="auto"):
    edges = [("A", "M"), ("M", "Y"), ("B", "Y"), ("Rain", "Y")]
    return study_of(
        edges, chain_columns(unit), {"A": UNIT, "B": UNIT}, (), direction, method=method
    )


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_curves_and_dots_are_in_the_variables_own_units(direction):
    fits, data = learned_from(chain(direction)).regressions, chain_columns()
    part = slice_of(fits["Y"], "M")
    mean, *ends = part.curves[..., 0]
    rain = np.sort(data["Rain"])[30]
    truth = 50 - 3 * (part.places - 100) + 4 * rain
    assert part.places[[0, -1]] == pytest.approx([data["M"].min(), data["M"].max()])
    assert mean == pytest.approx(truth, abs=0.8)
    assert np.mean((np.min(ends, 0) < truth) & (truth < np.max(ends, 0))) > 0.9
    # A line through 60 points with unit noise has an error of 1 / √60 at their centre.
    assert 0.8 < np.ptp(ends, axis=0).min() / (2 * 1.96 / 60**0.5) < 2
    assert part.dots[:, 0] == pytest.approx(data["Y"] - 4 * (data["Rain"] - rain), abs=1.5)
    assert slice_of(fits["M"], "A").curves[0, [0, -1], 0] == pytest.approx([100, 110], abs=0.4)
    assert fits["M"].rows == 60
    assert fits["M"].explained == pytest.approx(1 - 0.25 / data["M"].var(), abs=0.015)


@pytest.mark.parametrize(("direction", "unit"), [("maximize", 1.0), ("minimize", 1e200)])
def test_a_swing_is_the_product_of_the_slopes_times_the_range(direction, unit):
    found = {entry.name: entry for entry in importances(learned_from(chain(direction, unit)))}
    data = chain_columns()
    for name, slope in ("A", 30), ("M", 3), ("Rain", 4):
        assert found[name].swing.mean / unit == pytest.approx(slope * np.ptp(data[name]), rel=0.05)
    least_squares_error = np.ptp(data["Rain"]) / (data["Rain"].std() * 60**0.5)
    assert 0.7 < found["Rain"].swing.stderr / unit / least_squares_error < 2
    assert [(e.name, e.is_shown) for e in found.values()] == [
        ("M", True),
        ("A", True),
        ("Rain", True),
        ("B", False),
    ]


@pytest.mark.parametrize("method", ["random", "cbo"])
def test_the_method_makes_no_difference(method):
    assert section_of(chain(method=method)) == section_of(chain())


def test_an_interaction_without_a_main_effect_matters():
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    actions = dict.fromkeys("AB", pc.Real(-1, 1))
    study = study_of([("A", "Y"), ("B", "Y")], {"A": a, "B": b, "Y": a * b}, actions)
    # The swing of A is 2 |B|, whose mean is 1.
    first, second = importances(learned_from(study))
    for entry in first, second:
        assert entry.is_shown
        assert abs(entry.swing.mean - 1) < 3 * entry.swing.stderr < 0.45


@pytest.mark.parametrize("seed", range(6))
def test_noise_in_a_few_rows_does_not_pass_for_a_mechanism(seed):
    columns = dict(zip("ABCDY", np.random.default_rng(seed).uniform(size=(5, 12)), strict=True))
    section = section_of(study_of([(n, "Y") for n in "ABCD"], columns, dict.fromkeys("ABCD", UNIT)))
    (picture,) = section.pictures
    assert "That is a poor fit" in picture.caption
    assert texts_of(picture).count("poor fit") == 4
    assert {tuple(row[2:]) for row in section.importance.rows} == {
        ("\N{EN DASH}", "Unknown: it rests on a poor fit of Y")
    }


def test_many_rows_show_the_mean_of_a_binary_target():
    rng = np.random.default_rng(0)
    a = rng.uniform(size=1000)
    columns = {"A": a, "Y": 1.0 * (rng.uniform(size=1000) < 0.25 + 0.5 * a)}
    learned = learned_from(study_of([("A", "Y")], columns, {"A": UNIT}))
    assert learned.regressions["Y"].explained == pytest.approx(1 / 12, abs=0.03)
    (entry,) = importances(learned)
    assert entry.is_shown
    assert entry.swing.mean == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("levels", [(0, 1), ("low", "high"), ("low", "mid", "high")])
def test_chances_of_labels_and_binary_variables(levels):
    rng, last = np.random.default_rng(0), len(levels) - 1
    a, cuts = rng.uniform(size=200), np.arange(1, last + 1) / (last + 1)
    positions = np.searchsorted(cuts, a + rng.logistic(size=200) / 15)
    y = 2 * positions + 0.1 * rng.normal(size=200)
    columns = {"A": a, "M": [levels[position] for position in positions], "Y": y}
    learned = learned_from(study_of([("A", "M"), ("M", "Y")], columns, {"A": UNIT}))
    fit = learned.regressions["M"]
    assert [fit.levels[position] for position in fit.outputs.argmax(1)] == columns["M"]
    part = slice_of(fit, "A")
    top = part.curves[0, :, fit.levels.index(levels[-1])]
    assert np.abs(top - expit(15 * (part.places - cuts[-1]))).mean() < 0.06
    chances = -np.diff(expit(15 * (a[:, None] - cuts)), prepend=1, append=0)
    outputs = np.eye(last + 1)[positions]
    brier_skill = 1 - (outputs - chances).var(0).sum() / outputs.var(0).sum()
    assert fit.explained == pytest.approx(brier_skill, abs=0.04)
    part = slice_of(learned.regressions["Y"], "M")
    means = dict(zip(part.categories, part.curves[0, :, 0], strict=True))
    assert means == pytest.approx({level: 2 * i for i, level in enumerate(levels)}, abs=0.05)


@pytest.mark.parametrize(
    ("edges", "confounded", "inputs", "causes"),
    [
        (["AY", "BY", "AB"], [], "AB", "AB"),
        (["AY", "BY"], ["BY"], "AB", "A"),
        # Holding B fixed ties its cause A to the hidden one.
        (["AY", "BY", "AB"], ["BY"], "AB", ""),
        (["AM", "MY"], [], "A", "A"),
        (["MA", "MY", "AY"], [], "A", ""),
        (["AM", "MY"], ["AY"], "AM", "M"),
    ],
)
def test_which_inputs_are_causes(edges, confounded, inputs, causes):
    diagram = diagram_of(pc.CausalGraph([*map(tuple, edges)], [*map(tuple, confounded)]))
    assert causes_among(diagram, "Y", frozenset(inputs)) == set(causes)


def test_a_confounded_mediator_is_not_given_an_effect():
    rng = np.random.default_rng(0)
    a, hidden = rng.uniform(size=60), 0.2 * rng.normal(size=60)
    columns = {"A": a, "M": a + hidden, "Y": (a + hidden) + 5 * hidden}
    section = section_of(study_of([("A", "M"), ("M", "Y")], columns, {"A": UNIT}, [("M", "Y")]))
    target, mediator = section.pictures
    assert "is an association, not a causal effect" in target.caption
    assert [texts_of(p).count("(association)") for p in (target, mediator)] == [2, 0]
    action, confounded = section.importance.rows
    # The regression's slopes are -5 in A and 6 in M, but the effect of A is 1.
    assert float(action[2].split()[0]) == pytest.approx(1, abs=0.6)
    assert confounded[2:] == [
        "\N{EN DASH}",
        "Unknown: it shares a hidden cause with another variable",
    ]


def test_a_confounded_context_is_only_associated():
    a, c = np.random.default_rng(0).uniform(size=(2, 30))
    graph = pc.CausalGraph([("A", "Y")], [("C", "Y")])
    problem = pc.Problem(graph, "Y", {"A": UNIT}, "maximize", ["C"])
    study = imported(problem, pc.Scope({"A": ["C"]}), {"A": a, "C": c, "Y": a + 2 * c})
    assert [(row[0], row[1], row[3]) for row in section_of(study).importance.rows] == [
        ("C", "seen first", "Only an association, because of a hidden cause"),
        ("A", "set", "Yes"),
    ]


def test_observations_show_an_effect_through_a_front_door():
    rng = np.random.default_rng(0)
    hidden = rng.uniform(size=1000)
    a = (hidden + rng.uniform(size=1000)) / 2
    m = 2 * a + 0.5 * rng.normal(size=1000)
    # The hidden cause cancels the effect, so that Y is uncorrelated with A.
    observations = {"A": a, "M": m, "Y": m - 2 * hidden}
    trial, edges = {"A": [0.5], "M": [1.0], "Y": [-1.0]}, [("A", "M"), ("M", "Y")]
    study = study_of(edges, trial, {"A": UNIT}, [("A", "Y")], observations=observations)
    learned = learned_from(study)
    assert {i.name: i.is_cause for i in learned.regressions["Y"].inputs} == {"A": False, "M": True}
    swing = next(entry.swing for entry in importances(learned) if entry.name == "A")
    assert swing.mean == pytest.approx(2 * np.ptp(a), abs=0.3)


def test_too_few_trials_and_a_target_that_never_varies():
    assert section_of(pc.Study(chain().problem, seed=0)) is None
    for study in dosing(np.sqrt, count=9), dosing(np.zeros_like, noise=0):
        section = section_of(study)
        assert (section.pictures, section.importance) == ([], None)
        assert section.omissions[0].startswith("Nothing is drawn for Pain. A mechanism needs 10")


def test_a_long_chain_is_cut_short():
    names, rng = ["A", *(f"M{i}" for i in range(19)), "Y"], np.random.default_rng(0)
    steps = np.vstack([rng.uniform(size=30), 0.02 * rng.normal(size=(20, 30))])
    columns = dict(zip(names, steps.cumsum(0), strict=True))
    section = section_of(study_of(list(pairwise(names)), columns, {"A": UNIT}))
    assert [p.caption.split(",")[0] for p in section.pictures] == names[:-17:-1]
    assert section.omissions == [
        "To save room, the mechanisms of M3, M2, M1 and M0 are not drawn.",
        "The variables are not ranked, because they are too many, or too few rows have them.",
    ]


def test_only_the_steepest_inputs_are_drawn():
    table = np.random.default_rng(0).uniform(size=(7, 40))
    columns = dict(zip("ABCDEFG", table, strict=True)) | {"Y": np.arange(7) @ table}
    (picture,) = section_of(study_of([(n, "Y") for n in "ABCDEFG"], columns, {"A": UNIT})).pictures
    assert [text for text in texts_of(picture) if text in set("ABCDEFG")] == [*"GFEDC"]
    assert "Of its 7 inputs, the picture has 5." in picture.caption


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_names_and_labels_stay_text():
    labels, a = ["$x^$", "<b>&", "_z"], np.linspace(0, 1, 30)
    positions = (2.99 * a).astype(int)
    columns = {IMAGE: a, MATHS: [labels[p] for p in positions], MARKUP: a[::-1], "Y": positions + a}
    edges = [(IMAGE, MATHS), (MATHS, "Y"), (MARKUP, "Y")]
    for picture in section_of(study_of(edges, columns, {IMAGE: UNIT})).pictures:
        texts = {text.lstrip("\N{ZERO WIDTH SPACE}") for text in texts_of(picture)}
        assert texts.issuperset(labels)
