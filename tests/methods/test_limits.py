"""Budgets, `max_actions` and constraints, for constants and for policies."""

import numpy as np
import pytest

import pyro_causal as pc
from benchmarks import within_cost
from pyro_causal.models import toy

PAIR = pc.CausalGraph([("X", "Y"), ("X", "Z")])
IN_CONTEXT = pc.CausalGraph([("X", "Y"), ("X", "Z"), ("C", "Y"), ("C", "Z")])


def drive(study, trials, outcome):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        trial, c = study.ask(), rng.uniform(0, 1)
        seen = {"C": c} if "C" in study.problem.graph.nodes else {}
        values = outcome(**seen, **trial.act(seen))
        study.tell(trial, seen | {n: v + 0.01 * rng.normal() for n, v in values.items()})
    return study


def problem_of(graph, **options):
    return pc.Problem(graph, "Y", {"X": pc.Real(0, 2)}, "maximize", **options)


@pytest.mark.parametrize("graph", [PAIR, IN_CONTEXT])
@pytest.mark.parametrize("method", ["auto", "cbo", "random"])
def test_a_budget_is_never_overspent(graph, method):
    study = pc.Study(problem_of(graph, costs={"X": lambda x: 1 + 5 * x}), method, 0, budget=40)
    with pytest.raises(pc.BudgetExhausted, match=r"of 40 is spent.*cheapest trial costs 1"):
        drive(study, 41, lambda X, C=0: {"Y": X})
    assert study.spent == pytest.approx((1 + 5 * study.to_dataframe()["X"]).sum())
    assert 39 < study.spent <= 40 + 1e-6
    study.budget = 50
    assert study.ask().number == len(study.to_dataframe()) - 1


def test_pending_trials_hold_their_cost_and_those_that_never_acted_give_it_back():
    study = pc.Study(problem_of(PAIR, costs={"X": 0.1}), seed=0, budget=0.3)
    trials = [study.ask() for _ in range(3)]
    with pytest.raises(pc.BudgetExhausted):
        study.ask()
    trials[1].act()
    study.fail(trials[0]), study.fail(trials[1])
    assert study.spent == pytest.approx(0.2)


def test_optimize_stops_at_the_budget():
    problem = pc.Problem(toy.scm, "Y", toy.problem.actions, "minimize", [], costs={"Z": 2})
    assert len(pc.optimize(problem, 99, progress=False, seed=0, budget=7).to_dataframe()) == 3
    with pytest.raises(pc.BudgetExhausted, match="cheapest trial costs 2"):
        pc.optimize(problem, 99, progress=False, budget=1)
    with pytest.raises(pc.CausalError, match="budget must be a number of at least 0"):
        pc.Study(problem, budget=-1)


@pytest.mark.parametrize("method", ["auto", "cbo"])
def test_of_two_ways_to_the_same_end_the_cheaper_is_tried_more(method):
    graph, actions = pc.CausalGraph([("A", "Y"), ("B", "Y")]), dict.fromkeys("AB", pc.Real(0, 1))
    problem = pc.Problem(graph, "Y", actions, "maximize", [], costs={"A": 30}, max_actions=1)
    study = drive(pc.Study(problem, method, 0), 16, lambda A=0, B=0: {"Y": np.sin(9 * (A + B))})
    assert (study.to_dataframe()["scope"] == "<B>").sum() >= 10


def test_the_best_allowed_alternative_is_found_when_the_best_set_is_too_large():
    graph = pc.CausalGraph([("A", "B"), ("A", "D"), ("B", "Y"), ("D", "Y")])
    problem = pc.Problem(
        graph, "Y", dict.fromkeys("ABD", pc.Real(-1, 1)), "maximize", [], max_actions=1
    )
    study = drive(
        pc.Study(problem, seed=0),
        15,
        lambda A=0, B=None, D=None: {"Y": (A if B is None else B) + (A if D is None else D)},
    )
    assert study.recommend().act() == {"A": 1}
    with pytest.raises(pc.CausalError, match="sets 3 variables, but max_actions is 1"):
        pc.Study(problem, "bo")


@pytest.mark.parametrize("name", ["constrained_toy", "constrained_health"])
def test_the_constrained_optima_are_approached_from_the_feasible_side(name):
    found = within_cost.run(name, "auto", 30_000, seed=0)
    assert found["feasible"]
    assert found["regret"] < 0.02


@pytest.mark.parametrize("method", ["auto", "cbo", "coca", "bo"])
@pytest.mark.parametrize(("bounds", "expected"), [((None, 1.0), 1.0), ((2.25, 3.0), 3**0.5)])
def test_a_constant_stops_at_its_bound(method, bounds, expected):
    study = pc.Study(problem_of(PAIR, constraints={"Z": bounds}), method, 0)
    best = drive(study, 25, lambda X=0.0: {"Y": X, "Z": X**2}).recommend()
    level = best.act()["X"]
    assert expected - 0.05 < level <= expected
    assert best.constraints["Z"].mean == pytest.approx(level**2, abs=0.03)


def test_a_policy_meets_its_bound_on_average_and_spends_it_where_it_pays():
    # Maximising E[2 C X - X²/2] with E[X] <= 0.5 gives X = max(0, 2 C - 0.586).
    study = pc.Study(problem_of(IN_CONTEXT, constraints={"Z": (None, 0.5)}), seed=0)
    best = drive(study, 120, lambda C, X=0.0: {"Y": 2 * C * X - X**2 / 2, "Z": X}).recommend()
    c = np.linspace(0.01, 0.99, 50)
    x = np.array([best.act({"C": value})["X"] for value in c])
    assert x.mean() <= 0.5
    # That earns 0.528, and the best constant 0.375. A margin of safety costs part of the gap.
    assert (2 * c * x - x**2 / 2).mean() > 0.43
    assert x[-1] > 0.8 > 0.1 > x[0]


