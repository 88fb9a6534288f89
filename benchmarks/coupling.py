"""What coupling the sets buys: transfer to untried sets, low rank, and speed with many sets."""

import argparse
import importlib
import itertools
import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pyro_causal as pc
from benchmarks.within_cost import FIRST_UNSEEN_SEED
from pyro_causal.bench import constant_means
from pyro_causal.methods import CBO, GCCBO
from pyro_causal.models import ecoli_b1583, ecoli_yaem, linear_chain

METHODS = {
    "cbo": CBO(sets="mis"),
    "cbo, plain prior": CBO(sets="mis"),
    "gc-cbo, linear": GCCBO(sets="mis", mechanisms="linear"),
    "gc-cbo": GCCBO(sets="mis"),
    "auto": "auto",
}
BUDGETS = (3, 12, 48)
_OBSERVATIONS, _SAMPLES, _POINTS_A_SET = 30, 100_000, 8


def subsets(names, least, most):
    return [s for size in range(least, most + 1) for s in itertools.combinations(names, size)]


def held_out_errors(name, label, seed):
    """Query the single actions at random, and predict the eleven larger sets."""
    model, rng = importlib.import_module(f"pyro_causal.models.{name}"), np.random.default_rng(seed)
    names = list(model.problem.actions)
    held_out = [
        dict(zip(members, rng.uniform(-2, 2, len(members)), strict=True))
        for members in subsets(names, 2, 4) * _POINTS_A_SET
    ]
    truth = np.array([getattr(constant_means, name)(actions)["Y"] for actions in held_out])
    observations = None if "plain" in label else model.scm.sample(_OBSERVATIONS, seed=seed)
    study, row = pc.Study(model.problem, METHODS[label], seed, observations), {"method": label}
    for count in range(1, max(BUDGETS) + 1):
        actions = {names[count % len(names)]: rng.uniform(-2, 2)}
        draws = model.scm.sample(_SAMPLES, do=actions, seed=int(rng.integers(2**32)))
        means = {variable: column.double().mean() for variable, column in draws.items()}
        study.add_trial(list(actions), means | actions, samples=_SAMPLES)
        if count in BUDGETS:
            found = np.array([study.predict(actions).mean for actions in held_out])
            row[count] = np.sqrt(np.mean((found - truth) ** 2))
    return row


def transfer(options):
    for name in ("funnel_linear", "funnel_nonlinear"):
        rows = Parallel(options.jobs)(
            delayed(held_out_errors)(name, label, options.first_seed + seed)
            for label in METHODS
            for seed in range(options.seeds)
        )
        table = pd.DataFrame(rows).groupby("method", sort=False).mean().rename_axis(name)
        table["share of cbo's"] = table[max(BUDGETS)] / table.loc["cbo", max(BUDGETS)]
        print(table.to_string(float_format="{:.3f}".format), flush=True)


def ranks(options):
    for model, trials in ((linear_chain, 320), (ecoli_yaem, 0), (ecoli_b1583, 0)):
        observations, rng = model.scm.sample(200, seed=0), np.random.default_rng(0)
        for label in ("gc-cbo, linear", "cbo") if trials else ("gc-cbo, linear",):
            study = pc.Study(model.problem, METHODS[label], 0, observations)
            for count in range(trials):
                actions = {"XZ"[count % 2]: rng.uniform(-2, 2)}
                study.add_trial(list(actions), model.scm.sample(1, do=actions, seed=count))
            print(model.__name__.rpartition(".")[2], label, study.diagnostics())


def speed(options):
    """The CPU time to choose a trial among 218 sets, against a BoTorch step on as many trials."""
    from benchmarks.speed import botorch_step, cpu_time

    problem, trials = ecoli_b1583.problem, 30
    sets = subsets(problem.actions, 1, problem.max_actions)
    bounds = [(domain.low, domain.high) for domain in problem.actions.values()]
    methods = {
        "auto": "auto",
        "gc-cbo": GCCBO(sets=sets, observe=0.0),
        "gc-cbo, linear": GCCBO(sets=sets, observe=0.0, mechanisms="linear"),
        "cbo": CBO(sets=sets),
    }
    for label, method in methods.items():
        observations = ecoli_b1583.scm.sample(200, seed=0)
        study, ours, theirs, rows = pc.Study(problem, method, 0, observations), [], [], []
        for number in range(trials):
            start = time.process_time()
            trial = study.ask()
            actions = trial.act()
            ours.append(time.process_time() - start)
            draws = ecoli_b1583.scm.sample(_SAMPLES, do=actions, seed=number)
            rows.append({name: column.mean().item() for name, column in draws.items()})
            study.tell(trial, rows[-1] | actions, samples=_SAMPLES)
            if number % 5 == 4:
                table = pd.DataFrame(rows)
                inputs, rewards = table[list(problem.actions)], -table[problem.target]
                theirs.append(cpu_time(botorch_step, inputs, rewards, bounds)[0])
        mine, rival = np.mean(ours), np.mean(theirs[1:])
        print(
            f"{label}, {len(study.scopes)} sets: {1000 * mine:.0f} ms a trial, "
            f"BoTorch {1000 * rival:.0f} ms, ratio {mine / rival:.2f}"
        )


def main():
    parts = {part.__name__: part for part in (transfer, ranks, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
