"""Running an identification recipe on data, and measuring how far the result could be off.

Every step is differentiable in the weights of the rows. The variance of the result is the sum
of its squared derivatives in them (the infinitesimal jackknife), so one backward pass accounts
for the covariates, the regressions and the resampled noise together.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_causal.data.estimation.crossfit import Split, Values
from pyro_causal.data.estimation.features import Rows, levels_of, rows_of
from pyro_causal.data.estimation.influence import Influence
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
    # The observed row on which each is built.
    hosts: Tensor


class Simulation:
    """The mean of `outcome` in worlds whose factors are learned from `columns`."""

    def __init__(
        self, columns: Mapping[str, Column], outcome: str, seed: int | None, split: Split
    ) -> None:
        self._columns, self._outcome, self._clusters = columns, outcome, split.clusters
        self._seeds = np.random.SeedSequence(seed).spawn(2)
        self._rng = np.random.default_rng(self._seeds[0])
        self._count = len(columns[outcome].values)
        weights = torch.tensor(split.weights, requires_grad=True)
        rows = rows_of(list(columns.values()))
        self._observed = _Sample(rows, weights, torch.arange(self._count))
        self._biases: list[Tensor] = []
        self._sources: dict[World | None, _Sample] = {None: self._observed}
        self._fits: dict[tuple[Factor, str], Callable[[Rows], Tensor]] = {}

    def influence(
        self, world: World, levels: Values, chosen: np.ndarray | None = None
    ) -> Influence:
        """The mean over the `chosen` rows, with the variables that `world` holds at `levels`."""
        sample = self._intervened(world, levels)
        weights = sample.weights * (1.0 if chosen is None else torch.tensor(chosen)[sample.hosts])
        mean = sample.rows[self._outcome] @ weights / weights.sum()
        errors = [self._observed.weights, *self._biases]
        rows, *biases = torch.autograd.grad(mean, errors, retain_graph=True, allow_unused=True)
        slopes = {(self, i): own.numpy() for i, own in enumerate(biases) if own is not None}
        return Influence(mean.item(), rows.numpy(), slopes)

    def outcomes(self, world: World, levels: Values) -> np.ndarray:
        """Each row's mean."""
        sample = self._intervened(world, levels)
        totals = np.bincount(sample.hosts, sample.rows[self._outcome].detach())
        return np.asarray(totals / np.bincount(sample.hosts))

    def _intervened(self, world: World, levels: Values) -> _Sample:
        for factor in world.factors:
            self._source(factor)
        # The same draws for every intervention, so that they cancel in a difference.
        others, self._rng = self._rng, np.random.default_rng(self._seeds[1])
        sample, self._rng = self._simulate(world, levels), others
        return sample

    def _source(self, factor: Factor) -> _Sample:
        if factor.source is not None and factor.source not in self._sources:
            self._sources[factor.source] = self._simulate(factor.source)
        return self._sources[factor.source]

    def _simulate(self, world: World, levels: Values | None = None) -> _Sample:
        """Without `levels`, the held variables are randomised."""
        copies = 1
        if levels is None or any(factor.variable != self._outcome for factor in world.factors):
            copies = min(max(_SIMULATED_ROWS // self._count, _FEWEST_COPIES), _MOST_COPIES)
        hosts, donors = (self._shuffled(self._count, copies * self._count) for _ in range(2))
        weights = self._observed.weights[hosts]
        rows = {
            name: self._observed.rows[name][hosts] for name in (*world.untouched, self._outcome)
        }
        for name in world.held:
            randomised = self._observed.rows[name][donors]
            rows[name] = randomised if levels is None else torch.tensor(levels[name])[hosts]
        for factor in world.factors:
            rows[factor.variable], shares = self._draw(factor, rows)
            weights = weights * shares
        return _Sample(rows, weights, hosts)

    def _draw(self, factor: Factor, rows: Rows) -> tuple[Tensor, Tensor | float]:
        """A value for each row, and a weight of one that carries how its chance could change."""
        source = self._source(factor)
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
        spread = self._regress(factor, residuals.abs(), "spread")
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

    def _regress(
        self, factor: Factor, targets: Tensor, part: str = "mean"
    ) -> Callable[[Rows], Tensor]:
        if (factor, part) not in self._fits:
            self._fits[factor, part] = self._fit(factor, targets)
        return self._fits[factor, part]

    def _fit(self, factor: Factor, targets: Tensor) -> Callable[[Rows], Tensor]:
        """The mean of `targets`, shaped (rows, outputs), given what `factor` is given."""
        source = self._sources[factor.source]
        first = slice(max(self._count, _SIMULATED_ROWS_TO_SELECT_BY))
        inputs = [
            replace(self._columns[name], values=source.rows[name][first].detach().numpy())
            for name in factor.given
        ]
        held, clusters = source.weights.detach(), None if factor.source else self._clusters
        chosen_for = targets[first].detach().numpy()
        regression = Regression(inputs, chosen_for, held[first].numpy(), clusters)
        features, weights = regression.features(source.rows), source.weights
        offset, fixed = targets.detach().mean(0), features.detach()
        fit = regression.fit(fixed, targets.detach() - offset, held)
        if factor.source is None:
            # A row pulls the fit towards itself, and so hides part of its own error.
            weights = held + (weights - held) / (1 - fit.leverage(fixed * held.sqrt()[:, None]))
        residuals = targets - offset - features @ fit.coefficients
        # Shrinkage adds bias, which resampling cannot see. Its size under the prior is counted.
        self._biases.append(bias := torch.zeros_like(fit.coefficients, requires_grad=True))
        prior_pull = regression.penalties.sqrt()[:, None] * residuals.detach().std(0) * bias
        pull = features.T @ (weights[:, None] * residuals) + prior_pull
        # A Newton step of length zero has the derivatives of the whole fit, at far less cost.
        coefficients = fit.coefficients + fit.covariance @ (pull - pull.detach())
        return lambda rows: offset + regression.features(rows) @ coefficients

    def _shuffled(self, count: int, size: int) -> Tensor:
        """`size` row numbers, using each of `count` rows equally often."""
        rounds = [self._rng.permutation(count) for _ in range(-(-size // count))]
        return torch.tensor(np.concatenate(rounds)[:size])
