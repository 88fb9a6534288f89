import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_causal as pc
from pyro_causal.models import cosine


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (pc.Real, (2, 1), "reversed"),
        (pc.Real, (1, 1), "empty"),
        (pc.Real, (0, math.inf), "finite"),
        (pc.Real, (math.nan, 1), "finite"),
        (pc.Real, ("0", 1), "finite numbers"),
        (pc.Real, (-1e308, 1e308), "too wide"),
        (pc.Real, (0, 1, True), "make low positive"),
        (pc.Integer, (3, 1), "reversed"),
        (pc.Integer, (0.5, 3), "whole numbers"),
        (pc.Integer, (0, 2**60), "whole numbers"),
        (pc.Categorical, ([],), "empty"),
        (pc.Categorical, ("abc",), "list of choices"),
        (pc.Categorical, (["a", "a"],), "listed twice"),
        (pc.Categorical, ([None],), "text or a finite number"),
        (pc.Categorical, (range(10**12),), "limit of 200"),
    ],
)
def test_bad_domains(kind, arguments, message):
    with pytest.raises(pc.CausalError, match=message):
        kind(*arguments)


def test_domains_hold_plain_values():
    assert repr(pc.Real(np.int64(0), torch.tensor(1.0))) == "Real(low=0.0, high=1.0, log=False)"
    assert repr(pc.Integer(1.0, np.int32(1))) == "Integer(low=1, high=1)"
    assert repr(pc.Categorical(np.array(["a", "b"]))) == "Categorical(choices=('a', 'b'))"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": "y"}, "Unknown target 'y'. Did you mean 'Y'"),
        ({"target": "U1"}, "'U1' is hidden"),
        ({"actions": {"U2": pc.Real(0, 1)}}, "'U2' is hidden"),
        ({"actions": {"Y": pc.Real(0, 1)}}, "target 'Y' cannot be an action"),
        ({"actions": {"x2": pc.Real(0, 1)}}, "Did you mean 'X2'"),
        ({"actions": {"X1": (0, 1)}}, r"domain of 'X1' is \(0, 1\)"),
        ({"actions": ["X1"]}, "actions must map"),
        ({"actions": {}}, "at least one"),
        ({"contexts": ["U1"]}, "'U1' is hidden"),
        ({"contexts": ["Y"]}, "target 'Y' cannot be a context"),
        ({"narrow": ["X2"]}, "Only actions can be narrow"),
        ({"direction": "maximise"}, "Did you mean 'maximize'"),
        ({"system": cosine.model}, r"Wrap a Pyro function as SCM\(model\)"),
    ],
)
def test_bad_problems(changes, message):
    sound = {"system": cosine.scm, "target": "Y", "actions": {"X1": pc.Real(0, 1)}}
    with pytest.raises(pc.CausalError, match=message):
        pc.Problem(**sound | {"direction": "maximize"} | changes)


def test_the_target_must_be_a_scalar():
    def model():
        x = pyro.sample("X", dist.Normal(0.0, 1.0))
        pyro.sample("Y", dist.Normal(x, torch.ones(2)))

    with pytest.raises(pc.CausalError, match="target 'Y' is not a scalar"):
        pc.Problem(pc.SCM(model), "Y", {"X": pc.Real(0, 1)}, "maximize")


def test_a_problem_cannot_be_changed_under_a_study():
    cosine.problem.actions.clear()
    assert list(cosine.problem.actions) == ["X1", "X2"]
    with pytest.raises(AttributeError, match="cannot be changed"):
        cosine.problem.direction = "minimize"
