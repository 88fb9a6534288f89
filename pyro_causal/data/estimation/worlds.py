"""Running an identification recipe on data, and measuring how far the result could be off.

Every step is differentiable in the weights of the rows. The variance of the result is the sum
of its squared derivatives in them (the infinitesimal jackknife), so one backward pass accounts
for the covariates, the regressions and the resampled noise together.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_causal.data.estimation.features import Rows, levels_of, rows_of
from pyro_causal.data.estimation.regression import Regression
from pyro_causal.data.table import Column
from pyro_causal.graph.derivation import Factor, World

_SIMULATED_ROWS = 60_000
_FEWEST_COPIES, _MOST_COPIES = 3, 30
_SIMULATED_ROWS_TO_SELECT_BY = 8000


@dataclass(frozen=True)
class _Sample:
    rows: Rows
    weights: Tensor


class Simulation:
    """The mean of `outcome` in worlds whose factors are learned from `columns`."""

    def __init__(self, columns: Mapping[str, Column], outcome: str, seed: int | None) -> None:
        self._columns, self._outcome = columns, outcome
        self._rng = np.random.default_rng(seed)
        self._count = len(columns[outcome].values)
        weights = torch.ones(self._count, dtype=torch.float64, requires_grad=True)
        self._observed = _Sample(rows_of(list(columns.values())), weights)
        self._errors = [weights]
        self._sources: dict[World | None, _Sample] = {None: self._observed}

    def mean_and_stderr(self, world: World, values: Mapping[str, float]) -> tuple[float, float]:
        """With the variables that `world` holds set to `values`."""
        sample = self._simulate(world, values)
        mean = sample.rows[self._outcome] @ sample.weights / sample.weights.sum()
        slopes = torch.autograd.grad(mean, self._errors, allow_unused=True)
        return mean.item(), torch.cat([s.flatten() for s in slopes if s is not None]).norm().item()

    def _simulate(self, world: World, values: Mapping[str, float] | None = None) -> _Sample:
        """Without `values`, the held variables are randomised."""
        copies = 1
        if values is None or any(factor.variable != self._outcome for factor in world.factors):
            copies = min(max(_SIMULATED_ROWS // self._count, _FEWEST_COPIES), _MOST_COPIES)
        hosts, donors = (self._shuffled(self._count, copies * self._count) for _ in range(2))
        weights = self._observed.weights[hosts]
        rows = {
            name: self._observed.rows[name][hosts] for name in (*world.untouched, self._outcome)
        }
        for name in world.held:
            randomised = self._observed.rows[name][donors]
            rows[name] = randomised if values is None else torch.full_like(randomised, values[name])
        for factor in world.factors:
            rows[factor.variable], shares = self._draw(factor, rows)
            weights = weights * shares
        return _Sample(rows, weights)

    def _draw(self, factor: Factor, rows: Rows) -> tuple[Tensor, Tensor | float]:
        """A value for each row, and a weight of one that carries how its chance could change."""
        if factor.source is not None and factor.source not in self._sources:
            self._sources[factor.source] = self._simulate(factor.source)
        source = self._sources[factor.source]
        seen = source.rows[factor.variable][:, None]
        if factor.variable == self._outcome:
            return self._regress(factor, seen)(rows)[:, 0], 1.0
        levels = levels_of(self._columns[factor.variable])
        if levels is not None:
            chances = self._regress(factor, (seen == torch.tensor(levels)).double())(rows)
            picks, shares = self._pick(chances)
            return torch.tensor(levels)[picks], shares
        centre = self._regress(factor, seen)
        residuals = seen - centre(source.rows)
        spread = self._regress(factor, residuals.abs())
        # A fitted spread can dip to zero, where dividing by it would invent outliers.
        floor = 0.1 * residuals.abs().mean().item() or 1.0
        scores = residuals / spread(source.rows).clamp(min=floor)
        scores = scores - source.weights @ scores / source.weights.sum()
        donors = self._shuffled(len(seen), len(rows[self._outcome]))
        drawn = centre(rows) + spread(rows).clamp(min=floor) * scores[donors]
        return drawn[:, 0], source.weights[donors]

    def _pick(self, chances: Tensor) -> tuple[Tensor, Tensor]:
        # Straight-through: a chance that was estimated below zero still has an error.
        chances = chances + (chances.clamp(min=1e-9) - chances).detach()
        chances = chances / chances.sum(1, keepdim=True)
        uniform = (self._shuffled(len(chances), len(chances)).double() + 0.5) / len(chances)
        picks = (chances[:, :-1].cumsum(1) < uniform[:, None]).sum(1)
        picked = chances.gather(1, picks[:, None])[:, 0]
        return picks, picked / picked.detach()

    def _regress(self, factor: Factor, targets: Tensor) -> Callable[[Rows], Tensor]:
        """The mean of `targets`, shaped (rows, outputs), given what `factor` is given."""
        source = self._sources[factor.source]
        first = slice(max(self._count, _SIMULATED_ROWS_TO_SELECT_BY))
        inputs = [
            Column(name, source.rows[name][first].detach().numpy(), self._columns[name].labels)
            for name in factor.given
        ]
        regression = Regression(inputs, targets[first].detach().numpy())
        features, weights = regression.features(source.rows), source.weights
        offset, fixed = targets.detach().mean(0), features.detach()
        fit = regression.fit(fixed, targets.detach() - offset)
        if factor.source is None:
            # A row pulls the fit towards itself, and so hides part of its own error.
            weights = 1 + (weights - 1) / (1 - fit.leverage(fixed))
        residuals = targets - offset - features @ fit.coefficients
        # Shrinkage adds bias, which resampling cannot see. Its size under the prior is counted.
        self._errors.append(bias := torch.zeros_like(fit.coefficients, requires_grad=True))
        prior_pull = regression.penalties.sqrt()[:, None] * residuals.detach().std(0) * bias
        pull = features.T @ (weights[:, None] * residuals) + prior_pull
        # A Newton step of length zero has the derivatives of the whole fit, at far less cost.
        coefficients = fit.coefficients + fit.covariance @ (pull - pull.detach())
        return lambda rows: offset + regression.features(rows) @ coefficients

    def _shuffled(self, count: int, size: int) -> Tensor:
        """`size` row numbers, using each of `count` rows equally often."""
        rounds = [self._rng.permutation(count) for _ in range(-(-size // count))]
        return torch.tensor(np.concatenate(rounds)[:size])
