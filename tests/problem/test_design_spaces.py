"""Steps, ordered levels and rules, against closed forms and plain Python."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, minimize

import pyro_causal as pc
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.problem.domains import Ordinal, holds

UNIT, SUM = pc.Real(0, 1), "A + B + C + D + E + F + G == 1"


def parts(domain, count):
    return dict.fromkeys("ABCDEFG"[:count], domain)


def problem_of(actions, rules=(), **options):
    graph = pc.CausalGraph([(name, "Y") for name in actions])
    return pc.Problem(graph, "Y", actions, "maximize", rules=rules, **options)


@pytest.mark.parametrize(
    ("domain", "levels"),
    [
        (pc.Real(0, 0.7, step=0.1), [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        (pc.Real(-0.3, 0.35, step=0.1), [-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3]),
        (pc.Real(1e-9, 3e-9, step=1e-9), [1e-9, 2e-9, 3e-9]),
        (pc.Real(0.1, 2.1, log=True, step=1), [0.1, 1.1, 2.1]),
        (pc.Integer(16, 37, step=7), [16, 23, 30, 37]),
        (pc.Integer(1, 300, log=True), list(range(1, 301))),
        (pc.Integer(4, 4, log=True), [4]),
        (Ordinal(["low", "mid", "high"]), ["low", "mid", "high"]),
    ],
)
def test_a_discrete_domain_has_just_its_levels_and_they_print_clean(domain, levels):
    space = ActionSpace({"X": domain})
    found = [space.values(point)["X"] for point in space.grid()]
    assert repr(found) == repr(levels)
    assert (space.points([{"X": level} for level in levels]) == space.grid()).all()
    assert all(holds(domain, level) for level in levels)
    assert [space.values(np.array([end]))["X"] for end in (0.0, 1.0)] == [levels[0], levels[-1]]


def test_a_level_between_steps_is_outside_the_domain_unless_by_rounding():
    assert holds(pc.Real(0, 1, step=0.1), 0.1 + 0.2)
    assert not holds(pc.Real(0, 1, step=0.1), 0.35)
    assert not holds(pc.Integer(16, 37, step=7), 21)


def test_each_decade_of_a_logarithmic_integer_gets_an_equal_share():
    space = ActionSpace({"N": pc.Integer(10, 100_000, log=True)})
    levels = [space.values(unit)["N"] for unit in np.linspace(0, 1, 2000)[:, None]]
    assert np.histogram(levels, np.logspace(1, 5, 5))[0] / 2000 == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pc.Real(0, 1, step=0), "positive number as its step"),
        (lambda: pc.Real(0, 1, step=float("nan")), "positive number as its step"),
        (lambda: pc.Real(0, 1, step=2), "just one level"),
        (lambda: pc.Real(0, 1, step=1e-300), "too fine"),
        (lambda: pc.Integer(0, 9, step=1.5), "whole number as its step"),
        (lambda: pc.Integer(0, 9, log=True), "make low positive"),
        (lambda: Ordinal({"a", "b"}), "a list, in order"),
        (lambda: Ordinal([]), "Ordinal is empty"),
    ],
)
def test_a_bad_domain_is_refused(make, message):
    with pytest.raises(pc.CausalError, match=message):
        make()


CASES = {
    "mixture": (
        parts(UNIT, 7),
        [SUM, "A <= 2 * B", "C + D > 0.3"],
        lambda *x: abs(sum(x) - 1) < 1e-12 and x[0] <= 2 * x[1] and x[2] + x[3] > 0.3,
    ),
    "mixture in steps": (
        parts(pc.Real(0, 1, step=0.05), 7),
        [SUM, "A <= 2 * B"],
        lambda *x: sum(round(20 * part) for part in x) == 20 and x[0] <= 2 * x[1],
    ),
    "at most three parts": (
        parts(UNIT, 5),
        ["A + B + C + D + E == 1", "(A > 0) + (B > 0) + (C > 0) + (D > 0) + (E > 0) <= 3"],
        lambda *x: abs(sum(x) - 1) < 1e-12 and np.count_nonzero(x) <= 3,
    ),
    "a tiny ball": (
        parts(UNIT, 4),
        ["(A - 0.3)**2 + (B - 0.3)**2 + (C - 0.6)**2 + (D - 0.3)**2 <= 0.001"],
        lambda *x: np.square(np.subtract(x, [0.3, 0.3, 0.6, 0.3])).sum() <= 0.001,
    ),
    "one or the other": (parts(UNIT, 2), ["A == 0 or B == 0"], lambda a, b: a * b == 0),
    "undefined in part": (parts(UNIT, 2), ["log(A - 0.5) < B"], lambda a, b: a >= 0.5),
    "a forbidden combination": (
        {"Solvent": pc.Categorical(["water", "oil"]), "Temp C": pc.Real(0, 200)},
        ["not (Solvent == 'water' and `Temp C` > 100)"],
        lambda solvent, temp: solvent == "oil" or temp <= 100,
    ),
    "ordered levels": (
        {"Speed": Ordinal(["slow", "mid", "fast"]), "N": pc.Integer(1, 10**6, log=True)},
        ["Speed < 'mid' or N <= 50"],
        lambda speed, count: speed == "slow" or count <= 50,
    ),
    "logarithmic": (
        parts(pc.Real(1e-9, 10, log=True), 3),
        ["A <= 2 * B", "A + B + C <= 1"],
        lambda a, b, c: a <= 2 * b and a + b + c <= 1,
    ),
    "all kinds": (
        {"A": UNIT, "B": pc.Integer(0, 10), "C": pc.Categorical([5, 1, 2.5])},
        ["10 * A + B + C == 9"],
        lambda a, b, c: abs(10 * a + b + c - 9) < 1e-11,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_any_point_is_moved_to_where_the_rules_hold_at_once_or_in_stages(case):
    actions, rules, is_allowed = CASES[case]
    problem, rng = problem_of(actions, rules), np.random.default_rng(0)
    space, names = ActionSpace.of(problem), list(actions)
    points = space.snap(rng.random((200, space.size)))
    assert (space.snap(points) == points).all()
    assert len(np.unique(points, axis=0)) >= 15
    found = [space.values(point) for point in points]
    for wish in rng.random((10, space.size)):
        first = ActionSpace.of(problem, names[:1]).setting(wish[:1])
        found.append(first | ActionSpace.of(problem, names[1:]).given(first).setting(wish[1:]))
    for levels in found:
        assert is_allowed(*levels.values())
        assert all(holds(actions[name], level) for name, level in levels.items())


def test_the_projection_onto_a_mixture_is_the_nearest_one():
    space = ActionSpace.of(problem_of(parts(UNIT, 7), [SUM, "A <= 2 * B"]))
    limits = LinearConstraint([[1] * 7], 1, 1), LinearConstraint([[1, -2, 0, 0, 0, 0, 0]], ub=0)
    for wish in np.random.default_rng(0).random((10, 7)):
        options = {"bounds": [(0, 1)] * 7, "constraints": limits, "tol": 1e-12}
        nearest = minimize(lambda x, y: np.square(x - y).sum(), wish, (wish,), **options)
        assert space.snap(wish) == pytest.approx(nearest.x, abs=1e-5)


def test_mixtures_are_drawn_evenly():
    space = ActionSpace.of(problem_of(parts(UNIT, 7), [SUM]))
    drawn = space.drawn(np.zeros((400, 7)), np.random.default_rng(0))
    assert max(stats.kstest(part, stats.beta(1, 6).cdf).statistic for part in drawn.T) < 0.1


def test_a_small_grid_is_listed_whole_and_rounding_excludes_nothing():
    space = ActionSpace.of(problem_of(parts(pc.Real(0, 1, step=0.1), 2), ["A + B <= 0.3"]))
    wanted = {(a / 10, b / 10) for a, b in itertools.product(range(4), repeat=2) if a + b <= 3}
    assert {tuple(space.values(point).values()) for point in space.grid()} == wanted
    assert space.count == 10


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (["A + B > 2"], r"No levels of 'A', 'B' were found that satisfy 'A \+ B > 2'"),
        (["A + B == 1", "A > 0.6", "B > 0.6"], "'B > 0.6' together"),
        (["A <= B", "A * B > 2"], r"satisfy 'A \* B > 2'\. "),
        (["2 * N + 4 * M == 1001"], "No levels of 'N', 'M'"),
        (["A * B == 0.2"], "equality that is not linear"),
        (["A + B"], "says nothing of a level"),
        (["1 < 2"], "says nothing of a level"),
        (["A + B = 1"], "== to compare"),
        (["A <= Y"], "may name only actions; to bound another variable, use constraints"),
        (["Mix != 'Rich'"], "Did you mean 'rich'"),
        (["Mix + 1 < 2"], "'Mix' is text"),
        (["A != 'high'"], "its levels are numbers"),
        ([lambda a: a < 1], "must be a list of texts"),
        ([f"A < {n}" for n in range(1, 102)], "the limit is 100"),
    ],
)
def test_a_bad_rule_is_refused_at_once(rules, message):
    whole, mix = pc.Integer(0, 1000), pc.Categorical(["lean", "rich"])
    with pytest.raises(pc.CausalError, match=message):
        problem_of({"A": UNIT, "B": UNIT, "N": whole, "M": whole, "Mix": mix}, rules)


def test_what_must_be_set_has_to_fit_max_actions():
    for options in ({"required": ["A", "B"]}, {"rules": ["A <= B"]}):
        with pytest.raises(pc.CausalError, match=r"'A', 'B'.*max_actions is 1"):
            problem_of(parts(UNIT, 3), max_actions=1, **options)
    with pytest.raises(pc.CausalError, match="Unknown required action 'a'"):
        problem_of(parts(UNIT, 3), required=["a"])


def test_a_file_has_the_same_keys(tmp_path):
    (file := tmp_path / "problem.toml").write_text(
        """
        target = "Y"
        direction = "maximize"
        graph = ["{A, N, Speed} -> Y"]
        rules = ["A <= N", "Speed != 'fast' or N < 9"]
        required = ["Speed"]
        [actions]
        A = { low = 0, high = 10, step = 0.5 }
        N = { low = 2, high = 64, integer = true, log = true, step = 2 }
        Speed = { levels = ["slow", "mid", "fast"] }
        """
    )
    problem = pc.read_problem(file)
    assert problem.actions == {
        "A": pc.Real(0, 10, step=0.5),
        "N": pc.Integer(2, 64, log=True, step=2),
        "Speed": Ordinal(["slow", "mid", "fast"]),
    }
    assert (problem.rules, problem.required) == (("A <= N", "Speed != 'fast' or N < 9"), ("Speed",))
    file.write_text(file.read_text().replace('rules = ["A <= N",', "#") + 'rules = ["A < 1"]')
    with pytest.raises(pc.CausalError, match=r"'rules' is under \[actions\]"):
        pc.read_problem(file)
