import math

import pytest

import pyro_causal as pc

GRAPH = pc.CausalGraph([("X", "Z"), ("Z", "Y"), ("Kind", "Y"), ("N", "Y")])
ACTIONS = {"X": pc.Real(-3, 7), "Kind": pc.Categorical(["a", "b"]), "N": pc.Integer(0, 5)}


def problem(**options):
    return pc.Problem(GRAPH, "Y", ACTIONS, "minimize", **options)


def test_a_trial_costs_the_sum_over_its_actions():
    assert problem().cost({"X": 2, "N": 3}) == 2
    priced = problem(costs={"X": lambda x: 10 + x**2, "Kind": {"a": 0, "b": 4}, "N": 0.5})
    assert priced.cost({"X": 1.2345, "Kind": "b", "N": 3}) == 10 + 1.2345**2 + 4 + 0.5
    assert priced.cost({}) == 0


def test_an_infinite_bound_is_an_open_end():
    assert problem(constraints={"Z": [-math.inf, 2]}).constraints == {"Z": (None, 2.0)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {"X": -1}}, "cost of 'X' is -1. Costs cannot be negative"),
        ({"costs": {"X": math.nan}}, "cost of 'X' is nan"),
        ({"costs": {"X": "3"}}, "cost of 'X' is '3'"),
        ({"costs": {"X": lambda x: x}}, "cost of 'X' at -3.0 is -3.0"),
        ({"costs": {"N": lambda n: 1 / n}}, "cost function of 'N' failed at 0: ZeroDivision"),
        ({"costs": {"Kind": {"a": 1}}}, "a cost for each choice"),
        ({"costs": {"x": 1}}, "Unknown action in costs 'x'. Did you mean 'X'"),
        ({"costs": 3}, "costs must map variables"),
        ({"constraints": {"z": (0, 1)}}, "Unknown variable in constraints 'z'. Did you mean 'Z'"),
        ({"constraints": {"Y": (0, 1)}}, "target 'Y' is optimised"),
        ({"constraints": {"Kind": (0, 1)}}, "'Kind' is text"),
        ({"constraints": {"Z": (1, 0)}}, "is empty"),
        ({"constraints": {"Z": (None, None)}}, "bounds nothing"),
        ({"constraints": {"Z": (math.nan, 1)}}, "has the bound nan"),
        ({"constraints": {"Z": 2}}, r"Give \(low, high\)"),
        ({"constraints": ["Z"]}, "constraints must map"),
        ({"max_actions": 0}, "max_actions must be a whole number of at least 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pc.CausalError, match=message):
        problem(**options)
