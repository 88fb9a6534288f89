"""How often the intervals of `estimate_effect` hold the truth, and how its time grows."""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import pyro_causal as pc

BACK_DOOR = pc.CausalGraph([("Z", "X"), ("Z", "Y"), ("X", "Y")])
FRONT_DOOR = pc.CausalGraph([("X", "M"), ("M", "Y")], [("X", "Y")])
NAPKIN = pc.CausalGraph([("W", "Z"), ("Z", "X"), ("X", "Y")], [("W", "X"), ("W", "Y")])


@dataclass(frozen=True)
class Case:
    """A model in which E[Y | do(X = 1)] is known in closed form."""

    graph: pc.CausalGraph
    columns: Callable
    truth: float

    def data(self, rows, seed):
        return pd.DataFrame(self.columns(np.random.default_rng(seed), rows))

    def estimate(self, data):
        return pc.estimate_effect(self.graph, data, "Y", {"X": 1}, seed=0)


def linear_back_door(rng, n):
    z = rng.normal(size=n)
    x = rng.normal(0.8 * z)
    return {"Z": z, "X": x, "Y": rng.normal(2 * x + 1.5 * z)}


def nonlinear_back_door(rng, n):
    z = rng.normal(size=n)
    x = rng.normal(np.tanh(z) + 0.3 * z**2)
    return {"Z": z, "X": x, "Y": rng.normal(np.sin(2 * x) + x * z + np.cos(2 * z), 0.5)}


def logistic_back_door(rng, n):
    z = rng.uniform(-2, 2, n)
    x = rng.binomial(1, expit(z))
    return {"Z": z, "X": x, "Y": rng.binomial(1, expit(x + 2 * z))}


def linear_front_door(rng, n):
    u = rng.normal(size=n)
    x = rng.normal(u)
    m = rng.normal(0.8 * x)
    return {"X": x, "M": m, "Y": rng.normal(1.5 * m + 2 * u)}


def nonlinear_front_door(rng, n):
    u = rng.normal(size=n)
    x = rng.normal(u)
    m = rng.normal(np.sin(x), 0.5 + 0.4 * expit(2 * x))
    return {"X": x, "M": m, "Y": rng.normal(m**2 + m * u + u, 0.5)}


def binary_front_door(rng, n):
    u = rng.binomial(1, 0.5, n)
    x = rng.binomial(1, 0.2 + 0.6 * u)
    m = rng.binomial(1, 0.2 + 0.5 * x)
    return {"X": x, "M": m, "Y": rng.binomial(1, 0.1 + 0.2 * m + 0.3 * u + 0.3 * m * u)}


def linear_napkin(rng, n):
    u, v = rng.normal(size=(2, n))
    w = rng.normal(u + v)
    z = rng.normal(0.8 * w)
    x = rng.normal(0.8 * z + u)
    return {"W": w, "Z": z, "X": x, "Y": rng.normal(1.5 * x + 2 * v)}


def nonlinear_napkin(rng, n):
    u, v = rng.normal(size=(2, n))
    w = rng.normal(u + v)
    z = rng.normal(np.tanh(w))
    x = rng.normal(0.8 * z + 0.5 * u, 0.5)
    return {"W": w, "Z": z, "X": x, "Y": rng.normal(2 * np.sin(x) + v + 0.5 * x * v, 0.5)}


def binary_napkin(rng, n):
    u, v = rng.binomial(1, 0.5, (2, n))
    w = rng.binomial(1, 0.1 + 0.4 * u + 0.4 * v)
    z = rng.binomial(1, 0.25 + 0.5 * w)
    x = rng.binomial(1, 0.1 + 0.4 * z + 0.4 * u)
    return {"W": w, "Z": z, "X": x, "Y": rng.binomial(1, 0.1 + 0.3 * x + 0.5 * v)}


CASES = {
    case.columns.__name__: case
    for case in [
        Case(BACK_DOOR, linear_back_door, 2.0),
        Case(BACK_DOOR, nonlinear_back_door, math.sin(2) + math.exp(-2)),
        Case(BACK_DOOR, logistic_back_door, math.log((1 + math.exp(5)) / (1 + math.exp(-3))) / 8),
        Case(FRONT_DOOR, linear_front_door, 1.2),
        Case(FRONT_DOOR, nonlinear_front_door, math.sin(1) ** 2 + (0.5 + 0.4 * expit(2)) ** 2),
        Case(FRONT_DOOR, binary_front_door, 0.495),
        Case(NAPKIN, linear_napkin, 1.5),
        Case(NAPKIN, nonlinear_napkin, 2 * math.sin(1)),
        Case(NAPKIN, binary_napkin, 0.65),
    ]
}
# The estimator was developed on lower seeds.
FIRST_UNSEEN_SEED = 10_000


def errors_and_stderrs(case, rows, data_sets, first_seed=0):
    estimates = [case.estimate(case.data(rows, first_seed + i)) for i in range(data_sets)]
    return np.array([(estimate.mean - case.truth, estimate.stderr) for estimate in estimates]).T


def coverage(errors, stderrs):
    return np.mean(np.abs(errors) <= 1.96 * stderrs)


def seconds(case, rows):
    """CPU time, averaged over data sets because they differ in the terms that they select."""
    tables = [case.data(rows, seed) for seed in range(2)]
    start = time.process_time()
    for table in tables:
        case.estimate(table)
    return (time.process_time() - start) / len(tables)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--data-sets", type=int, default=200)
    options = parser.parse_args()
    print("| Model | Covered | Bias | RMSE | Mean stderr | 10,000 rows | 100,000 rows | Ratio |")
    print("|---" * 8 + "|")
    for name in options.cases:
        errors, stderrs = errors_and_stderrs(
            CASES[name], options.rows, options.data_sets, FIRST_UNSEEN_SEED
        )
        small, large = (seconds(CASES[name], rows) for rows in (10_000, 100_000))
        print(
            f"| {name} | {coverage(errors, stderrs):.1%} | {errors.mean():+.4f} "
            f"| {np.sqrt(np.mean(errors**2)):.4f} | {stderrs.mean():.4f} "
            f"| {small:.2f} s | {large:.2f} s | {large / small:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