@pytest.mark.parametrize("graph", [PAIR, IN_CONTEXT])
def test_a_study_says_when_nothing_is_feasible(graph):
    study = pc.Study(problem_of(graph, constraints={"Z": (None, -1)}), seed=0)
    drive(study, 15, lambda C=0, X=1.0: {"Y": X, "Z": X})
    with pytest.raises(pc.Infeasible, match=r"mean of 'Z' is .* and must be at most -1"):
        study.recommend()


def test_a_constraint_on_an_action_needs_no_trials_to_be_kept():
    study = pc.Study(problem_of(PAIR, constraints={"X": (None, 0.7)}), seed=0)
    best = drive(study, 12, lambda X=None: {"Y": 0, "X": 1} if X is None else {"Y": X}).recommend()
    assert 0.69 < best.act()["X"] <= 0.7


def test_a_constrained_variable_must_be_a_number():
    study = pc.Study(problem_of(PAIR, constraints={"Z": (0, 1)}), seed=0)
    trial = study.ask()
    trial.act()
    with pytest.raises(pc.CausalError, match="constrained variable 'Z' is 'high'"):
        study.tell(trial, {"Y": 1, "Z": "high"})
    assert study.to_dataframe()["state"].tolist() == ["pending"]


def with_trials(problem, method, rows, observations=None):
    study = pc.Study(problem, method, 0, observations)
    for row in rows:
        study.add_trial("X", row)
    return study


@pytest.mark.parametrize("method", ["auto", "coca"])
@pytest.mark.parametrize("count", [1, 8])
def test_a_few_zeros_do_not_prove_a_rate_is_low(method, count):
    rows = [{"X": x, "Y": x, "Z": 0} for x in np.linspace(2, 0, count)]
    study = with_trials(problem_of(PAIR, constraints={"Z": (None, 0.1)}), method, rows)
    with pytest.warns(pc.CausalWarning, match=r"may break a constraint: .* is \S+ \(.*interval"):
        assert study.recommend().constraints["Z"].stderr > 0.05


@pytest.mark.filterwarnings("ignore:The recommendation may break")
def test_nor_do_they_overrule_many_observations():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 2000)
    table = {"X": x, "Y": x + 0.1 * rng.normal(size=2000), "Z": rng.random(2000) < 0.15 * x}
    rows = [{"X": x, "Y": x, "Z": 0} for x in (0.4, 0.8, 1.2, 1.6, 2.0)]
    study = with_trials(problem_of(PAIR, constraints={"Z": (None, 0.2)}), "auto", rows, table)
    assert 0.15 * study.recommend().act().get("X", 1.0) <= 0.2


def test_a_constraint_is_not_trusted_far_from_where_it_was_measured():
    x, e, f = np.random.default_rng(0).normal(0, 0.05, (3, 300))
    table = {"X": 0.4 + x, "Y": 0.4 + x + e, "Z": 0.4 + x + f}
    problem = problem_of(PAIR, constraints={"Z": (None, 3)})
    study = with_trials(problem, "auto", [dict.fromkeys("XYZ", v) for v in (0.5, 0.9)], table)
    assert study.recommend().act()["X"] == pytest.approx(1.1, abs=0.01)


def test_one_surprise_does_not_erase_the_observations():
    x, e = np.random.default_rng(0).normal(0, 0.05, (2, 300))
    problem = pc.Problem(pc.CausalGraph([("X", "Y")]), "Y", {"X": pc.Real(0, 2)}, "maximize")
    study = with_trials(problem, "auto", [{"X": 2, "Y": -14}], {"X": 0.4 + x, "Y": 0.4 + x + e})
    low, high = study.predict({"X": 0.4}).interval()
    assert low < 0.4 < high


@pytest.mark.parametrize("method", ["auto", "cbo"])
@pytest.mark.parametrize("high", [1024, 2**20])
def test_a_cost_that_no_table_can_follow_is_not_overspent(method, high):
    actions, costs = {"X": pc.Integer(0, high)}, {"X": lambda n: 10 if n % 2 else 1}
    study = pc.Study(pc.Problem(PAIR, "Y", actions, "maximize", costs=costs), method, 0, budget=5)
    with pytest.raises(pc.BudgetExhausted):
        drive(study, 6, lambda X: {"Y": np.sin(X)})
    assert study.spent == 5


@pytest.mark.parametrize(
    ("domain", "cost"), [(pc.Real(-2, 2), abs), (pc.Categorical([0, 1]), {0: 0, 1: 1})]
)
def test_a_free_level_does_not_keep_a_spent_study_going(domain, cost):
    study = pc.Study(
        pc.Problem(PAIR, "Y", {"X": domain}, "maximize", costs={"X": cost}), seed=0, budget=3
    )
    with pytest.raises(pc.BudgetExhausted):
        drive(study, 15, lambda X: {"Y": X})


def test_observations_do_not_draw_a_policys_first_trials_past_its_bound():
    x, c, e = np.random.default_rng(0).uniform(0, [[2], [1], [0.1]], (3, 300))
    table = {"X": x, "C": c, "Y": x + c + e, "Z": x + e}
    problem = problem_of(IN_CONTEXT, constraints={"Z": (None, 1)})
    study = drive(
        pc.Study(problem, seed=0, observations=table, repair=False),
        8,
        lambda C, X=1.0: {"Y": X + C, "Z": X},
    )
    first = study.to_dataframe().query("scope != '<observe only>'")["X"][:3]
    assert first.min() < 1
