"""A variable with few values: a table of chances, or logistic regressions on its inputs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.random import Generator

from pyro_causal.checks import listing
from pyro_causal.data.mechanisms.continuous import coefficients
from pyro_causal.data.mechanisms.levels import OverLevels
from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.variable import Variable, coordinates
from pyro_causal.data.table import MOST_CATEGORIES
from pyro_causal.errors import CausalError
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.scm.messages import Values
from pyro_causal.scm.posterior_draws import DRAWS

# With fewer rows than this for each combination of inputs, a regression pools them better.
_ROWS_A_CELL, _MOST_TABLE_ENTRIES = 20, 20_000
# The prior is worth this many rows in each cell.
_PRIOR_ROWS = 0.5
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Categorical:
    """The mechanism of `variable`, which takes only its `levels`.

    Attributes:
        table: Dirichlet draws for each combination of categorical inputs, (DRAWS, cells, levels).
        steps: Or else, for each level but the last, the log odds of going on once it is reached.
    """

    variable: Variable
    inputs: Sequence[Variable]
    levels: torch.Tensor
    table: torch.Tensor | None = None
    steps: Sequence[Regression] = ()

    @classmethod
    def fit(
        cls, of: Variable, inputs: Sequence[Variable], data: Dataset, kind: str, rng: Generator
    ) -> "Categorical":
        """Unless `kind` rules out a table, the inputs' columns must hold the rows of `data`."""
        assert of.levels is not None
        y, count = of.position(torch.from_numpy(data.outputs)).numpy(), len(of.levels)
        inputs = inputs if count > 1 else []
        cells = math.prod(_sizes(inputs))
        fits = 0 < cells <= min(len(y) / _ROWS_A_CELL, _MOST_TABLE_ENTRIES / count)
        if count > MOST_CATEGORIES and not 0 < cells <= _MOST_TABLE_ENTRIES / count:
            raise CausalError(
                f"{of.name!r} has {count:,} labels, so it needs a table of chances, and its causes "
                f"({listing(each.name for each in inputs)}) have too many values for one. Remove "
                "the edges into it; variables without causes keep their joint distribution."
            )
        if inputs and count <= MOST_CATEGORIES and (kind in ("linear", "gp") or not fits):
            steps = []
            for level in range(count - 1):
                # A level that no row has reached needs some rows to stand on.
                rows = replace(data, outputs=1.0 * (y > level))[y >= min(level, y.max())]
                steps.append(regress(rows, kind, rng, binary=True))
            return cls(of, inputs, of.levels, steps=steps)
        cell = _cell(inputs, {each.name: torch.from_numpy(each.column.values) for each in inputs})
        counts = np.bincount(cell.numpy() * count + y, minlength=cells * count).reshape(cells, -1)
        posterior = counts + _PRIOR_ROWS * np.where(counts.any(0), counts.sum(0) / len(y), 1.0)
        draws = np.stack([rng.dirichlet(row, DRAWS) for row in posterior], axis=1)
        return cls(of, inputs, of.levels, torch.from_numpy(draws))

    def sample(self, site: str, values: Values, draw: torch.Tensor) -> torch.Tensor:
        return self._choose(site, self._chances(values, draw))

    def move(
        self, value: torch.Tensor, before: Values, after: Values, draw: torch.Tensor
    ) -> torch.Tensor:
        """A draw for the inputs `after`, as often as possible the `value` drawn for `before`."""
        old, new = (self._chances(v, draw).clamp(min=_LEAST_CHANCE) for v in (before, after))
        held = self.variable.position(value).unsqueeze(-1) == torch.arange(old.shape[-1])
        stay = held * (new / old).clamp(max=1.0)
        gained = (new - old).clamp(min=_LEAST_CHANCE)
        leave = (1 - stay.sum(-1, keepdim=True)) * gained / gained.sum(-1, keepdim=True)
        return self._choose(f"_moved({self.variable.name})", stay + leave)

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        if self.table is not None:
            return {"probabilities": self.table.reshape(DRAWS, *_sizes(self.inputs), -1)}
        return {
            f"beyond_{level}.{name}" if len(self.steps) > 1 else name: draws
            for level, step in enumerate(self.steps)
            for name, draws in coefficients(step, self.inputs, parents).items()
        }

    def _chances(self, values: Values, draw: torch.Tensor) -> torch.Tensor:
        if self.table is not None:
            return self.table.flatten(0, 1)[draw * self.table.shape[1] + _cell(self.inputs, values)]
        x = coordinates(self.inputs, values)
        log_odds = torch.stack([step(x, draw) for step in self.steps], dim=-1)
        reach = torch.nn.functional.pad(log_odds.sigmoid().cumprod(-1), (1, 0), value=1.0)
        return reach * torch.nn.functional.pad((-log_odds).sigmoid(), (0, 1), value=1.0)

    def _choose(self, site: str, chances: torch.Tensor) -> torch.Tensor:
        chances = chances.clamp(_LEAST_CHANCE, 1.0).to(torch.get_default_dtype())
        if self.levels.tolist() == [0, 1]:
            return pyro.sample(site, dist.Bernoulli(chances[..., 1]))
        if self.levels.tolist() == list(range(len(self.levels))):
            return pyro.sample(site, dist.Categorical(chances))
        gap = min(self.levels.diff().tolist(), default=self.variable.moments[1])
        return pyro.sample(site, OverLevels(chances, self.levels.to(self.variable.dtype(gap))))


def _sizes(inputs: Sequence[Variable]) -> list[int]:
    """The number of levels of each input; 0 for a continuous one."""
    return [0 if each.levels is None else len(each.levels) for each in inputs]


def _cell(inputs: Sequence[Variable], values: Values) -> torch.Tensor:
    cell = torch.tensor(0)
    for each, size in zip(inputs, _sizes(inputs), strict=True):
        cell = cell * size + each.position(values[each.name])
    return cell
