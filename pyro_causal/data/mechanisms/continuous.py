"""A continuous variable: a regression on its inputs, plus noise."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import ndtr

from pyro_causal.data.mechanisms.noise import (
    NoiseShape,
    NoiseSize,
    find_misfit,
    fit_noise_shape,
    fit_noise_size,
)
from pyro_causal.data.mechanisms.regression import Regression, regress
from pyro_causal.data.mechanisms.terms import axes_of
from pyro_causal.data.mechanisms.variable import Variable, coordinates, observed_coordinates
from pyro_causal.scm.messages import Values

_DRAWS_FOR_DOUBT = 10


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
        cls, variable: Variable, inputs: Sequence[Variable], kind: str, rng: np.random.Generator
    ) -> "Continuous":
        y = (variable.column.values - variable.centre) / variable.scale
        x = observed_coordinates(inputs, len(y))
        regression = regress(inputs, x, y, kind, rng)
        residuals = regression.residuals
        # Counts and rounded values lie a step apart, which says nothing of the noise.
        step = float(np.median(np.diff(np.unique(y))))
        unrounded = residuals + step * rng.uniform(-0.5, 0.5, len(y))
        size, factors = fit_noise_size(inputs, unrounded, kind, rng) or (None, np.ones(len(y)))
        even = residuals / factors
        noise = regression.noise * (float(even.std() / residuals.std()) if size else 1.0)
        shape = fit_noise_shape(even, variable.scale, float(np.median(step / factors)), rng)
        # Where noise has a sharp edge, the mean's own doubt would pass for a misfit.
        means = torch.stack([regression(x, draw) for draw in torch.arange(_DRAWS_FOR_DOUBT)])
        slack = (step / 2 + means.std(0).numpy()) / factors
        chances = (
            ndtr(ends / float(noise.mean())) if shape is None else shape.cdf(ends * variable.scale)
            for ends in (even - slack, even + slack)
        )
        misfit = find_misfit(inputs, *chances)
        return cls(variable, inputs, regression, noise * variable.scale, size, shape, misfit)

    def sample(self, site: str, values: Values, draw: torch.Tensor) -> torch.Tensor:
        mean, size = self._mean_and_size(values, draw)
        dtype = self.variable.dtype(self._resolution)
        if self.shape is None:
            scale = size * self.noise[draw]
            return pyro.sample(site, dist.Normal(mean.to(dtype), scale.to(dtype)))
        if not self.inputs:
            return pyro.sample(site, self.shape.around(mean, draw, dtype))
        # A mixture's noise cannot be recovered from its value, so counterfactuals need it apart.
        noise = pyro.sample(_noise_site(site), self.shape.around(torch.tensor(0.0), draw, dtype))
        return pyro.deterministic(site, (mean + size * noise).to(dtype), event_dim=0)

    def move(
        self, value: torch.Tensor, before: Values, after: Values, draw: torch.Tensor
    ) -> torch.Tensor:
        """What `value`, drawn for the inputs `before`, becomes for the inputs `after`."""
        old_mean, old_size = self._mean_and_size(before, draw)
        new_mean, new_size = self._mean_and_size(after, draw)
        # Written so that unchanged inputs give back exactly the same value.
        change = new_mean - old_mean + (new_size / old_size - 1) * (value - old_mean)
        return value + change.to(value.dtype)

    def hidden_sites(self, site: str, moves: bool) -> list[str]:
        """The further sites of `sample` at `site`. It needs no more if the value `moves`."""
        return [_noise_site(site)] if self.shape is not None and self.inputs else []

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        found = coefficients(self.regression, self.inputs, parents)
        found = {name: draws * self.variable.scale for name, draws in found.items()}
        found["intercept"] += self.variable.centre
        if self.size is not None:
            for name, draws in coefficients(self.size.regression, self.inputs, parents).items():
                found[f"log_noise_factor.{name}"] = draws * self.size.unit
        if self.shape is None:
            return found | {"noise_sd": self.noise}
        return found | {f"noise_{name}": draws for name, draws in vars(self.shape).items()}

    @cached_property
    def _resolution(self) -> float:
        return float(self.noise.mean())

    def _mean_and_size(
        self, values: Values, draw: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor | float]:
        x = coordinates(self.inputs, values)
        mean = self.variable.centre + self.variable.scale * self.regression(x, draw)
        return mean, 1.0 if self.size is None else self.size(x, draw)


def _noise_site(site: str) -> str:
    return f"_noise({site})"


def coefficients(
    regression: Regression, inputs: Sequence[Variable], parents: Collection[str]
) -> dict[str, torch.Tensor]:
    """The weights of `regression` by name, with the linear ones in the inputs' own units."""
    intercept, slopes = regression.weights[0][:, 0], regression.weights[0][:, 1:]
    found = {}
    for each, axes in zip(inputs, axes_of(inputs), strict=True):
        name = f"{'slope' if each.name in parents else 'association'}.{each.name}"
        if each.is_ordered:
            found[name] = slopes[:, axes[0]] / each.scale
            intercept = intercept - found[name] * each.centre
        else:
            # The data determine only differences between categories.
            found[name] = slopes[:, axes[1:]] - slopes[:, axes[:1]]
            intercept = intercept + slopes[:, axes[0]]
    if not regression.is_linear:
        found["gp_weights"] = torch.cat(list(regression.weights[1:]), dim=1)
    return {"intercept": intercept, **found}
