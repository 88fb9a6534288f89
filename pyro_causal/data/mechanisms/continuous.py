"""A continuous variable: a regression on its inputs, plus noise."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.random import Generator
from scipy.special import ndtr

from pyro_causal.data.mechanisms.noise import NoiseShape, NoiseSize, find_misfit
from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.variable import Variable, by_input, coordinates
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.scm.messages import Values

_FEWEST_ROWS_FOR_A_SIZE, _FEWEST_ROWS_FOR_A_SHAPE, _DRAWS_OF_THE_MEAN = 25, 50, 10


@dataclass(frozen=True, eq=False)
class Continuous:
    """The mechanism of `variable`. Its noise is normal and even, but for a `shape` or a `size`."""

    variable: Variable
    inputs: Sequence[Variable]
    regression: Regression
    # Draws of the noise's standard deviation, in the variable's own units.
    noise: torch.Tensor
    size: NoiseSize | None = None
    shape: NoiseShape | None = None
    # An input at some values of which the data clearly reject even this noise.
    misfit: str | None = None

    @classmethod
    def fit(
        cls, of: Variable, inputs: Sequence[Variable], data: Dataset, kind: str, rng: Generator
    ) -> "Continuous":
        data = replace(data, outputs=of.encoder.encode(data.outputs)[:, 0])
        regression, scale = regress(data, kind, rng), of.moments[1]
        # A mechanism that leaves out the observations has only the last rows.
        data = data[-len(regression.curve.told) :]
        x, y = data.inputs[data.samples == 1], data.outputs[data.samples == 1]
        if len(y) < _FEWEST_ROWS_FOR_A_SIZE or of.encoder.is_log or not np.ptp(y):
            return cls(of, inputs, regression, regression.noise * scale)
        residuals = y - regression.curve.mean(x)
        # Counts and rounded values lie a step apart, which says nothing of the noise.
        step = float(np.median(np.diff(np.unique(y))))
        size = NoiseSize.fit(x, residuals + step * rng.uniform(-0.5, 0.5, len(y)), kind, rng)
        factors = np.ones(len(y)) if size is None else np.exp(size.regression.curve.mean(x))
        even = residuals / factors
        noise = regression.noise * (float(even.std() / residuals.std()) if size else 1.0)
        if len(y) < _FEWEST_ROWS_FOR_A_SHAPE:
            return cls(of, inputs, regression, noise * scale, size)
        shape = NoiseShape.fit(even, scale, float(np.median(step / factors)), rng)
        # Where noise has a sharp edge, the mean's own error would pass for a misfit.
        means = regression(torch.from_numpy(x), torch.arange(_DRAWS_OF_THE_MEAN)[:, None])
        slack = (step / 2 + means.std(0).numpy()) / factors
        chances = (
            ndtr(ends / float(noise.mean())) if shape is None else shape.cdf(ends * scale)
            for ends in (even - slack, even + slack)
        )
        misfit = find_misfit(by_input(inputs, torch.from_numpy(x)), *chances)
        return cls(of, inputs, regression, noise * scale, size, shape, misfit)

    @property
    def rows(self) -> int:
        """How many it learned from. It leaves out observations that the trials contradict."""
        return len(self.regression.curve.told)

    def sample(self, site: str, values: Values, draw: torch.Tensor) -> torch.Tensor:
        mean, size = self._mean_and_size(values, draw)
        dtype = self.variable.dtype(float(self.noise.mean()))
        if self.shape is None:
            family = dist.LogNormal if self.variable.encoder.is_log else dist.Normal
            return pyro.sample(site, family(mean.to(dtype), (size * self.noise[draw]).to(dtype)))
        if not self.inputs:
            return pyro.sample(site, self.shape.around(mean, draw, dtype))
        # A mixture's noise cannot be recovered from its value, so counterfactuals need it apart.
        noise = pyro.sample(f"_noise({site})", self.shape.around(torch.tensor(0.0), draw, dtype))
        return pyro.deterministic(site, (mean + size * noise).to(dtype), event_dim=0)

    def move(
        self, value: torch.Tensor, before: Values, after: Values, draw: torch.Tensor
    ) -> torch.Tensor:
        """What `value`, drawn for the inputs `before`, becomes for the inputs `after`."""
        old_mean, old_size = self._mean_and_size(before, draw)
        new_mean, new_size = self._mean_and_size(after, draw)
        # Written so that unchanged inputs give back exactly the same value.
        change = new_mean - old_mean + (new_size / old_size - 1) * (value - old_mean)
        change = change.to(value.dtype)
        return value * change.exp() if self.variable.encoder.is_log else value + change

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        centre, scale = self.variable.moments
        found = coefficients(self.regression, self.inputs, parents)
        found = {name: draws * scale for name, draws in found.items()}
        found["intercept"] += centre
        if self.size is not None:
            for name, draws in coefficients(self.size.regression, self.inputs, parents).items():
                found[f"log_noise_factor.{name}"] = draws
        if self.shape is None:
            return found | {"noise_sd": self.noise}
        return found | {f"noise_{name}": draws for name, draws in vars(self.shape).items()}

    def _mean_and_size(
        self, values: Values, draw: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor | float]:
        x, (centre, scale) = coordinates(self.inputs, values), self.variable.moments
        return centre + scale * self.regression(x, draw), self.size(x, draw) if self.size else 1.0


def coefficients(
    regression: Regression, inputs: Sequence[Variable], parents: Collection[str]
) -> dict[str, torch.Tensor]:
    """The weights of `regression` by name, with the linear ones in the inputs' own units."""
    found = {"intercept": regression.plane[:, 0].clone()}
    for each, slopes in by_input(inputs, regression.plane[:, 1:]).items():
        name = f"{'slope' if each.name in parents else 'association'}.{each.name}"
        if each.encoder.labels:
            slopes = slopes if each.codes is None else slopes @ each.codes.T
            # The data determine only differences between categories.
            found[name] = (slopes[:, 1:] - slopes[:, :1]).squeeze(1)
            found["intercept"] += slopes[:, 0]
        else:
            found[name] = slopes[:, 0] / each.moments[1]
            found["intercept"] -= found[name] * each.moments[0]
    return found if regression.weights is None else found | {"gp_weights": regression.weights}
