"""How variants of CoCa-BO do on five families of random problems, and if their intervals hold.

Unlike the random SCMs of `pyro-causal bench`, each family isolates one difficulty, and has kinks.
Each is played through ask and tell. `play` returns a trial's outcome and the true mean of its
actions, given its contexts.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyro_causal as pc
from pyro_causal.methods import CoCa, Ensemble, Hindsight, MovingAverage, Surrogate

METHODS = {name: name for name in ("auto", "coca", "cobo", "bo", "random")} | {
    "moving-average": CoCa(bandit=MovingAverage()),
    "warping": CoCa(bandit=Hindsight(), surrogate=Surrogate(warp_inputs=True)),
    "power": CoCa(bandit=Hindsight(), surrogate=Surrogate(power_transform=True)),
    "ensemble": CoCa(bandit=Hindsight(), acquisition=Ensemble()),
}
# Defaults were chosen on seeds 0 to 99.
FIRST_UNSEEN_SEED = 1000
GRID = np.linspace(-1, 1, 41)
# Midpoints, for means over a uniform variable on [-1, 1].
UNIFORM = np.linspace(-1, 1, 41)[:-1] + 0.025


def random_function(rng, inputs):
    """A function of about unit variance: smooth or rough, and perhaps with a kink."""
    frequencies = rng.standard_t(4, (inputs, 12)) * rng.uniform(1.0, 3.0) / np.sqrt(inputs)
    phases, weights = rng.uniform(0, 2 * np.pi, 12), rng.normal(size=12) / np.sqrt(6)
    kink = rng.normal(size=inputs) * rng.choice([0.0, 0.7])

    def function(*values):
        points = np.stack(np.broadcast_arrays(*values), -1)
        return np.cos(points @ frequencies + phases) @ weights - np.abs(points @ kink)

    return function


class Family:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.noise = 10 ** rng.uniform(-1.7, -0.1)
        self.build(rng)

    def define(self, edges, confounded, actions):
        domains = (
            {name: pc.Real(-1, 1) for name in actions} if isinstance(actions, list) else actions
        )
        self.problem = pc.Problem(pc.CausalGraph(edges, confounded), "Y", domains, "maximize")


class Rivals(Family):
    """Two contextual scopes, either of which may be the better."""

    def build(self, rng):
        self.middle, self.reward = random_function(rng, 2), random_function(rng, 2)
        self.gain = rng.uniform(0, 3)
        edges = [("X1", "X2"), ("C", "X2"), ("X2", "Y"), ("C", "Y")]
        self.define(edges, [("X1", "C"), ("X2", "Y")], ["X1", "X2"])
        direct = self.reward(UNIFORM[:, None], GRID).max(1).mean()
        self.optimum = max(direct, self.through_x1(UNIFORM[:, None], GRID).max(1).mean())

    def x2(self, c, x1, u):
        return np.tanh(self.middle(c, x1) + 1.5 * u)

    def through_x1(self, c, x1):
        c, x1 = np.asarray(c)[..., None], np.asarray(x1)[..., None]
        x2 = self.x2(c, x1, UNIFORM)
        return (self.reward(c, x2) + self.gain * UNIFORM * x2).mean(-1)

    def play(self, actor, rng):
        c, u = rng.uniform(-1, 1, 2)
        chosen = actor.act({"C": c})
        x2 = chosen["X2"] if "X2" in chosen else self.x2(c, chosen["X1"], u)
        mean = self.reward(c, x2) if "X2" in chosen else self.through_x1(c, chosen["X1"])
        return self.reward(c, x2) + self.gain * u * x2, mean


class Subsets(Family):
    """Three confounded actions and no context: eight scopes, the empty one among them."""

    NAMES = ("A", "B", "D")

    def build(self, rng):
        self.reward, self.gains = random_function(rng, 3), rng.uniform(-0.5, 2.5, 3)
        pairs = [(name, "Y") for name in self.NAMES]
        self.define(pairs, pairs, list(self.NAMES))
        self.problem = pc.Problem(self.problem.graph, "Y", self.problem.actions, "maximize", [])
        table = self.reward(*np.meshgrid(UNIFORM, UNIFORM, UNIFORM, indexing="ij"))
        subsets = (s for k in range(4) for s in itertools.combinations(range(3), k))
        self.optimum = max(table.mean(s).max() + self.gains[list(s)].sum() / 3 for s in subsets)

    def play(self, actor, rng):
        chosen, hidden = actor.act({}), rng.uniform(-1, 1, 3)
        values = np.array([chosen.get(name, u) for name, u in zip(self.NAMES, hidden, strict=True)])
        axes = [[chosen[name]] if name in chosen else UNIFORM[2::5] for name in self.NAMES]
        left_alone = [name not in chosen for name in self.NAMES]
        mean = self.reward(*np.meshgrid(*axes)).mean() + self.gains[left_alone].sum() / 3
        return self.reward(*values) + self.gains @ (hidden * values), mean


class Stages(Family):
    """The second action sees a consequence of the first."""

    def build(self, rng):
        self.middle, self.reward = random_function(rng, 2), random_function(rng, 2)
        edges = [("A", "M"), ("X1", "M"), ("M", "Y"), ("X2", "Y")]
        self.define(edges, [], ["X1", "X2"])
        states = self.state(UNIFORM[:, None, None], GRID[:, None], UNIFORM)
        fine = np.linspace(-1.5, 1.5, 301)
        best = np.interp(states, fine, self.reward(fine[:, None], GRID).max(1))
        self.optimum = best.mean(-1).max(-1).mean()

    def state(self, a, x1, u):
        return np.tanh(self.middle(a, x1)) + 0.3 * u

    def play(self, actor, rng):
        a, u = rng.uniform(-1, 1, 2)
        m = self.state(a, actor.act({"A": a})["X1"], u)
        mean = self.reward(m, actor.act({"A": a, "M": m})["X2"])
        return mean, mean


class Mixed(Family):
    """Real, integer and categorical actions, with a skewed and a categorical context."""

    def build(self, rng):
        self.function = random_function(rng, 5)
        self.tools = dict(zip("abc", rng.uniform(-1, 1, 3), strict=True))
        self.sites = dict(zip(["north", "south"], rng.uniform(-1, 1, 2), strict=True))
        actions = {
            "X": pc.Real(-1, 1),
            "N": pc.Integer(-3, 3),
            "Tool": pc.Categorical(["a", "b", "c"]),
        }
        self.define([(name, "Y") for name in [*actions, "Load", "Site"]], [], actions)
        axes = [UNIFORM, [*self.sites.values()], GRID, np.arange(-3, 4) / 3, [*self.tools.values()]]
        self.optimum = self.function(*np.meshgrid(*axes, indexing="ij")).max((2, 3, 4)).mean()

    def play(self, actor, rng):
        load, site = rng.uniform(-1, 1), str(rng.choice([*self.sites]))
        set_to = actor.act({"Load": 100 * np.exp(1.5 * load), "Site": site})
        mean = self.function(
            load, self.sites[site], set_to["X"], set_to["N"] / 3, self.tools[set_to["Tool"]]
        )
        return mean, mean


class Peaks(Family):
    """Plain optimisation of a function with several local maxima."""

    def build(self, rng):
        self.function = random_function(rng, 2)
        self.define([("A", "Y"), ("B", "Y")], [], ["A", "B"])
        fine = np.linspace(-3, 3, 301)
        self.optimum = self.function(fine[:, None], fine).max()

    def play(self, actor, rng):
        chosen = actor.act({})
        mean = self.function(3 * chosen["A"], 3 * chosen["B"])
        return mean, mean


FAMILIES = [Rivals, Subsets, Stages, Mixed, Peaks]


def run(family, seed, method, trials):
    """The mean regret of the trials, the recommendation's regret, and whether its interval held."""
    warnings.simplefilter("ignore", pc.CausalWarning)
    system, rng = family(seed), np.random.default_rng([seed, 1])
    study, means = pc.Study(system.problem, METHODS[method], seed), []
    for _ in range(trials):
        trial = study.ask()
        reward, mean = system.play(trial, rng)
        study.tell(trial, {"Y": reward + system.noise * rng.normal()})
        means.append(mean)
    best = study.recommend()
    draws = 60 if any(best.scope.values()) else 1
    final = np.array([system.play(best, rng)[1] for _ in range(draws)])
    error = np.hypot(best.value.stderr, final.std() / np.sqrt(draws))
    covered = abs(best.value.mean - final.mean()) <= 1.96 * error
    return {
        "problem": family.__name__,
        "method": method,
        "regret": system.optimum - np.mean(means),
        "final regret": system.optimum - final.mean(),
        "interval held": covered,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", "coca", "cobo"])
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rows = Parallel(options.jobs)(
        delayed(run)(family, FIRST_UNSEEN_SEED + seed, method, options.trials)
        for family in FAMILIES
        for method in options.methods
        for seed in range(options.seeds)
    )
    groups = pd.DataFrame(rows).groupby(["problem", "method"], sort=False)
    table = groups.mean()
    table.insert(1, "stderr", groups["regret"].sem())
    print(table.astype(float).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
