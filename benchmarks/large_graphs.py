"""Sparse graphs of 100 variables, with 30 actions and some confounders.

`start` times a study's first `ask` against that of a graph of 10 variables. `regret` searches with
and without the list of scopes, on the graphs whose scopes can still be listed. Regret is a share of
the gap between doing nothing and the best that a search of the true mean finds.
"""

import argparse
import itertools
import time
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd

import pyro_causal as pc
from pyro_causal.problem import problem as problems

# Defaults were chosen on seeds below this one.
FIRST_UNSEEN_SEED = 1000
_UNITS, _LEVELS, _RESTARTS = 400, 9, 3


class System:
    """Every cause lies within ±1. The target gains if its confounded causes are left to vary."""

    def __init__(self, seed, size=100):
        rng = self._rng = np.random.default_rng(seed)
        self.names = [*(f"V{i}" for i in range(size - 1)), "Y"]
        counts = [min(i, rng.integers(1, 3)) for i in range(size - 1)] + [min(6, size // 3)]
        self._parents = [
            rng.choice(i, count, replace=False) if i else [] for i, count in enumerate(counts)
        ]
        self._weights = [rng.choice([-1, 1], n) * rng.uniform(0.5, 1.2, n) for n in counts]
        self._ideals = rng.uniform(-1, 1, counts[-1])
        self._partners = self._parents[-1][: 1 + size // 100]
        self._pairs = [(i, size - 1) for i in self._partners]
        self._pairs += [tuple(rng.choice(size - 1, 2, replace=False)) for _ in range(size // 12)]
        self.actions = [self.names[i] for i in rng.choice(size - 1, 3 * size // 10, replace=False)]
        self.graph = pc.CausalGraph(
            [
                (self.names[p], n)
                for n, ps in zip(self.names, self._parents, strict=True)
                for p in ps
            ],
            [(self.names[a], self.names[b]) for a, b in self._pairs],
            self.names,
        )
        self._noise = rng.normal(size=(size + len(self._pairs), _UNITS))

    def problem(self, contexts=()):
        actions = dict.fromkeys(self.actions, pc.Real(-1, 1))
        return pc.Problem(self.graph, "Y", actions, "maximize", contexts)

    def run(self, levels, noise):
        values, hidden = [], noise[len(self.names) :]
        for i, name in enumerate(self.names[:-1]):
            total = sum(
                w * values[p] for w, p in zip(self._weights[i], self._parents[i], strict=True)
            )
            total += sum(0.6 * hidden[k] for k, pair in enumerate(self._pairs) if i in pair)
            values.append(
                levels[name] + 0 * noise[i] if name in levels else np.tanh(total + 0.2 * noise[i])
            )
        gaps = (values[p] - ideal for p, ideal in zip(self._parents[-1], self._ideals, strict=True))
        shared = sum(0.8 * hidden[k] * values[p] for k, p in enumerate(self._partners))
        return dict(
            zip(
                self.names,
                [*values, shared - sum(gap**2 for gap in gaps) + 0.1 * noise[len(values)]],
                strict=True,
            )
        )

    def trial(self, levels):
        return self.run(levels, self._rng.normal(size=len(self._noise)))

    def mean(self, levels):
        return self.run(levels, self._noise)["Y"].mean(-1)

    def optimum(self):
        """By coordinate ascent, in which leaving an action alone is one more level."""
        rng, grid, tops = np.random.default_rng(0), np.linspace(-1, 1, _LEVELS), []
        for restart in range(_RESTARTS):
            levels = {
                name: 0.0 for name in self.actions if rng.random() < restart / (_RESTARTS - 1)
            }
            for name in [*rng.permutation(self.actions)] * 3:
                near = np.append(grid, (levels.pop(name, 0.0) + grid / 8).clip(-1, 1))
                means = np.broadcast_to(self.mean(levels | {name: near[:, None]}), near.shape)
                levels |= {name: near[means.argmax()]} if means.max() > self.mean(levels) else {}
            tops.append(self.mean(levels))
        return max(tops)


def first_ask(system, contexts):
    """The seconds for making the study and for its first `ask`, and whether it lists its scopes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        study = pc.Study(system.problem(contexts), seed=0)
        made = time.process_time()
        study.ask()
        asked = time.process_time()
    return made - start, asked - made, not any("exhaustive" in str(w.message) for w in caught)


def start(seeds):
    first_ask(System(0, 10), ())
    rows = [
        (label, size, *first_ask(System(seed, size), contexts))
        for seed, size in itertools.product(seeds, (10, 100))
        for label, contexts in (("constants", ()), ("policies", None))
    ]
    table = pd.DataFrame(rows, columns=["contexts", "size", "making", "ask", "listed"])
    table["both"] = table["making"] + table["ask"]
    summary = {"ask": ["median", "max"], "both": ["median", "max"], "listed": "sum"}
    print(table.groupby(["contexts", "size"]).agg(summary).round(4))


def searched(system, trials, seed, limit, only_target):
    """The true mean of the recommendation, when at most `limit` scopes are listed."""
    with patch.object(problems, "_most_searched", lambda *_: limit):
        study = pc.Study(system.problem(), seed=seed)
        for _ in range(trials):
            trial = study.ask()
            outcome = system.trial(trial.act())
            study.tell(trial, {"Y": outcome["Y"]} if only_target else outcome)
        return system.mean(study.recommend().act())


def regret(seeds, trials, only_target):
    rows = []
    for seed in seeds:
        system = System(seed)
        try:
            count = len(pc.pomis(system.graph, "Y", system.actions, limit=1000))
        except pc.CausalError:
            continue
        if count < 30:
            continue
        found, seconds = [], []
        for limit in (count, 1):
            begun = time.process_time()
            found.append(searched(System(seed), trials, seed, limit, only_target))
            seconds.append(time.process_time() - begun)
        best = max(system.optimum(), *found)
        rows.append((count, *((best - np.array(found)) / (best - system.mean({}))), *seconds))
        print(seed, *np.round(rows[-1], 3), flush=True)
    columns = ["scopes", "listed", "unlisted", "listed seconds", "unlisted seconds"]
    print(pd.DataFrame(rows, columns=columns).agg(["count", "median", "mean"]).round(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["start", "regret"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--only-target", action="store_true", help="measure nothing else")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    start(seeds) if options.what == "start" else regret(seeds, options.trials, options.only_target)


if __name__ == "__main__":
    main()
