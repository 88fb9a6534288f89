"""A variable with few values: a table of chances, or logistic regressions on its inputs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from pyro_causal.data.mechanisms.continuous import coefficients
from pyro_causal.data.mechanisms.levels import OverLevels
from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.variable import (
    Variable,
    coordinates,
    observed_coordinates,
    observed_values,
)
from pyro_causal.scm.messages import Values
from pyro_causal.scm.posterior_draws import DRAWS

# With fewer rows than this for each combination of inputs, a regression pools them better.
_ROWS_A_CELL = 20
_MOST_TABLE_ENTRIES = 20_000
# The prior is worth this many rows in each cell.
_PRIOR_ROWS = 0.5
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True, eq=False)
class _Table:
    """Dirichlet draws for each combination of categorical inputs: (DRAWS, cells, levels)."""

    inputs: Sequence[Variable]
    draws: torch.Tensor

    @classmethod
    def fit(
        cls, y: np.ndarray, inputs: Sequence[Variable], cells: int, rng: np.random.Generator
    ) -> "_Table":
        counts = np.zeros((cells, y.max() + 1))
        np.add.at(counts, (_cell(inputs, observed_values(inputs)).numpy(), y), 1.0)
        posterior = counts + _PRIOR_ROWS * counts.sum(0) / len(y)
        draws = np.stack([rng.dirichlet(row, DRAWS) for row in posterior], axis=1)
        return cls(inputs, torch.from_numpy(draws))

    def chances(self, values: Values, draw: torch.Tensor) -> torch.Tensor:
        return self.draws.flatten(0, 1)[draw * self.draws.shape[1] + _cell(self.inputs, values)]

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        return {"probabilities": self.draws.reshape(DRAWS, *_sizes(self.inputs), -1)}


@dataclass(frozen=True, eq=False)
class _Steps:
    """For each level but the last, the log odds of going beyond it once it is reached."""

    inputs: Sequence[Variable]
    steps: Sequence[Regression]

    @classmethod
    def fit(
        cls, y: np.ndarray, inputs: Sequence[Variable], kind: str, rng: np.random.Generator
    ) -> "_Steps":
        x = observed_coordinates(inputs, len(y))
        steps = []
        for level in range(y.max()):
            reached = np.flatnonzero(y >= level)
            beyond = (y[reached] > level).astype(float)
            steps.append(regress(inputs, x[reached], beyond, kind, rng, binary=True))
        return cls(inputs, steps)

    def chances(self, values: Values, draw: torch.Tensor) -> torch.Tensor:
        x = coordinates(self.inputs, values)
        log_odds = torch.stack([step(x, draw) for step in self.steps], dim=-1)
        reach = torch.nn.functional.pad(log_odds.sigmoid().cumprod(-1), (1, 0), value=1.0)
        return reach * torch.nn.functional.pad((-log_odds).sigmoid(), (0, 1), value=1.0)

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        return {
            f"beyond_{level}.{name}" if len(self.steps) > 1 else name: draws
            for level, step in enumerate(self.steps)
            for name, draws in coefficients(step, self.inputs, parents).items()
        }


@dataclass(frozen=True, eq=False)
class Categorical:
    """The mechanism of `variable`, which takes only the values that the data hold."""

    variable: Variable
    levels: torch.Tensor
    law: _Table | _Steps

    @classmethod
    def fit(
        cls, variable: Variable, inputs: Sequence[Variable], kind: str, rng: np.random.Generator
    ) -> "Categorical":
        assert variable.levels is not None
        y = variable.position(torch.from_numpy(variable.column.values)).numpy()
        inputs = [] if variable.is_constant else inputs
        cells = math.prod(_sizes(inputs))
        most = min(len(y) / _ROWS_A_CELL, _MOST_TABLE_ENTRIES / len(variable.levels))
        if not inputs or (kind in ("auto", "categorical") and 0 < cells <= most):
            return cls(variable, variable.levels, _Table.fit(y, inputs, cells, rng))
        return cls(variable, variable.levels, _Steps.fit(y, inputs, kind, rng))

    @property
    def inputs(self) -> Sequence[Variable]:
        return self.law.inputs

    def sample(self, site: str, values: Values, draw: torch.Tensor) -> torch.Tensor:
        return self._choose(site, self.law.chances(values, draw))

    def move(
        self, value: torch.Tensor, before: Values, after: Values, draw: torch.Tensor
    ) -> torch.Tensor:
        """A draw for the inputs `after`, as often as possible the `value` drawn for `before`."""
        old, new = (self.law.chances(v, draw).clamp(min=_LEAST_CHANCE) for v in (before, after))
        held = self.variable.position(value).unsqueeze(-1) == torch.arange(len(self.levels))
        stay = held * (new / old).clamp(max=1.0)
        gained = (new - old).clamp(min=_LEAST_CHANCE)
        leave = (1 - stay.sum(-1, keepdim=True)) * gained / gained.sum(-1, keepdim=True)
        return self._choose(self._moved_site, stay + leave)

    def hidden_sites(self, site: str, moves: bool) -> list[str]:
        """The further sites of `sample` at `site`: none, unless the value `moves`."""
        return [self._moved_site] if moves else []

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        return self.law.parameters(parents)

    def _choose(self, site: str, chances: torch.Tensor) -> torch.Tensor:
        chances = chances.clamp(_LEAST_CHANCE, 1.0).to(torch.get_default_dtype())
        if self._counts_from_zero and len(self.levels) == 2:
            return pyro.sample(site, dist.Bernoulli(chances[..., 1]))
        if self._counts_from_zero:
            return pyro.sample(site, dist.Categorical(chances))
        levels = self.levels.to(self.variable.dtype(self._smallest_gap))
        return pyro.sample(site, OverLevels(chances, levels))

    @property
    def _moved_site(self) -> str:
        return f"_moved({self.variable.name})"

    @cached_property
    def _counts_from_zero(self) -> bool:
        return self.levels.tolist() == list(range(len(self.levels)))

    @cached_property
    def _smallest_gap(self) -> float:
        return min(self.levels.diff().tolist(), default=self.variable.scale)


def _sizes(inputs: Sequence[Variable]) -> list[int]:
    """The number of levels of each input; 0 for a continuous one."""
    return [0 if each.levels is None else len(each.levels) for each in inputs]


def _cell(inputs: Sequence[Variable], values: Values) -> torch.Tensor:
    cell = torch.tensor(0)
    for each, size in zip(inputs, _sizes(inputs), strict=True):
        cell = cell * size + each.position(values[each.name])
    return cell
