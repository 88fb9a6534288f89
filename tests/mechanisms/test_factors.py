"""Which trials share a factor, against linear systems whose regressions are known exactly."""

import itertools

import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.mechanisms.factors import Factor, Factorisation

NAMES = "ABCDY"


class Linear:
    """A random linear normal system, in which an action is set to noise of another size."""

    def __init__(self, seed):
        rng, pairs = np.random.default_rng(seed), list(itertools.combinations(range(5), 2))
        edges = [pair for pair in pairs if rng.random() < 0.5 or pair[1] == pair[0] + 1]
        hidden = [pair for pair in pairs if rng.random() < 0.2]
        self.slopes, self.loadings = np.zeros((5, 5)), np.eye(5, 5 + len(hidden))
        for cause, effect in edges:
            self.slopes[effect, cause] = rng.uniform(0.5, 1.5) * rng.choice([-1, 1])
        for column, pair in enumerate(hidden, 5):
            self.loadings[pair, column] = rng.uniform(0.5, 1.5, 2)
        named = ([(NAMES[a], NAMES[b]) for a, b in each] for each in (edges, hidden))
        self.factorisation = Factorisation(diagram_of(pc.CausalGraph(*named)))

    def regression(self, factor, actions):
        """The slopes and the residual variance, when `actions` are set."""
        slopes, loadings = self.slopes.copy(), self.loadings.copy()
        for index in map(NAMES.index, actions):
            slopes[index], loadings[index] = 0, 0
            loadings[index, index] = 3
        mixing = np.linalg.solve(np.eye(5) - slopes, loadings)
        inputs, output = (
            mixing[[*map(NAMES.index, factor.inputs)]],
            mixing[NAMES.index(factor.name)],
        )
        weights = np.linalg.solve(inputs @ inputs.T, inputs @ output)
        return np.append(weights, np.square(output - weights @ inputs).sum())


SETS = [each for size in range(3) for each in itertools.combinations("ABCD", size)]


@pytest.mark.parametrize("seed", range(12))
def test_trials_inform_a_factor_only_if_its_regression_is_the_same_in_them(seed):
    system, pooled = Linear(seed), 0
    for actions in SETS:
        plan = system.factorisation.intervened(
            frozenset("Y"), frozenset(actions), frozenset(), frozenset(NAMES)
        )
        for factor in (use.factor for use in plan.values()):
            assert system.factorisation.informs(pc.Scope(dict.fromkeys(actions, ())), factor)
            own = system.regression(factor, actions)
            for others in SETS:
                if system.factorisation.informs(pc.Scope(dict.fromkeys(others, ())), factor):
                    assert system.regression(factor, others) == pytest.approx(own, abs=1e-9)
                    pooled += others != actions
    assert pooled


def test_setting_a_confounded_partner_makes_another_factor():
    graph = pc.CausalGraph([("X", "Z"), ("Z", "Y")], [("Z", "Y")])
    informs, natural = Factorisation(diagram_of(graph)).informs, Factor("Y", ("X", "Z"))
    assert informs(pc.Scope(), natural)
    assert informs(pc.Scope({"X": []}), natural)
    assert not informs(pc.Scope({"Z": []}), natural)
