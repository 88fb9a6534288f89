import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pyro_causal as pc
from pyro_causal import plots
from pyro_causal.models import ecoli_b1583, toy
from tests.plots.studies import (
    MARKUP,
    MATHS,
    awkward,
    dosing,
    seasons,
    watering,
    watering_problem,
    watering_trials,
)


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return np.array(found.get_xydata()).T


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x), 1]
    return heights.min(), heights.max()


def bowl(dose):
    return (dose - 4) ** 2


def run(doses, noise=0.0):
    study = pc.Study(dosing(bowl, count=2).problem, method="random", seed=0)
    for dose in doses:
        trial = study.ask()
        trial.act()
        study.fail(trial) if dose is None else study.tell(
            trial, {"Dose": dose, "Pain": bowl(dose) + noise}
        )
    return study


def test_regret_is_by_true_means_and_counts_the_cost_of_failures(ax):
    study = run([7, None, 5, 4], noise=-100)
    plots.regret(study, lambda trials: bowl(trials["Dose"]), 0, against="cost", ax=ax)
    assert line(ax, "estimate") == pytest.approx(np.array([[2, 6, 8], [9, 5, 10 / 3]]))


def test_several_runs_get_students_interval(ax):
    runs = {"a": [run([5, 5]), run([6, 6, 6]), run([4, 4])], "b": run([7])}
    plots.regret(runs, lambda trials: bowl(trials["Dose"]), lambda trials: 0, ax=ax)
    assert line(ax, "a") == pytest.approx(np.array([[1, 2], [5 / 3, 5 / 3]]))
    reach = 4.3027 * np.std([1, 4, 0], ddof=1) / 3**0.5
    assert band_at(ax, 2) == pytest.approx((5 / 3 - reach, 5 / 3 + reach), abs=1e-3)


def test_a_tidy_table_carries_each_run_forward(ax):
    table = pd.DataFrame(
        {"method": MATHS, "seed": [0, 0, 1, 1], "cost": [1, 4, 2, 5], "value": [0, 6, 2, 8]}
    )
    plots.best_value(table, against="cost", ax=ax).figure.canvas.draw()
    assert ax.lines[0].get_xydata().tolist() == [[2, 1], [4, 4]]
    assert "_cost" in ax.get_legend().get_texts()[0].get_text()


def test_a_summary_brings_its_own_errors(ax):
    table = pd.DataFrame({"method": "a", "trials": [20, 10], "mean": [1, 2], "stderr": [0.1, 0.5]})
    assert line(plots.regret(table, ax=ax), "a").tolist() == [[10, 20], [2, 1]]
    assert band_at(ax, 10) == pytest.approx((1.02, 2.98))


def test_the_best_value_is_not_the_luckiest_draw(ax):
    study = dosing(lambda dose: 0 * dose, count=60, noise=1.0)
    (trials, values), best = line(plots.best_value(study, ax=ax), "estimate"), study.recommend()
    assert study.to_dataframe()["Pain"].min() < -2
    assert (trials[-1], values[-1]) == (60, best.value.mean)
    assert abs(values[-1]) < 0.5
    assert band_at(ax, 60) == pytest.approx(best.value.interval())
    earlier = pc.Study(study.problem, seed=0)
    earlier.add_trials(study.to_dataframe()[: int(trials[2])])
    assert values[2] == pytest.approx(earlier.recommend().value.mean)


def test_218_sets_take_eight_bars(ax):
    problem = ecoli_b1583.problem
    sets = [c for size in range(1, 6) for c in itertools.combinations(problem.actions, size)]
    study = pc.Study(problem, pc.methods.CBO(sets=sets), seed=0)
    cells = [", ".join(members) for members in sets] + ["lacY"] * 22
    study.add_trials({"scope": cells} | {n: np.zeros(240) for n in problem.graph.nodes})
    plots.scope_frequencies(study, ax=ax)
    assert [ax.texts[i].get_text() for i in (0, -1)] == ["<lacY>:  23", "211 other scopes:  211"]
    early, late = (240 * np.array(bars.datavalues) for bars in ax.containers)
    assert (early[0], late[0], early.sum(), late.sum()) == pytest.approx((1, 22, 120, 120))


def test_the_policy_follows_its_context_and_poor_levels_are_not_shaded(ax):
    heat, water = line(plots.policy(watering(), ax=ax), "recommended")
    assert water == pytest.approx(heat, abs=0.5)
    assert water[3] == pytest.approx(watering().recommend().act({"Heat": heat[3]})["Water"])
    (shade,) = ax.collections[0].get_paths()
    assert shade.contains_point((heat[15], water[15]))
    assert np.abs(shade.vertices @ [1, -1]).max() < 2


