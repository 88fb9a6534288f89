"""Seven-part mixtures with an inequality, against BoTorch under the same constraints.

Regret is that of the recommendation's true mean, as a share of the gap between the optimum and a
random allowed mixture.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import torch
from scipy.optimize import LinearConstraint, minimize

import pyro_causal as pc

PARTS = list("ABCDEFG")
RULES = ["A + B + C + D + E + F + G == 1", "A <= 2 * B"]
# As a share of the spread of random mixtures.
_NOISE = 0.05
_TRIALS_BETWEEN_COLD_FITS = 10
# Defaults were chosen on seeds below this one.
FIRST_UNSEEN_SEED = 1000


def scheffe(rng):
    """Blending that is linear, with synergies. The best has few parts."""
    linear, pairs = rng.normal(size=7), np.triu(4 * rng.normal(size=(7, 7)), 1)
    return lambda x: x @ linear + ((x @ pairs) * x).sum(-1)


def bowl(rng):
    """An ideal recipe that needs every part, and often breaks the inequality."""
    ideal, weights = rng.dirichlet([4, 1, 2, 2, 2, 2, 2]), rng.uniform(0.5, 2, 7)
    return lambda x: -np.square(x - ideal) @ weights


def peaks(rng):
    centres, heights = rng.dirichlet(np.ones(7), 3), np.array([1.0, 0.7, 0.5])
    return lambda x: np.exp(-np.square(x[..., None, :] - centres).sum(-1) / 0.08) @ heights


FAMILIES = {family.__name__: family for family in (scheffe, bowl, peaks)}


class Blend:
    def __init__(self, family, seed):
        self.rng = np.random.default_rng(seed)
        self.mean = FAMILIES[family](self.rng)
        draws = self.rng.dirichlet(np.ones(7), 4000)
        self.allowed = draws[draws[:, 0] <= 2 * draws[:, 1]]
        means = self.mean(self.allowed)
        self.typical, self.noise, self.broken = means.mean(), _NOISE * means.std(), 0
        limits = LinearConstraint([[1] * 7, [1, -2, 0, 0, 0, 0, 0]], [1, -np.inf], [1, 0])
        starts = [*self.allowed[means.argsort()[-10:]], *self.allowed[:30]]
        tops = (
            minimize(lambda x: -self.mean(x), x, bounds=[(0, 1)] * 7, constraints=limits)
            for x in starts
        )
        self.optimum = max(-top.fun for top in tops if top.success)

    def measure(self, x):
        self._check(x)
        return float(self.mean(x) + self.noise * self.rng.normal())

    def regret(self, x):
        self._check(x)
        return max(0.0, self.optimum - self.mean(x)) / (self.optimum - self.typical)

    def _check(self, x):
        self.broken += abs(x.sum() - 1) > 1e-6 or x[0] - 2 * x[1] > 1e-6 or x.min() < 0


def ours(blend, trials, seed):
    graph = pc.CausalGraph([(part, "Y") for part in PARTS])
    actions = dict.fromkeys(PARTS, pc.Real(0, 1))
    study = pc.Study(pc.Problem(graph, "Y", actions, "maximize", rules=RULES), seed=seed)
    for _ in range(trials):
        trial = study.ask()
        study.tell(trial, {"Y": blend.measure(np.array([*map(trial.act().get, PARTS)]))})
    return np.array([*map(study.recommend().act().get, PARTS)])


def botorch(blend, trials, seed):
    """LogEI after as many random first trials as ours has; it recommends the best mean."""
    from botorch.acquisition import LogExpectedImprovement, PosteriorMean
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    ones, slopes = torch.ones(7).double(), torch.tensor([-1.0, 2.0]).double()

    def fitted(last=None):
        model = SingleTaskGP(torch.tensor(np.array(xs)), torch.tensor(ys).double()[:, None])
        if last is not None and len(xs) % _TRIALS_BETWEEN_COLD_FITS:
            model.load_state_dict(dict(last.named_parameters()), strict=False)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def best(acquisition):
        # BoTorch's own sampler of starts takes as long as all the rest.
        starts = torch.tensor(np.vstack([blend.rng.permutation(blend.allowed)[:512], xs]))[:, None]
        with torch.no_grad():
            starts = starts[acquisition(starts).topk(4).indices]
        found, _ = optimize_acqf(
            acquisition,
            torch.stack([0 * ones, ones]),
            q=1,
            num_restarts=4,
            batch_initial_conditions=starts,
            equality_constraints=[(torch.arange(7), ones, 1.0)],
            inequality_constraints=[(torch.arange(2), slopes, 0.0)],
        )
        return found[0].numpy()

    xs, model = list(blend.allowed[-9:]), None
    ys = [blend.measure(x) for x in xs]
    while len(xs) < trials:
        model = fitted(model)
        incumbent = model.posterior(torch.tensor(np.array(xs))).mean.max().item()
        xs.append(best(LogExpectedImprovement(model, incumbent)))
        ys.append(blend.measure(xs[-1]))
    return best(PosteriorMean(fitted()))


METHODS = {"auto": ours, "botorch": botorch}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for family in FAMILIES:
            for method in options.methods:
                blend, start = Blend(family, seed), time.process_time()
                regret = blend.regret(METHODS[method](blend, options.trials, seed))
                rows.append(
                    (family, seed, method, regret, blend.broken, time.process_time() - start)
                )
                print(*rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["family", "seed", "method", "regret", "broken", "seconds"])
    summary = {"regret": ["median", "mean"], "broken": "sum", "seconds": "median"}
    for keys in (["family", "method"], ["method"]):
        print(table.groupby(keys).agg(summary).round(4))


if __name__ == "__main__":
    main()
