"""The random families' true means, against simulation."""

import numpy as np
import pytest

import pyro_causal as pc
from benchmarks import random_problems


@pytest.mark.parametrize("family", random_problems.FAMILIES)
def test_a_random_family_scores_the_true_mean_and_nothing_beats_its_optimum(family):
    system, rng = family(0), np.random.default_rng(0)
    study = pc.Study(system.problem, "random", seed=0)
    rewards, means = np.array([system.play(study.ask(), rng) for _ in range(300)]).T
    assert abs((rewards - means).mean()) <= 4 * (rewards - means).std() / 300**0.5
    assert means.mean() < system.optimum