@pytest.mark.filterwarnings("ignore:Glyph")
def test_categories_and_stages(ax):
    assert line(plots.policy(awkward(), "Feed", ax=ax), "recommended").tolist() == [[0, 1], [1, 3]]
    ax.figure.canvas.draw()
    ax.clear()
    growth, kind = line(plots.policy(awkward(), context="Growth", ax=ax), "recommended")
    ax.figure.canvas.draw()
    assert {*kind[growth > 0.7]} == {1}
    assert {*kind[growth < -0.7]} == {0}


def test_a_constant_lies_within_its_domain(ax):
    (place,), _ = line(plots.policy(dosing(bowl), ax=ax), "recommended")
    assert place == pytest.approx(0.4, abs=0.02)


def test_the_dose_response_of_a_study(ax):
    water, crop = line(plots.dose_response(watering(), seen={"Heat": 4}, ax=ax), "mean")
    assert crop == pytest.approx(20 - bowl(water), abs=2)
    assert band_at(ax, 5) == pytest.approx(watering().predict({"Water": 5}, {"Heat": 4}).interval())
    assert ax.get_xlabel() == "Water\n(at Heat = 4)"


def test_an_action_that_is_not_recommended_has_a_dose_response_but_no_policy(ax):
    graph = pc.CausalGraph([("Heat", "Yield"), ("Water", "Yield"), ("Feed", "Yield")])
    actions = {"Water": pc.Real(0, 10), "Feed": pc.Real(0, 10)}
    study = pc.Study(
        pc.Problem(graph, "Yield", actions, "maximize", ["Heat"], max_actions=1), seed=0
    )
    trials = watering_trials(41)
    study.add_trials(trials, scope="<Water | Heat>")
    fed = {"Heat": trials["Heat"], "Feed": trials["Water"], "Yield": trials["Yield"] + 50}
    study.add_trials(fed, scope="<Feed | Heat>")
    water, crop = line(plots.dose_response(study, "Water", ax=ax), "mean")
    assert crop == pytest.approx(20 - (water - np.median(trials["Heat"])) ** 2, abs=3)
    with pytest.raises(pc.CausalError, match="leaves 'Water' alone"):
        plots.policy(study, "Water", ax=ax)


def test_the_dose_response_of_a_model(ax):
    curve = toy.scm.dose_response("Y", "Z", [3.0, 0.0, 6.0, 9.0], n=2000, seed=0)
    z, y = line(plots.dose_response(curve, "Z", ax=ax), "mean")
    assert y == pytest.approx(np.cos(z) - np.exp(-z / 20), abs=0.1)
    assert (z.tolist(), ax.get_ylabel()) == ([0, 3, 6, 9], "Mean of Y")
    ax.clear()
    plots.dose_response({"$a^$": pc.Estimate(1, np.inf), "b": pc.Estimate(2, 1)}, ax=ax)
    ax.figure.canvas.draw()
    assert line(ax, "mean").tolist() == [[0, 1], [1, 2]]


def test_steps(ax):
    study = seasons(3)
    assert line(plots.steps(study, ax=ax), "mean")[1] == pytest.approx([0, 10, 20], abs=0.2)
    assert line(plots.steps(study, "X", ax=ax), "set")[1] == pytest.approx([1, 2, 3], abs=0.2)


@pytest.mark.parametrize(
    "plot", [plots.policy, plots.dose_response, plots.best_value, plots.scope_frequencies]
)
def test_an_empty_study_says_so_on_a_new_figure_and_no_setting_changes(plot):
    before = matplotlib.get_backend(), dict(matplotlib.rcParams)
    ax = plot(pc.Study(watering_problem()))
    pyplot.close(ax.figure)
    assert ax.texts[0].get_text().endswith("yet.")
    assert (matplotlib.get_backend(), dict(matplotlib.rcParams)) == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.regret(watering()), "Pass means"),
        (lambda: plots.regret(watering(), lambda trials: [1, 2], 0), "each of the 60"),
        (lambda: plots.regret(pd.DataFrame({"trials": [1]})), "named 'regret'"),
        (lambda: plots.regret(pd.DataFrame({"trials": [1, 1], "regret": 0})), "'seed'"),
        (lambda: plots.best_value(watering(), against="time"), "'cost'"),
        (lambda: plots.policy(watering(), "water"), "Did you mean 'Water'"),
        (lambda: plots.policy(awkward(), MARKUP, "Feed"), "Unknown context"),
        (lambda: plots.policy(seasons(0)), r"one of its \.studies"),
        (lambda: plots.dose_response(awkward(), "Feed"), "later action"),
        (lambda: plots.steps(watering()), "DynamicStudy"),
        (lambda: plots.scope_frequencies(watering(), ax=[]), "one matplotlib Axes"),
    ],
)
def test_refusals_leave_no_figure(call, message):
    figures = pyplot.get_fignums()
    with pytest.raises(pc.CausalError, match=message):
        call()
    assert pyplot.get_fignums() == figures
