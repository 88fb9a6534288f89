"""Wild readings, penalties, long tails, flat starts, failures, and stopping by tolerance."""

import argparse
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from joblib import Parallel, delayed
from scipy.stats import qmc

import pyro_causal as pc
from benchmarks.within_cost import FIRST_UNSEEN_SEED

_TRIALS, _TOLERANCE, _MOST_TRIALS = 40, 0.2, 120
# Each maps the true reading to what is typed.
SLIPS = {
    "none": (),
    "one of -100": (lambda y: -100,),
    "one of +100": (lambda y: 100,),
    "a sign and a decimal point": (lambda y: -y, lambda y: 10 * y),
}


def search(size, direction, seed, measure, has_mediator=False):
    """The study after its trials, and their points. `measure` gives an outcome, or None."""
    names = [f"x{axis}" for axis in range(size)]
    edges = [(name, "M" if has_mediator else "Y") for name in names] + [("M", "Y")] * has_mediator
    actions = dict.fromkeys(names, pc.Real(0, 1))
    study = pc.Study(pc.Problem(pc.CausalGraph(edges), "Y", actions, direction, []), seed=seed)
    points = []
    for number in range(_TRIALS):
        trial = study.ask()
        points.append(point_of(trial.act()))
        outcome = measure(number, points[-1])
        study.fail(trial) if outcome is None else study.tell(trial, outcome)
    return point_of(study.recommend().act()), np.array(points)


def point_of(levels):
    return np.array([levels[name] for name in sorted(levels)])


def slips(seed, kind, where):
    rng = np.random.default_rng(seed)
    top, slipped = (
        rng.uniform(0.2, 0.8, 3),
        dict(zip(rng.permutation(_TRIALS), SLIPS[kind], strict=False)),
    )

    def measure(number, x):
        middle = 1 - 2 * np.square(x - top).sum() + 0.02 * rng.normal()
        outcome = (
            {"M": middle, "Y": middle + 0.02 * rng.normal()} if where == "M" else {"Y": middle}
        )
        return outcome | {where: slipped.get(number, float)(outcome[where])}

    best, _ = search(3, "maximize", seed, measure, has_mediator=where == "M")
    return {"case": f"slips in {where}: {kind}", "regret": 2 * np.square(best - top).sum()}


def goldstein_price(x):
    """Less its least value, which is 3. It reaches a million."""
    a, b = 4 * x - 2
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
    second = 18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b
    return first * (30 + (2 * a - 3 * b) ** 2 * second) - 3


def losses(seed, kind):
    top = np.random.default_rng(seed).uniform(0.2, 0.6, 3)
    size, least, loss = {
        "penalty": (3, 0, lambda x: 2 * np.square(x - top).sum() if x[0] < 0.75 else 1e6),
        "long tail": (2, 3, goldstein_price),
    }[kind]
    best, points = search(size, "minimize", seed, lambda _, x: {"Y": least + loss(x)})
    found = min(map(loss, points))
    return {"case": kind, "regret": loss(best), "best trial": found, "share": loss(best) <= found}


def flat_start(seed, noise):
    """Its share is that of the runs that find any yield."""
    rng = np.random.default_rng(seed)
    top = rng.uniform(0.3, 0.7, 3)

    def true(x):
        return max(0.0, 100 * (1 - np.square(x - top).sum() / 0.09))

    best, points = search(3, "maximize", seed, lambda _, x: {"Y": true(x) + noise * rng.normal()})
    row = {"case": f"flat start, noise {noise}", "regret": 100 - true(best)}
    return row | {"share": any(map(true, points))}


def failures(seed):
    """The best lies on the edge of the failing half. Its share is that of safe recommendations."""
    rng = np.random.default_rng(seed)

    def measure(_, x):
        return None if x.sum() > 1.5 else {"Y": x.sum() + 0.02 * rng.normal()}

    best, points = search(3, "maximize", seed, measure)
    row = {"case": "failures", "regret": abs(1.5 - best.sum()), "share": best.sum() <= 1.5}
    return row | {"failed in the second half": np.mean(points[_TRIALS // 2 :].sum(1) > 1.5)}


def stopping(seed):
    """A random smooth function of variance 1. Its share is that of the stops within tolerance."""
    rng = np.random.default_rng(seed)
    size, noise, has_context = rng.integers(1, 4), rng.choice([0.01, 0.1, 0.3]), rng.random() < 0.25
    size = min(size, 3 - has_context)
    waves = torch.tensor(rng.normal(size=(size + has_context, 40)) / rng.uniform(0.2, 0.6))
    phases = torch.tensor(rng.uniform(0, 2 * np.pi, 40))

    def true(x):
        return torch.cos(x.double() @ waves + phases).sum(-1) / 20**0.5

    names = [f"x{axis}" for axis in range(size)]

    def model():
        x = [pyro.sample(name, dist.Uniform(0.0, 1.0)) for name in names + ["C"] * has_context]
        pyro.sample("Y", dist.Normal(true(torch.stack(torch.broadcast_tensors(*x), -1)), noise))

    problem = pc.Problem(pc.SCM(model), "Y", dict.fromkeys(names, pc.Real(0, 1)), "maximize")
    study = pc.optimize(problem, _MOST_TRIALS, progress=False, seed=seed, tolerance=_TOLERANCE)
    best, trials, regrets = study.recommend(), len(study.to_dataframe()), []
    grid = (1.1 * qmc.Sobol(size, seed=0).random(2**14) - 0.05).clip(0, 1)
    for context in (np.arange(20) + 0.5) / 20 if has_context else [0.0]:
        points = np.vstack([point_of(best.act({"C": context})), grid])
        values = true(
            torch.tensor(np.pad(points, [(0, 0), (0, int(has_context))], constant_values=context))
        )
        regrets.append(float(values.max() - values[0]))
    row = {"regret": np.mean(regrets), "trials": trials, "share": np.mean(regrets) < _TOLERANCE}
    return row | {"case": "stopped" if trials < _MOST_TRIALS else "ran out of trials"}


PARTS = {
    "slips": [(slips, kind, "Y") for kind in SLIPS],
    "mediator": [(slips, kind, "M") for kind in ("none", "a sign and a decimal point")],
    "losses": [(losses, "penalty"), (losses, "long tail")],
    "flat": [(flat_start, 0), (flat_start, 1)],
    "failures": [(failures,)],
    "stopping": [(stopping,)],
}


def run(seed, case, *options):
    warnings.simplefilter("ignore", pc.CausalWarning)
    return case(seed, *options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for part in options.parts:
        rows = Parallel(options.jobs)(
            delayed(run)(options.first_seed + seed, *case)
            for case in PARTS[part]
            for seed in range(options.seeds)
        )
        table = pd.DataFrame(rows).set_index("case").astype(float)
        groups = table.groupby("case", sort=False)
        medians = groups.median().drop(columns="share", errors="ignore").add_prefix("median ")
        summary = medians.assign(runs=groups.size(), worst=groups["regret"].max())
        summary = summary.assign(share=groups["share"].mean()) if "share" in table else summary
        print(summary.to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    main()
