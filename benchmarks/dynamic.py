"""The DCBO paper's eight problems: the gap, true regret at each step, and time against steps."""

import argparse
import importlib
import math
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyro_causal as pc
from benchmarks import dynamic_means
from benchmarks.within_cost import FIRST_UNSEEN_SEED
from pyro_causal.bench import gap
from pyro_causal.methods import DCBO
from pyro_causal.models.dynamic import economy, predator_prey, stationary

PROBLEMS = [
    "stationary",
    "noisy_observations",
    "missing_observations",
    "multivariate",
    "independent_causes",
    "nonstationary",
    "economy",
    "predator_prey",
]
METHODS = {name: name for name in ("dcbo", "cbo", "abo", "bo")} | {"no-memory": DCBO(memory=0)}
PROTOCOLS = {
    "means": {"samples": 30_000},
    "noise-free": {"noise": False},
    "single": {"samples": 1},
}
TRIALS, CLOSE = 20, 0.05


def load(name, seed, data):
    """The problem, its observations, and its true mean."""
    module = importlib.import_module(f"pyro_causal.models.dynamic.{name}")
    mean = getattr(dynamic_means, name)
    if module is economy:
        path = data / "oecd_econ.csv"
        return module, *economy.load(path), partial(mean, path=path)
    if module is predator_prey:
        return module, module.problem, module.observations(sorted(data.glob("chemostat_*"))), mean
    return module, module.problem, module.observations(seed), mean


def run(name, method, protocol, seed, data):
    warnings.simplefilter("ignore", pc.CausalWarning)
    module, problem, observations, mean = load(name, seed, data)
    options, noise = PROTOCOLS[protocol], protocol != "noise-free"
    study = pc.optimize_dynamic(
        problem, TRIALS, observations, method=METHODS[method], seed=seed, **options
    )
    optimum = module.optimum if noise else getattr(module, "noise_free_optimum", module.optimum)
    trials, steps = study.to_dataframe(), []
    for step, decision in enumerate(study.decisions):
        earlier = study.decisions[:step]
        best_actions, best = dynamic_means.best_next(mean, earlier, noise)
        values = [
            mean([*earlier, {a: row[a] for a in problem.actions if f"{a}_" in row["scope"]}], noise)
            for _, row in trials[trials["step"] == step].iterrows()
        ]
        reached = mean([*earlier, decision], noise)
        steps.append(
            {
                "gap": gap([max(value, best) for value in values], best),
                "best set": decision.keys() == best_actions.keys(),
                "regret": reached - best if math.isfinite(reached) else math.inf,
                "close": abs(reached - optimum[step]) <= CLOSE,
            }
        )
    table = pd.DataFrame(steps)
    regrets = {f"regret {step}": regret for step, regret in enumerate(table["regret"])}
    means = {"gap": table["gap"].mean(), "best set": table["best set"].mean()}
    return {"method": method, **means, "all close": table["close"].all(), **regrets}


def scaling():
    """CPU time and the peak of traced memory, from building the model to the last decision."""

    def solve(steps):
        scm = pc.unroll(stationary.transition, steps)
        problem = pc.DynamicProblem(scm, "Y", stationary.actions, "minimize", steps)
        pc.optimize_dynamic(problem, TRIALS, scm.sample(10, seed=0), samples=1000, seed=0)

    solve(2)
    found = {}
    for steps in (3, 30):
        start = time.process_time()
        solve(steps)
        seconds = time.process_time() - start
        tracemalloc.start()
        solve(steps)
        found[steps] = np.array([seconds, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
        print(f"{steps} steps: {found[steps][0]:.1f} s, {found[steps][1]:.1f} MB")
    print("Ratios: {:.1f} in time, {:.1f} in memory".format(*found[30] / found[3]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:4])
    parser.add_argument("--protocol", choices=PROTOCOLS, default="means")
    parser.add_argument("--data", type=Path, help="the folder of the OECD and chemostat files")
    parser.add_argument("--scaling", action="store_true", help="time 30 steps against 3")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if options.scaling:
        scaling()
        return
    for name in options.problems:
        if name in ("economy", "predator_prey") and options.data is None:
            print(f"{name}: skipped without --data")
            continue
        rows = Parallel(options.jobs)(
            delayed(run)(name, method, options.protocol, options.first_seed + seed, options.data)
            for method in options.methods
            for seed in range(options.seeds)
        )
        groups = pd.DataFrame(rows).groupby("method", sort=False)
        table = groups.mean().rename_axis(name)
        table.insert(1, "stderr", groups["gap"].sem())
        print(table.astype(float).to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main()
