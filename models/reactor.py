"""A batch reactor in which A becomes the product B, which decays. Four constants are unknown.

`prior` is what the chemist believes. `plant(seed)` is a reactor whose constants are drawn from that
belief, and `problem` is posed on the one of seed 0.
"""

from functools import partial

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

# The mean and the standard deviation of each.
CONSTANTS = {"a1": (0.0, 0.8), "b1": (1.5, 0.5), "a2": (-1.5, 0.8), "b2": (2.5, 0.5)}
ACTIONS = {"T": pc.Real(40, 120), "t": pc.Real(0.1, 8), "c": pc.Real(0.1, 3)}


def mean_profit(
    constants: dict[str, torch.Tensor], T: torch.Tensor, t: torch.Tensor, c: torch.Tensor
) -> torch.Tensor:
    warmth = (T - 80) / 40
    making = c * torch.exp(constants["a1"] + constants["b1"] * warmth)
    decay = c**2 * torch.exp(constants["a2"] + constants["b2"] * warmth)
    # The usual difference of two exponentials, in a form that holds where the rates are equal.
    gap = ((decay - making) * t).abs().clamp(min=1e-12)
    share = making * t * torch.exp(-torch.minimum(making, decay) * t) * -torch.expm1(-gap) / gap
    return 100 * share - 2.5 * t - 3 * c


def model(constants: dict[str, torch.Tensor] | None = None) -> None:
    if constants is None:
        constants = {n: pyro.sample(n, dist.Normal(*belief)) for n, belief in CONSTANTS.items()}
    T, t, c = (pyro.sample(name, dist.Uniform(d.low, d.high)) for name, d in ACTIONS.items())
    pyro.sample("Y", dist.Normal(mean_profit(constants, T, t, c), 1.5))


def true_constants(seed: int) -> dict[str, torch.Tensor]:
    scores = torch.randn(len(CONSTANTS), generator=torch.Generator().manual_seed(seed))
    return {n: mean + sd * z for (n, (mean, sd)), z in zip(CONSTANTS.items(), scores, strict=True)}


def plant(seed: int) -> pc.Problem:
    scm = pc.SCM(model, args=(true_constants(seed),))
    return pc.Problem(scm, "Y", ACTIONS, "maximize", contexts=[])


def best_profit(seed: int) -> float:
    """The highest mean, on ever finer grids round the best point."""
    ends = torch.tensor([[d.low, d.high] for d in ACTIONS.values()], dtype=torch.float64)
    low, high = ends.T
    for _ in range(8):
        grid = torch.cartesian_prod(*map(partial(torch.linspace, steps=41), low, high))
        profits = mean_profit(true_constants(seed), *grid.T)
        best, reach = grid[profits.argmax()], (high - low) / 4
        low, high = (best - reach).maximum(ends[:, 0]), (best + reach).minimum(ends[:, 1])
    return float(profits.max())


prior = pc.Prior(pc.SCM(model), CONSTANTS)
problem = plant(0)
scm = problem.system
optimum = best_profit(0)
