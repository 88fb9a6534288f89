"""Regret on the papers' problems, and on random ones that no default was tuned on."""

import argparse
import importlib
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyro_causal as pc
from benchmarks import random_problems
from pyro_causal.bench import true_means
from pyro_causal.methods import CoCa, Ensemble, Hindsight, MovingAverage, Surrogate

METHODS = {name: name for name in ("auto", "coca", "cobo", "bo", "random")} | {
    "moving-average": CoCa(bandit=MovingAverage()),
    "warping": CoCa(bandit=Hindsight(), surrogate=Surrogate(warp_inputs=True)),
    "power": CoCa(bandit=Hindsight(), surrogate=Surrogate(power_transform=True)),
    "ensemble": CoCa(bandit=Hindsight(), acquisition=Ensemble()),
}
BEST_ACTIONS = {
    "hidden_gain": {"X1"},
    "cosine": {"X2"},
    "psa": {"Aspirin", "Statin"},
    "psa_personalised": {"Aspirin", "Statin"},
    "many_variables": {"X2"},
}
FAMILIES = {family.__name__.lower(): family for family in random_problems.FAMILIES}
# Defaults were chosen on seeds 100 to 199 of the papers' problems and 0 to 99 of the random ones.
FIRST_UNSEEN_SEED = 1000


def run(name, method, seed, trials):
    warnings.simplefilter("ignore", pc.CausalWarning)
    row = {"problem": name, "method": method}
    if name in FAMILIES:
        regret, final, covered = random_problems.run(
            FAMILIES[name], FIRST_UNSEEN_SEED + seed, METHODS[method], trials
        )
        return row | {"regret": regret, "final regret": final, "interval held": covered}
    problem = importlib.import_module(f"pyro_causal.models.{name}").problem
    study = pc.optimize(problem, trials, progress=False, method=METHODS[method], seed=seed)
    regrets = np.asarray(getattr(true_means, name)(study.to_dataframe()))
    return row | {
        "regret": regrets.mean(),
        "first 100": regrets[:100].mean(),
        "last 100": regrets[-100:].mean(),
        "best scope": set(study.recommend().scope) == BEST_ACTIONS[name],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=[*BEST_ACTIONS, *FAMILIES])
    parser.add_argument("--unseen", action="store_true", help="run the random families")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", "coca", "cobo"])
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rows = Parallel(options.jobs)(
        delayed(run)(name, method, seed, options.trials)
        for name in options.problems or (FAMILIES if options.unseen else BEST_ACTIONS)
        for method in options.methods
        for seed in range(options.seeds)
    )
    groups = pd.DataFrame(rows).groupby(["problem", "method"], sort=False)
    table = groups.mean()
    table.insert(1, "stderr", groups["regret"].sem())
    print(f"{options.seeds} seeds, {options.trials} trials")
    print(table.astype(float).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
