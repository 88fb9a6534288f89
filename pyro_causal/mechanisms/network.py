"""Running learned mechanisms under interventions, and differentiating the result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.layout import Layout
from pyro_causal.mechanisms.coding import FURTHEST
from pyro_causal.mechanisms.mechanism import Mechanism

# For each action: which of n interventions set it, (n,), and to which coded level, (n, width).
Interventions = Mapping[str, tuple[np.ndarray, np.ndarray]]

_PARTICLES, _PARTICLES_FOR_A_SPREAD = 32, 16
_FINE_PARTICLES, _MOST_MECHANISMS_FOR_FINE = 128, 6
_UNITS_AT_ONCE = 4096


@dataclass(frozen=True)
class Response:
    """An outcome's coded mean under n interventions, and how sure the mechanisms are of it.

    `slopes` and `levels` are columns of J Σ^½, so that their inner products are the coupled kernel.

    Attributes:
        slopes: For the weights of the inputs and of their curves.
        levels: For the intercepts, and for the sizes of the noise.
        spread: The standard deviation of single units.
        input_means, input_variances: Those of what the outcome's mechanism reads.
    """

    mean: np.ndarray
    slopes: np.ndarray
    levels: np.ndarray
    spread: np.ndarray
    input_means: np.ndarray
    input_variances: np.ndarray


@dataclass(frozen=True)
class _Use:
    """One evaluation of a mechanism. The outcome's slope in `nudge` is its slope in the output."""

    mechanism: Mechanism
    features: Tensor
    noise: Tensor
    nudge: Tensor


