"""What each method recommends within a cost, given observations, on constant interventions."""

import argparse
import importlib
import time
import warnings

import pandas as pd
from joblib import Parallel, delayed

import pyro_causal as pc
from pyro_causal.bench import constant_means

# The budget, and the number of observations.
PROBLEMS = {
    "toy": (20, 100),
    "synthetic_a": (80, 100),
    "synthetic_b": (80, 100),
    "psa": (20, 500),
    "coral": (60, 500),
    "ecoli_b1583": (40, 200),
    "ecoli_yaem": (40, 200),
    "funnel_nonlinear": (60, 30),
    "constrained_toy": (30, 100),
    "constrained_synthetic": (60, 100),
    "constrained_health": (60, 100),
}
# The method, and where its observations come from.
METHODS = {
    "auto": ("auto", "right"),
    "cbo": ("cbo", "right"),
    "gc-cbo": ("gc-cbo", "right"),
    "auto-without": ("auto", None),
    "auto-mirrored": ("auto", "mirrored"),
    "auto-shuffled": ("auto", "shuffled"),
}
# Defaults were chosen on seeds below this one.
FIRST_UNSEEN_SEED = 1000
_MOST_TRIALS = 200


def constant_problem(name):
    problem = importlib.import_module(f"pyro_causal.models.{name}").problem
    if not problem.contexts:
        return problem
    return pc.Problem(problem.system, problem.target, problem.actions, problem.direction, [])


def observations_of(problem, rows, kind, seed):
    """Mirrored data make the worst action look best; shuffled data show no effect at all."""
    if kind is None:
        return None
    table = pd.DataFrame(problem.system.sample(rows, seed=seed))
    target = table[problem.target]
    if kind == "mirrored":
        table[problem.target] = 2 * target.mean() - target
    if kind == "shuffled":
        table = table.apply(
            lambda c: c.sample(frac=1, random_state=seed + list(table).index(c.name)).values
        )
    return table


def run(name, label, samples, seed):
    warnings.simplefilter("ignore", pc.CausalWarning)
    problem, (budget, rows), (method, kind) = constant_problem(name), PROBLEMS[name], METHODS[label]
    observations, start = observations_of(problem, rows, kind, seed), time.process_time()
    study = pc.optimize(
        problem,
        _MOST_TRIALS,
        samples,
        progress=False,
        method=method,
        seed=seed,
        observations=observations,
        budget=budget,
    )
    row = {"problem": name, "method": label, "samples": samples, "seed": seed}
    row |= {"trials": len(study.to_dataframe()), "seconds": time.process_time() - start}
    try:
        actions = study.recommend().act()
    except pc.Infeasible:
        return row | {"feasible": False}
    means = getattr(constant_means, name)(actions)
    optimum = importlib.import_module(f"pyro_causal.models.{name}").optimum
    return row | {
        "value": means[problem.target],
        "regret": abs(means[problem.target] - optimum),
        "feasible": not any(b.excess(means[n]) for n, b in problem.constraints.items()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto", "cbo", "gc-cbo"])
    parser.add_argument("--samples", nargs="+", type=int, default=[100_000, 1])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in options.problems:
        rows = Parallel(options.jobs)(
            delayed(run)(name, method, samples, options.first_seed + seed)
            for method in options.methods
            for samples in options.samples
            for seed in range(options.seeds)
        )
        table = pd.DataFrame(rows).reindex(columns=[*rows[0].keys() | {"value", "regret"}])
        groups = table.groupby(["problem", "method", "samples"], sort=False)
        summary = groups[["value", "regret", "feasible", "trials", "seconds"]].mean()
        summary.insert(2, "stderr", groups["regret"].sem())
        summary.insert(3, "median", groups["regret"].median())
        summary.insert(4, "worst", groups["regret"].max())
        print(summary.astype(float).to_string(float_format="{:.4f}".format), flush=True)


if __name__ == "__main__":
    main()
