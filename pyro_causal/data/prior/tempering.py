"""Sequential Monte Carlo from the prior to the posterior. It needs no gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_causal.data.prior.grid import Grid
from pyro_causal.errors import CausalError, warn
from pyro_causal.scm.inference.averages import resampled
from pyro_causal.scm.messages import Values

_MOST_STAGES, _HALVINGS = 60, 60
_FEWEST_MOVES, _MOST_MOVES = 4, 16
# Particles move until each has done so about this often.
_ACCEPTANCES = 1.5


def gentle_power(log_likelihoods: Tensor, most: float, worth: float) -> float:
    """The highest power, up to `most`, that leaves the weights an effective size of `worth`."""

    def is_gentle(power: float) -> bool:
        return bool(1 / (power * log_likelihoods).softmax(0).square().sum() >= worth)

    if is_gentle(most):
        return most
    low, high = math.log(1e-20), math.log(most)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(math.exp(middle)) else (low, middle)
    return math.exp(high)


class Particles:
    """Draws of a model's continuous parameters, held unconstrained and side by side."""

    def __init__(self, grid: Grid, count: int, seed: int) -> None:
        self._grid, self._rng = grid, torch.Generator().manual_seed(seed % 2**63)
        messages, names = grid.structure.first_run.messages, grid.parameters
        self._maps = {name: biject_to(messages[name]["fn"].support) for name in names}
        free = {n: self._maps[n].inv(v) for n, v in grid.from_prior(count, seed).items()}
        self._likes = {name: values[0] for name, values in free.items()}
        self._points = torch.cat([v.reshape(count, -1) for v in free.values()], 1).double()
        if not self._points.isfinite().all():
            raise CausalError(
                "Some draws of the prior's parameters lie on the edge of their support. Give each "
                "a narrower distribution, whose support does not depend on other sites."
            )

    def posterior(self, likelihood: Callable[[Values], Tensor]) -> Values:
        """The likelihood's power rises by steps that each keep half the particles' worth."""
        self._likelihood, power, count = likelihood, 0.0, len(self._points)
        self._prior, self._fit = self._densities(self._points)
        for stage in range(1, _MOST_STAGES + 1):
            step = (
                1 - power
                if stage == _MOST_STAGES
                else gentle_power(self._fit, 1 - power, count / 2)
            )
            kept, power = resampled(step * self._fit, count, self._rng), power + step
            self._points, self._prior, self._fit = (
                values[kept] for values in (self._points, self._prior, self._fit)
            )
            moved = 0.0
            for move in range(_MOST_MOVES):
                moved += self._move(power, is_independent=move % 2 == 0)
                if move + 1 >= _FEWEST_MOVES and moved >= _ACCEPTANCES:
                    break
            if power >= 1 - 1e-12:
                break
        if len(self._points.unique(dim=0)) < count / 3 or self._points.shape[1] > count / 16:
            warn(
                "The posterior of the prior's parameters was hard to sample, so their intervals "
                "may be too narrow. Use fewer parameters, or fit most of them beforehand."
            )
        return self._values(self._points)[0]

    def _move(self, power: float, is_independent: bool) -> float:
        """One Metropolis step: from a normal fit, or along the gap between two other particles."""
        points, rng = self._points, self._rng
        count, size = points.shape
        centre = points.mean(0)
        covariance = (points - centre).T @ (points - centre) / count
        ridge = (1e-9 * covariance.diagonal() + 1e-24).diag()
        root, noise = (
            torch.linalg.cholesky(covariance + ridge),
            torch.randn(count, size, generator=rng),
        )
        if is_independent:
            proposed = centre + noise.double() @ root.T
            scores = torch.linalg.solve_triangular(root, (points - centre).T, upper=False)
            odds = 0.5 * (noise.double().square().sum(1) - scores.square().sum(0))
        else:
            first, second = (points[torch.randperm(count, generator=rng)] for _ in range(2))
            reach = 2.4 / math.sqrt(2 * size) * 0.1 ** torch.rand(count, 1, generator=rng)
            proposed = points + reach * (first - second) + 0.01 * noise.double() @ root.T
            odds = torch.zeros(count)
        prior, fit = self._densities(proposed)
        odds = odds + prior - self._prior + power * (fit - self._fit)
        taken = torch.rand(count, generator=rng).log() < odds
        self._points = torch.where(taken[:, None], proposed, points)
        self._prior, self._fit = (
            torch.where(taken, prior, self._prior),
            torch.where(taken, fit, self._fit),
        )
        return float(taken.double().mean())

    def _densities(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobian = self._values(points)
        prior = jacobian + self._grid.log_prior(values)
        return prior.nan_to_num(-math.inf, -math.inf, -math.inf), self._likelihood(values)

    def _values(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        parts = points.split([like.numel() for like in self._likes.values()], 1)
        values, jacobian = {}, torch.zeros(len(points), dtype=torch.float64)
        for (name, like), part in zip(self._likes.items(), parts, strict=True):
            free, constrain = part.reshape(-1, *like.shape).to(like.dtype), self._maps[name]
            values[name] = constrain(free)
            jacobian += (
                constrain.log_abs_det_jacobian(free, values[name]).reshape(len(free), -1).sum(1)
            )
        return values, jacobian
