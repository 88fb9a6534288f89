"""Studies of graphs that have too many scopes to list."""

import itertools

import numpy as np
import pytest

import pyro_causal as pc
from benchmarks.large_graphs import System
from pyro_causal.problem.history import History, Record
from pyro_causal.problem.problem import possibly_optimal, scopes_to_search
from pyro_causal.search.scopes import require_allowed
from pyro_causal.search.shortlist import BY_ONE_MODEL, Shortlist

NAMES = [f"X{i}" for i in range(14)]
# Each action is confounded with the target, so every subset of them could be the best.
WIDE = pc.CausalGraph(*[[(name, "Y") for name in NAMES]] * 2, nodes=[f"N{i}" for i in range(30)])
ACTIONS = dict.fromkeys(NAMES, pc.Real(0, 1))


def shortlist(problem, records=()):
    with pytest.raises(pc.CausalError, match="A study needs no list") as refusal:
        scopes_to_search(problem)
    return Shortlist(refusal.value.space, problem, History.of(records), 0, BY_ONE_MODEL)


@pytest.mark.parametrize("method", ["auto", "coca", "cbo", "random"])
@pytest.mark.parametrize("contexts", [[], None])
def test_a_study_starts_and_says_that_it_is_not_exhaustive(method, contexts):
    problem = pc.Problem(WIDE, "Y", ACTIONS, "maximize", contexts)
    with pytest.warns(pc.CausalWarning, match="not exhaustive"):
        trial = (study := pc.Study(problem, method, 0)).ask()
    assert trial.scope in study.scopes
    assert trial.act(dict.fromkeys(NAMES, 0.5)).keys() == trial.scope.keys()


def test_only_possibly_optimal_scopes_are_on_a_shortlist():
    problem = System(1012).problem()
    found, every = shortlist(problem).scopes, possibly_optimal(problem)
    assert 15 < len(found) < len(every)
    assert {*found} < {*every}


def test_a_shortlist_keeps_to_what_the_problem_allows():
    options = {"max_actions": 5, "required": ["X0"], "rules": ["X1 + X2 <= 1"]}
    problem = pc.Problem(WIDE, "Y", ACTIONS, "maximize", [], **options)
    found = shortlist(problem).scopes
    assert len(found) > 15
    for scope in found:
        require_allowed(scope, problem)


def test_neighbours_of_the_chosen_scopes_lead_to_a_distant_one():
    problem, wanted, records = pc.Problem(WIDE, "Y", ACTIONS, "maximize", []), {*NAMES[::2]}, []
    scopes, numbers = shortlist(problem).scopes, itertools.count()
    assert wanted not in map(set, scopes)
    for _ in range(12):
        chosen = min(scopes, key=lambda scope: len(wanted ^ {*scope}))
        for _ in range(1 + len(records) // 4):
            records.append(
                Record(next(numbers), chosen, "complete", {"Y": np.float64(len(records))})
            )
        scopes = shortlist(problem, records).scopes
    assert {*chosen} == wanted
