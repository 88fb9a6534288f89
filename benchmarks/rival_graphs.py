"""The two problems of Causal Entropy Optimization (Branchini et al., 2023), given rival graphs.

python -m benchmarks.rival_graphs toy health --seeds 10

As there, a study has 200 observations and two first trials for each action alone and for both.
The paper's measure is the best true mean that a trial visited.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.special import expit

import pyro_causal as pc


def toy(levels, count, rng):
    noise = partial(rng.normal, size=count)
    x = levels.get("X", noise())
    z = levels.get("Z", 4 + np.exp(-x) + noise())
    return {"X": x, "Z": z, "Y": np.cos(z) - np.exp(-z / 20) + noise()}


def health(levels, count, rng):
    a = rng.uniform(55, 75, count)
    b = 27 - 0.01 * a + rng.normal(size=count)
    r = levels.get("R", expit(-8 + 0.1 * a + 0.03 * b))
    s = levels.get("S", expit(-13 + 0.1 * a + 0.2 * b))
    c = expit(2.2 - 0.05 * a + 0.01 * b - 0.04 * s + 0.02 * r)
    y = 6.8 + 0.04 * a + 0.15 * b - 0.6 * s + 0.55 * r + c + rng.normal(size=count)
    return {"A": a, "B": b, "R": r, "S": s, "C": c, "Y": y}


def graph(edges):
    return pc.CausalGraph([tuple(edge) for edge in edges.split()])


def health_without(causes):
    edges = ["AB AR BR AS BS CY"] + [c + e for c in "ABRS" for e in "CY" if c not in causes]
    return graph(" ".join(edges))


TOY_GRAPHS = ["XZ ZY", "XZ XY", "XZ ZY XY", "ZX ZY", "XY ZY", "ZX XY ZY", "ZX XY"]
# The system, its graphs with the true one first, its actions, and the number of trials.
PROBLEMS = {
    "toy": (toy, [*map(graph, TOY_GRAPHS)], {"X": pc.Real(-5, 5), "Z": pc.Real(-5.5, 13)}, 30),
    "health": (
        health,
        [*map(health_without, ["", "S", "R", "RS", "AB"])],
        {"R": pc.Real(0, 1), "S": pc.Real(0, 1)},
        45,
    ),
}


def run(name, seed):
    """The best true mean visited, that of the recommendation, and the true graph's weight."""
    system, graphs, actions, trials = PROBLEMS[name]
    rng, (first, second) = np.random.default_rng(seed), actions
    # The true graph must not owe anything to its place in the list.
    order = rng.permutation(len(graphs))
    problem = pc.Problem([graphs[index] for index in order], "Y", actions, "minimize", contexts=[])
    study, visited = pc.Study(problem, seed=seed, observations=system({}, 200, rng)), []

    def measured(levels):
        visited.append(levels)
        return {n: float(np.squeeze(value)) for n, value in system(levels, 1, rng).items()}

    def true_mean(levels):
        return system(levels, 200_000, np.random.default_rng(0))["Y"].mean()

    for names in 2 * [[first], [second], [first, second]]:
        study.add_trial(
            names, measured({n: rng.uniform(actions[n].low, actions[n].high) for n in names})
        )
    for _ in range(trials):
        trial = study.ask()
        study.tell(trial, measured(trial.act()))
    weight = study.graph_weights()[list(order).index(0)]
    return min(map(true_mean, visited)), true_mean(study.recommend().act()), weight


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CausalWarning)
    for name in options.problems:
        runs = np.array([run(name, options.first_seed + seed) for seed in range(options.seeds)])
        errors = runs.std(0, ddof=1) / len(runs) ** 0.5
        titles = "best visited", "recommended", "weight of the true graph"
        cells = map("{} {:.3f} ± {:.3f}".format, titles, runs.mean(0), errors)
        print(f"{name}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
