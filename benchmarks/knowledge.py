"""What the user's own knowledge saves: a prior on the reactor, and a formula for a target.

python -m benchmarks.knowledge prior formula
python -m benchmarks.knowledge wrong --seeds 200 --first-seed 1000
"""

import argparse
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc
from pyro_causal.models import reactor


def without_decay():
    """A chemist's first guess: the product is stable, so hotter and longer can do no harm."""
    a1, b1 = (pyro.sample(name, dist.Normal(*reactor.CONSTANTS[name])) for name in ("a1", "b1"))
    T, t, c = (pyro.sample(n, dist.Uniform(d.low, d.high)) for n, d in reactor.ACTIONS.items())
    share = -torch.expm1(-c * torch.exp(a1 + b1 * (T - 80) / 40) * t)
    pyro.sample("Y", dist.Normal(100 * share - 2.5 * t - 3 * c, 1.5))


def a_bowl():
    """Nothing to do with the reactor."""
    top = pyro.sample("top", dist.Normal(50.0, 30.0))
    T, t, c = (pyro.sample(n, dist.Uniform(d.low, d.high)) for n, d in reactor.ACTIONS.items())
    pyro.sample(
        "Y", dist.Normal(top - (T - 110) ** 2 / 80 - (t - 7) ** 2 - 5 * (c - 2.5) ** 2, 1.5)
    )


def on_the_reactor(seed, trials, prior):
    study = pc.optimize(reactor.plant(seed), trials, progress=False, seed=seed, prior=prior)
    best = study.recommend()
    levels = {name: torch.tensor(level) for name, level in best.act().items()}
    value = float(reactor.mean_profit(reactor.true_constants(seed), **levels))
    low, high = best.value.interval(0.95)
    return study, reactor.best_profit(seed) - value, low <= value <= high


def right_prior(seeds):
    regrets, covered, holds = [], [], []
    for seed in seeds:
        study, regret, is_covered = on_the_reactor(seed, 8, reactor.prior)
        regrets.append(regret)
        covered.append(is_covered)
        draws = study.model().parameters.draws
        for name, truth in reactor.true_constants(seed).items():
            low, high = np.quantile(draws[name], [0.025, 0.975])
            holds.append(low <= float(truth) <= high)
    show("8 trials with the prior", regrets)
    print(f"95% intervals hold {np.mean(holds):.1%} of constants, {np.mean(covered):.0%} of values")
    show("8 trials without", [on_the_reactor(seed, 8, None)[1] for seed in seeds])


def wrong_priors(seeds):
    """A few runs end far worse than the rest, so it takes about 200 seeds to compare the means."""
    plain = np.array([on_the_reactor(seed, 40, None)[1] for seed in seeds])
    show("40 trials without a prior", plain)
    resampled = np.random.default_rng(0).integers(len(plain), size=(10_000, len(plain)))
    priors = {
        "with a model without decay": pc.Prior(pc.SCM(without_decay), ["a1", "b1"]),
        "with an unrelated model": pc.Prior(pc.SCM(a_bowl), ["top"]),
    }
    for name, prior in priors.items():
        regrets = np.array([on_the_reactor(seed, 40, prior)[1] for seed in seeds])
        show(f"40 trials {name}", regrets)
        ratios = regrets[resampled].mean(1) / plain[resampled].mean(1)
        low, high = np.quantile(ratios, [0.05, 0.95])
        print(f"  {regrets.mean() / plain.mean():.2f} times that without ({low:.2f} to {high:.2f})")


COATING = {name: pc.Real(0, 1) for name in ("Speed", "Solids", "Heat", "Cure")}
SCORE = "-abs(Thickness - 25) - 0.5 * abs(Hardness - 60) - 2 * Heat"


def coating(Speed, Solids, Heat, Cure):
    thickness = 10 + 40 * Solids / (1 + 2 * Speed) + 4 * np.sin(3 * Speed)
    return {"Thickness": thickness, "Hardness": 90 * (1 - np.exp(-3 * Heat * Cure)) + 5 * Heat}


def true_score(levels, noise):
    """Its mean, by quadrature over the `noise` of both measurements."""
    made = coating(**levels)
    misses = np.abs(made["Thickness"] + 0.3 * noise - 25), np.abs(made["Hardness"] + noise - 60)
    return -misses[0].mean(-1) - 0.5 * misses[1].mean(-1) - 2 * np.squeeze(levels["Heat"])


def formula(seeds):
    edges = [("Speed", "Thickness"), ("Solids", "Thickness"), ("Heat", "Hardness")]
    edges += [
        ("Cure", "Hardness"),
        *((name, "Score") for name in ("Thickness", "Hardness", "Heat")),
    ]
    noise = torch.special.ndtri((torch.arange(400) + 0.5) / 400).numpy()
    # The thickness can be hit exactly, and the longest cure needs the least heat.
    heats = np.linspace(0, 1, 2001)[:, None]
    optimum = true_score({"Speed": 0.0, "Solids": 0.375, "Heat": heats, "Cure": 1.0}, noise).max()
    for formulas in ({"Score": SCORE}, None):
        graph, regrets = pc.CausalGraph(edges), []
        problem = pc.Problem(graph, "Score", COATING, "maximize", [], formulas=formulas)
        for seed in seeds:
            study, rng = pc.Study(problem, seed=seed), np.random.default_rng(seed)
            for _ in range(20):
                trial = study.ask()
                made = coating(**(levels := trial.act()))
                thickness, hardness = np.array([*made.values()]) + rng.normal(0, [0.3, 1.0])
                score = -abs(thickness - 25) - 0.5 * abs(hardness - 60) - 2 * levels["Heat"]
                study.tell(trial, {"Thickness": thickness, "Hardness": hardness, "Score": score})
            regrets.append(optimum - true_score(study.recommend().act(), noise))
        show(
            f"20 trials of a coating, {'with the formula' if formulas else 'learning it'}", regrets
        )


def show(name, regrets):
    mean, error = np.mean(regrets), np.std(regrets, ddof=1) / len(regrets) ** 0.5
    print(f"{name}: regret {mean:.3g} ± {error:.2g}, median {np.median(regrets):.3g}", flush=True)


def main():
    parts = {"prior": right_prior, "wrong": wrong_priors, "formula": formula}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CausalWarning)
    for part in options.parts:
        parts[part](range(options.first_seed, options.first_seed + options.seeds))


if __name__ == "__main__":
    main()
