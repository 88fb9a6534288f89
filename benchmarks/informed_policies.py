"""What observations do for contextual policies, when they are right and when they are wrong."""

import argparse
import importlib
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from joblib import Parallel, delayed

import pyro_causal as pc
from benchmarks.within_cost import FIRST_UNSEEN_SEED, observations_of
from pyro_causal.bench import true_means

_OBSERVATIONS = 300


def dosing():
    """Unlike in the papers' problems, the doses that were observed vary widely in each context."""
    weight = pyro.sample("Weight", dist.Uniform(-1.0, 1.0))
    age = pyro.sample("Age", dist.Uniform(-1.0, 1.0))
    first = pyro.sample("A", dist.Normal(0.3 * weight, 0.6))
    second = pyro.sample("B", dist.Normal(-0.3 * age, 0.6))
    miss = (first + torch.sin(2 * weight)) ** 2 + (second - age * weight) ** 2
    pyro.sample("Y", dist.Normal(weight - miss, 0.5))


def dosing_regret(trials):
    first = trials["A"] + np.sin(2 * trials["Weight"])
    return first**2 + (trials["B"] - trials["Age"] * trials["Weight"]) ** 2


def run(name, kind, seed, trials):
    warnings.simplefilter("ignore", pc.CausalWarning)
    if name == "dosing":
        actions = dict.fromkeys("AB", pc.Real(-1.5, 1.5))
        problem, regret = pc.Problem(pc.SCM(dosing), "Y", actions, "maximize"), dosing_regret
    else:
        problem = importlib.import_module(f"pyro_causal.models.{name}").problem
        regret = getattr(true_means, name)
    observations = observations_of(problem, _OBSERVATIONS, kind, seed)
    # A repair would take mirrored observations for a sign of hidden causes.
    study = pc.optimize(
        problem, trials, progress=False, seed=seed, observations=observations, repair=False
    )
    regrets = np.asarray(regret(study.to_dataframe()))
    row = {"problem": name, "observations": kind or "none"}
    return row | {"regret": regrets.mean(), "last 20": regrets[-20:].mean()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rows = Parallel(options.jobs)(
        delayed(run)(name, kind, options.first_seed + seed, options.trials)
        for name in ("dosing", "cosine", "hidden_gain", "psa_personalised")
        for kind in (None, "right", "mirrored")
        for seed in range(options.seeds)
    )
    groups = pd.DataFrame(rows).groupby(["problem", "observations"], sort=False)
    print(groups.agg(["mean", "sem"]).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
