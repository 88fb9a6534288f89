import math
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from pyro.contrib import gp

import pyro_causal as pc
from pyro_causal.methods import CBO, GCCBO, CoCa, Ensemble, MovingAverage, Surrogate
from pyro_causal.models import cosine
from pyro_causal.models.dynamic import stationary
from pyro_causal.study.view import view_of
from tests.storage.systems import (
    CONSTANT,
    OVER_TIME,
    SIMPLE,
    assert_same_trials,
    chain,
    contents,
    observed_chain,
    run_simple,
)
from tests.study import systems


def in_pairs(current, rounds, run):
    """Two trials at a time, told in reverse, with a failure. `current` gives the study anew."""
    for _ in range(rounds):
        numbers = [current().ask().number for _ in range(2)]
        outcomes = {n: run(current().trial(n), np.random.default_rng(n)) for n in numbers}
        for number in reversed(numbers):
            if number == 3:
                current().fail(number)
            else:
                current().tell(number, outcomes[number], samples=1 + (number == 4))
    return current()


def contextual(trial, rng):
    seen = systems.uniform_context(rng)
    return {"Y": systems.cosine(rng, **seen, **trial.act(seen))}


def constant(trial, rng):
    return chain(rng, **trial.act())


PARTS = CoCa(
    bandit=MovingAverage(),
    acquisition=Ensemble(np.float32(2)),
    surrogate=Surrogate(kernel=gp.kernels.RBF, power_transform=True),
    scopes=[{"X2": {"C"}}],
)
CASES = {
    "auto": (systems.two_scopes().problem, "auto", False, contextual, 6),
    "cobo": (systems.two_scopes().problem, "cobo", False, contextual, 4),
    "random": (systems.two_scopes().problem, "random", False, contextual, 3),
    "parts": (systems.two_scopes().problem, PARTS, False, contextual, 3),
    "auto on constants": (CONSTANT, "auto", True, constant, 3),
    "cbo": (CONSTANT, CBO(sets=[["X"], ["Z", "X"]]), True, constant, 3),
    "gc-cbo": (CONSTANT, GCCBO(observe=0.4, mechanisms="linear"), True, constant, 3),
}


@pytest.mark.parametrize("case", CASES)
def test_reloading_before_every_call_changes_no_suggestion(case, file):
    problem, method, is_observed, run, rounds = CASES[case]
    arguments = problem, method, 7, observed_chain() if is_observed else None
    steady = pc.Study(*arguments)
    pc.Study(*arguments, file)
    reloaded = in_pairs(lambda: pc.Study.load(file), rounds, run)
    assert_same_trials(in_pairs(lambda: steady, rounds, run), reloaded)
    assert (reloaded.spent, reloaded.recommend().value) == (steady.spent, steady.recommend().value)


def test_a_dynamic_study_reloads_at_any_point(storage):
    def explore(current):
        for step in range(2):
            for _ in range(4):
                number = current().ask().number
                level = current().trial(number).act().get(f"X_{step}", 0.0)
                current().tell(number, {"Y": step - (level - 3) ** 2})
            current().correct(0, {"Y": -5.0})
            current().commit()
        return current()

    steady = pc.DynamicStudy(OVER_TIME, seed=1)
    pc.DynamicStudy(OVER_TIME, seed=1, storage=storage)
    reloaded = explore(lambda: pc.Study.load(storage))
    assert_same_trials(explore(lambda: steady), reloaded)
    assert (reloaded.step, reloaded.decisions) == (2, steady.decisions)
    assert reloaded.values == steady.values
    with pytest.raises(pc.CausalError, match="Step 0 is committed"):
        reloaded.studies[0].correct(0, {"Y": 1.0})


def test_awkward_values_come_back_exactly(storage):
    text = 'Robert\'); DROP TABLE x;-- "%s" :a \\ \0 \N{TOMATO} \ud800'
    values = {
        text: text,
        "nan": math.nan,
        "low": -math.inf,
        "tiny": 5e-324,
        "zero": -0.0,
        "huge": 10**40,
        "flag": True,
        "vector": (0.1, math.inf),
        "unknown": None,
        "digits": "01",
    }
    graph = pc.CausalGraph([("X", "Y")], nodes=values)
    actions = {"X": pc.Categorical([text, False, 2, 2.5])}
    problem = pc.Problem(graph, "Y", actions, "minimize", contexts=[])
    study = pc.Study(problem, seed=2**200, storage=storage)
    study.tell(study.ask(), values | {"X": False, "Y": 0.1 + 0.2})
    loaded = pc.Study.load(storage)
    assert (loaded.seed, repr(loaded.problem.actions)) == (2**200, repr(actions))
    kept = view_of(loaded).records[0].values
    assert repr(kept) == repr(values | {"X": False, "Y": 0.1 + 0.2})


def test_costs_and_a_changed_budget_persist(storage):
    costs = {"X": lambda level: 1 + level**2}
    problem = pc.Problem(SIMPLE.graph, "Y", SIMPLE.actions, "maximize", costs=costs)
    run_simple(pc.Study(problem, seed=0, storage=storage, budget=2.5), 2)
    loaded = pc.Study.load(storage)
    assert loaded.problem.cost({"X": 0.3}) == pytest.approx(1.09, abs=1e-5)
    with pytest.raises(pc.BudgetExhausted):
        loaded.ask()
    loaded.budget = 9
    assert pc.Study(problem, storage=storage).budget == 9
    assert pc.Study(problem, storage=storage, budget=4).budget == loaded.budget == 4