class Network:
    """Mechanisms laid out so that running them evaluates the effects that the graph identifies.

    Args:
        given: The coded mean and standard deviation of variables that have no mechanism.
        is_fine: Average over more noise, for a surrogate that cannot absorb the sampling error.
    """

    def __init__(
        self,
        layout: Layout,
        mechanisms: Mapping[str, Mechanism],
        given: Mapping[str, tuple[float, float]],
        is_fine: bool = False,
    ) -> None:
        is_small = len(mechanisms) <= _MOST_MECHANISMS_FOR_FINE
        self._particles = _FINE_PARTICLES if is_fine and is_small else _PARTICLES
        self.layout, self.mechanisms, self._given = layout, mechanisms, given
        self._is_linear = not any(mechanism.curves for mechanism in mechanisms.values())
        self._noises: dict[int, dict[str, Tensor]] = {}

    def identifies(self, outcome: str, actions: Names) -> bool:
        return not self.layout.misfits(frozenset([outcome]), dict.fromkeys(actions, NOTHING))

    def respond(
        self, outcome: str, interventions: Interventions, count: int, with_spread: bool = False
    ) -> Response:
        # The mean of a linear network is its value without noise.
        for_a_plane = _PARTICLES_FOR_A_SPREAD if with_spread else 1
        noises = self.noises(for_a_plane if self._is_linear else self._particles)
        size = max(1, _UNITS_AT_ONCE // len(noises[outcome][0]))
        parts = []
        for start in range(0, count, size):
            rows = slice(start, start + size)
            part = {n: (is_set[rows], level[rows]) for n, (is_set, level) in interventions.items()}
            parts.append(self._differentiate(outcome, part, min(size, count - start), noises))
        return Response(*map(np.concatenate, zip(*parts, strict=True)))

    def units(
        self, outcome: str, interventions: Interventions
    ) -> tuple[dict[str, np.ndarray], Response]:
        """One unit for each intervention: every coded value, and the outcome's errors."""
        count = len(next(iter(interventions.values()))[0])
        order = np.random.default_rng(0).permutation(count)
        noises = {n: noise[0, order, None] for n, noise in self.noises(count).items()}
        values = {n: v[:, 0].numpy() for n, v in self.run(interventions, count, noises).items()}
        return values, Response(*self._differentiate(outcome, interventions, count, noises))

    def _differentiate(
        self, outcome: str, interventions: Interventions, count: int, noises: Mapping[str, Tensor]
    ) -> tuple[np.ndarray, ...]:
        """The fields of a `Response`."""
        uses: list[_Use] = []
        with torch.enable_grad():
            units = self.run(interventions, count, noises, uses)[outcome][..., 0]
            nudges = [use.nudge for use in uses]
            pulls = torch.autograd.grad(units.mean(1).sum(), nudges, materialize_grads=True)
        jacobians: dict[str, Tensor] = {}
        levels = []
        for use, pull in zip(uses, pulls, strict=True):
            name, jacobian = use.mechanism.name, pull.mT @ use.features.detach()
            jacobians[name] = jacobians[name] + jacobian if name in jacobians else jacobian
            if not self._is_linear:
                error = (2 * len(use.mechanism.residuals)) ** -0.5
                levels.append(error * (pull * use.noise).sum((1, 2))[:, None])
        slopes = []
        for name, jacobian in jacobians.items():
            mechanism = self.mechanisms[name]
            root, noise = map(torch.from_numpy, (mechanism.weights.root, mechanism.noise))
            whitened = (jacobian @ root) * noise.sqrt()[:, None]
            # The root is upper triangular, so its first column moves the intercept alone.
            levels.append(whitened[..., 0])
            slopes.append(whitened[..., 1:].flatten(1))
        own = next(use for use in uses if use.mechanism.name == outcome)
        units, inputs = units.detach(), own.features.detach()[..., 1 : own.mechanism.plane]
        fields = [units.mean(1), torch.cat(slopes, 1), torch.cat(levels, 1), units.std(1, False)]
        fields += [inputs.mean(1), (inputs - inputs.mean(1, keepdim=True)).square().mean(1)]
        return tuple(field.numpy() for field in fields)

    def run(
        self,
        interventions: Interventions,
        count: int,
        noises: Mapping[str, Tensor],
        uses: list[_Use] | None = None,
    ) -> dict[str, Tensor]:
        """Every variable's coded values, (count, particles, width)."""
        values: dict[str, Tensor] = {}
        natural: dict[str, Tensor] = {}

        def evaluate(name: str, inputs: Mapping[str, Tensor]) -> Tensor:
            mechanism, noise = self.mechanisms[name], noises[name].expand(count, -1, -1)
            features = mechanism.features({**inputs, name: noise})
            value = features @ torch.from_numpy(mechanism.weights.mean) + noise
            if uses is not None:
                nudge = torch.zeros_like(value, requires_grad=True)
                uses.append(_Use(mechanism, features, noise, nudge))
                value = value + nudge
            return value.clamp(-FURTHEST, FURTHEST)

        for name, factor in self.layout.factors.items():
            if name in self._given:
                values[name] = natural[name] = noises[name].expand(count, -1, -1)
                continue
            inputs = {n: (natural if n in factor.witnesses else values)[n] for n in factor.inputs}
            values[name] = natural[name] = evaluate(name, inputs)
            if name in self.layout.natural and factor.movers:
                natural[name] = evaluate(name, inputs | {n: natural[n] for n in factor.movers})
            if name in interventions:
                is_set, level = map(torch.from_numpy, interventions[name])
                values[name] = torch.where(is_set[:, None, None], level[:, None], values[name])
        return values

    def noises(self, particles: int = _PARTICLES) -> dict[str, Tensor]:
        """Each variable's noise, (1, particles, width): evenly spaced ranks of its residuals."""
        if particles not in self._noises:
            ranks = _ranks(particles, len(self.layout.factors))
            self._noises[particles] = {
                name: torch.from_numpy(self._noise(name, own))[None]
                for name, own in zip(self.layout.factors, ranks, strict=True)
            }
        return self._noises[particles]

    def _noise(self, name: str, ranks: np.ndarray) -> np.ndarray:
        if name in self._given:
            mean, deviation = self._given[name]
            return mean + deviation * np.array([[NormalDist().inv_cdf(rank)] for rank in ranks])
        mechanism = self.mechanisms[name]
        residuals = mechanism.residuals
        if residuals.shape[1] > 1:
            order = np.lexsort(residuals.T)
            noise = residuals[order[(ranks * len(order)).astype(int)]]
            return np.asarray(noise - noise.mean(0))
        noise = np.quantile(residuals, ranks, axis=0)
        noise -= noise.mean(0)
        return np.asarray(noise * np.sqrt(mechanism.noise) / (noise.std() or 1.0))


@cache
def _ranks(particles: int, variables: int) -> np.ndarray:
    """A Latin hypercube, (variables, particles), whose rows are nearly uncorrelated."""
    rng = np.random.default_rng(0)
    even = (np.arange(particles) + 0.5) / particles - 0.5
    rows = [even]
    while len(rows) < variables:
        offers = rng.permuted(np.tile(even, (200, 1)), axis=1)
        rows.append(offers[np.square(offers @ np.array(rows).T).sum(1).argmin()])
    return np.array(rows) + 0.5
