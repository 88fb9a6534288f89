"""Small models whose answers are known exactly."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

NAMES = ["U", "Z", "X", "M", "Y"]
SLOPES = {
    "X": {"U": 1.0, "Z": 0.5},
    "M": {"X": 2.0},
    "Y": {"U": 1.5, "Z": -1.0, "X": 0.5, "M": 1.0},
}


def linear(style):
    """One linear Gaussian model with unit noise, written in three ways."""

    def model():
        values = {}
        for name in NAMES:
            mean = sum(slope * values[cause] for cause, slope in SLOPES.get(name, {}).items())
            if style == "explicit noise":
                noise = pyro.sample(f"e{name}", dist.Normal(0.0, 1.0))
                values[name] = pyro.deterministic(name, mean + noise)
            else:
                mean = float(mean) if style == "loop" else mean + 0.0
                values[name] = pyro.sample(name, dist.Normal(mean, 1.0))

    noise = [f"e{name}" for name in NAMES] if style == "explicit noise" else []
    return pc.SCM(model, hidden=["U", *noise])


def linear_mean(target, do=None, given=None, facts=None):
    """By matrix algebra. `given` holds in the intervened world and `facts` in the untouched one."""

    def response(do):
        slopes = np.array(
            [[0 if b in do else SLOPES.get(b, {}).get(a, 0) for a in NAMES] for b in NAMES]
        )
        spread = np.linalg.inv(np.eye(5) - slopes)
        return spread * [name not in do for name in NAMES], spread @ [do.get(n, 0) for n in NAMES]

    gains, offsets = response(do or {})
    seen, (seen_gains, seen_offsets) = (
        (facts, response({})) if facts else (given or {}, (gains, offsets))
    )
    rows = [NAMES.index(name) for name in seen]
    noise = np.linalg.pinv(seen_gains[rows]) @ (np.array([*seen.values()]) - seen_offsets[rows])
    return (gains @ noise + offsets)[NAMES.index(target)]


CHANCES = {
    "U": lambda v: 0.4,
    "X": lambda v: 0.2 + 0.5 * v["U"],
    "M": lambda v: 0.1 + 0.7 * v["X"],
    "Y": lambda v: 0.1 + 0.3 * v["U"] + 0.2 * v["X"] + 0.3 * v["X"] * v["M"],
}


def binary_model():
    values = {}
    for name, chance in CHANCES.items():
        values[name] = pyro.sample(name, dist.Bernoulli(torch.as_tensor(chance(values))))


def binary_world(**do):
    """Every unit on a grid of the four uniform noises, which is exact for chances in tenths."""
    noises = np.array(list(itertools.product(np.arange(0.05, 1, 0.1), repeat=4))).T
    values = {}
    for (name, chance), noise in zip(CHANCES.items(), noises, strict=True):
        values[name] = do[name] + 0 * noise if name in do else 1.0 * (noise < chance(values))
    return values


def agrees(estimate, truth, widest=0.1):
    return abs(estimate.mean - truth) <= 4 * estimate.stderr + 1e-4 and estimate.stderr < widest