OTHERS = {
    "its problem differs in 'direction'": {
        "problem": pc.Problem(CONSTANT.graph, "Y", CONSTANT.actions, "minimize", [], ["Z"])
    },
    "its method is 'cbo', not CBO": {"method": CBO()},
    "its seed is 1, not 2": {"seed": 2},
    "its observations differ in 'Y'": {"observations": observed_chain().assign(Y=1.0)},
}


def test_only_the_same_study_is_joined(storage):
    same = {"problem": CONSTANT, "method": "cbo", "seed": 1, "observations": observed_chain()}
    trial = pc.Study(**same, storage=storage).ask()
    before = contents(storage)
    for message, change in OTHERS.items():
        with pytest.raises(pc.CausalError, match=message):
            pc.Study(**same | change, storage=storage, budget=5)
    with pytest.raises(pc.CausalError, match="differs in 'steps'"):
        pc.DynamicStudy(OVER_TIME, storage=storage)
    assert contents(storage) == before
    joined = pc.Study(**same | {"seed": None}, storage=storage)
    joined.fail(trial)
    assert (joined.seed, joined.ask().number) == (1, 1)


def test_a_refused_study_leaves_no_file(file):
    with pytest.raises(pc.CausalError, match="Unknown method"):
        pc.Study(SIMPLE, "best", storage=file)
    with pytest.raises(pc.CausalError, match="needs a problem with an SCM"):
        pc.optimize(SIMPLE, 1, storage=file)
    with pytest.raises(pc.StorageError, match="There is no study at"):
        pc.Study.load(file)
    assert not file.exists()


def test_studies_share_a_database_by_name(database):
    first = run_simple(pc.Study(SIMPLE, storage=f"{database}?study=first"), 2)
    pc.DynamicStudy(OVER_TIME, storage=f"{database}?study=second").ask()
    assert_same_trials(pc.Study.load(f"{database}?study=first"), first)
    assert len(pc.Study.load(f"{database}?study=second").pending) == 1
    with pytest.raises(pc.StorageError, match="Its studies are: 'first', 'second'"):
        pc.Study.load(database)


@dataclass
class Greedy:
    def __call__(self, mean, sd, rng):
        return mean


def test_a_users_own_part_must_be_given_again(file):
    method = CoCa(acquisition=Greedy())
    run_simple(pc.Study(SIMPLE, method, 0, storage=file), 4)
    with pytest.raises(pc.CausalError, match=r"your own Greedy.*method=\.\.\."):
        pc.Study.load(file)
    with pytest.raises(pc.CausalError, match="acquisition=Greedy"):
        pc.Study.load(file, method=CoCa())
    resumed = run_simple(pc.Study.load(file, method=method), 2)
    assert_same_trials(resumed, run_simple(pc.Study(SIMPLE, method, 0), 6))


class Interruptible:
    """A model that is interrupted, as by Ctrl-C, at one of its runs."""

    def __init__(self, model):
        self.model, self.runs_left = model, math.inf

    def __call__(self):
        self.runs_left -= 1
        if self.runs_left == 0:
            raise KeyboardInterrupt
        return self.model()


def test_optimize_resumes_as_if_never_interrupted(storage):
    model = Interruptible(cosine.model)
    scm = pc.SCM(model, hidden=cosine.scm.hidden, graph=cosine.scm.graph)
    problem = pc.Problem(scm, "Y", cosine.problem.actions, cosine.problem.direction)
    model.runs_left = 9
    with pytest.raises(KeyboardInterrupt):
        pc.optimize(problem, 14, progress=False, seed=3, storage=storage)
    assert len(pc.Study.load(storage).pending) == 1
    resumed = pc.optimize(problem, 14, progress=False, storage=storage)
    assert_same_trials(resumed, pc.optimize(problem, 14, progress=False, seed=3))
    assert_same_trials(resumed, pc.optimize(problem, 5, progress=False, storage=storage))


def test_optimize_dynamic_resumes_as_if_never_interrupted(file):
    def two_steps():
        first = pyro.sample("Y_0", dist.Normal(-pyro.sample("X_0", dist.Uniform(0, 4)), 0.1))
        pyro.sample("Y_1", dist.Normal(first + pyro.sample("X_1", dist.Uniform(0, 4)), 0.1))

    model = Interruptible(two_steps)
    problem = pc.DynamicProblem(pc.SCM(model), "Y", OVER_TIME.actions, "maximize", steps=2)
    steady = pc.optimize_dynamic(problem, 4, seed=0)
    model.runs_left = 6
    with pytest.raises(KeyboardInterrupt):
        pc.optimize_dynamic(problem, 4, seed=0, storage=file)
    assert (pc.Study.load(file).step, len(pc.Study.load(file).pending)) == (1, 1)
    resumed = pc.optimize_dynamic(problem, 4, storage=file)
    assert_same_trials(resumed, steady)
    assert resumed.decisions == steady.decisions


def test_observed_trajectories_are_stored(file):
    arguments = stationary.problem, "dcbo", 0, stationary.observations(seed=0)
    steady = pc.DynamicStudy(*arguments)
    for study in (steady, pc.DynamicStudy(*arguments, file)):
        study.commit({"Z": -3.0})
    assert pc.Study.load(file).ask().act() == steady.ask().act()


class Fickle(CoCa):
    """Stands for a method whose scopes change between releases."""


def test_a_trial_in_a_scope_that_the_method_has_dropped_can_only_be_closed(file):
    pc.Study(SIMPLE, Fickle(scopes=[{"X": []}]), storage=file).ask()
    study = pc.Study.load(file, method=Fickle())
    with pytest.raises(pc.CausalError, match="has no levels for <X>"):
        study.trial(0).act()
    study.fail(0)
    assert str(study.ask().scope) == "<X | C>"
