"""Small studies whose answers are known. Their trials are imported, so no search is run."""

from functools import cache

import numpy as np

import pyro_causal as pc

MARKUP = "<script>window.ran=1</script>"
IMAGE = '"><img src=canary.png onerror="window.ran=1">'
MATHS = r"_cost $\bad{$ & {{7*7}}"


def imported(problem, scope, columns, **options):
    study = pc.Study(problem, seed=0, **options)
    study.add_trials(columns, scope=scope)
    return study


def watering_problem():
    graph = pc.CausalGraph([("Heat", "Yield"), ("Water", "Yield")])
    return pc.Problem(graph, "Yield", {"Water": pc.Real(0, 10)}, "maximize")


def watering_trials(count, noise=0.5):
    """The best Water equals Heat, and yields 20."""
    rng = np.random.default_rng(0)
    heat, water = rng.uniform(2, 8, count), rng.uniform(0, 10, count)
    crop = 20 - (water - heat) ** 2 + noise * rng.normal(size=count)
    return {"Heat": heat, "Water": water, "Yield": crop}


@cache
def watering():
    return imported(watering_problem(), pc.Scope({"Water": ["Heat"]}), watering_trials(60))


def dosing(response, count=20, noise=0.1, **options):
    """Minimise Pain by a Dose from 0 to 10, which costs 2."""
    graph, dose = pc.CausalGraph([("Dose", "Pain")]), np.linspace(0, 10, count)
    problem = pc.Problem(graph, "Pain", {"Dose": pc.Real(0, 10)}, "minimize", costs={"Dose": 2})
    rng = np.random.default_rng(0)
    dose = rng.permutation(dose)
    pain = response(dose) + noise * rng.normal(size=count)
    return imported(problem, ["Dose"], {"Dose": dose, "Pain": pain}, **options)


@cache
def awkward():
    """Two stages, categories, and markup for names. The best MARKUP is IMAGE if Growth > 0."""
    graph = pc.CausalGraph(
        [(IMAGE, "Growth"), ("Feed", "Growth"), ("Growth", MATHS), (MARKUP, MATHS)]
    )
    actions = {"Feed": pc.Integer(0, 4), MARKUP: pc.Categorical([MATHS, IMAGE])}
    study, rng = (
        pc.Study(pc.Problem(graph, MATHS, actions, "maximize"), seed=0),
        np.random.default_rng(0),
    )
    for number in range(50):
        soil, feed, kind = [MARKUP, "粘土"][number % 2], number % 5, [MATHS, IMAGE][rng.integers(2)]
        growth = rng.normal() + 1 - abs(feed - (1 if soil == MARKUP else 3))
        values = {IMAGE: soil, "Feed": feed, "Growth": growth, MARKUP: kind}
        study.add_trial(study.scopes[0], values | {MATHS: growth * (2 + (kind == IMAGE))})
    return study


def seasons(committed):
    """Three steps, at each of which the best X is the step's number plus one."""
    graph = pc.CausalGraph([(f"X_{step}", f"Y_{step}") for step in range(3)])
    study = pc.DynamicStudy(
        pc.DynamicProblem(graph, "Y", {"X": pc.Real(0, 4)}, "maximize", 3), seed=0
    )
    for step in range(min(committed + 1, 3)):
        x = np.linspace(0, 4, 13)
        study.add_trials({"X": x, "Y": 10 * step - (x - step - 1) ** 2}, scope=[f"X_{step}"])
        if step < committed:
            study.commit()
    return study
