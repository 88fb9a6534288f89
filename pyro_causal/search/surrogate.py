"""The settings of a surrogate, and the fitted model of one stage's rewards."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from pyro.contrib import gp

from pyro_causal.acquisition.failures import LOSS, FailureRisk
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.errors import CausalError
from pyro_causal.gp.blocks import Block, Role, lengthscales_for
from pyro_causal.gp.covariance import Covariance, Tied, covariance_of
from pyro_causal.gp.fitting import Fit, Noise, fit, regression_for
from pyro_causal.gp.kernels import (
    KernelFactory,
    KumaraswamyWarping,
    Trended,
    default_kernel,
    product_kernel,
    usual_lengthscale,
)
from pyro_causal.gp.regression import NO_INFORMATION, CachedGP
from pyro_causal.gp.transforms import TargetScale, informative
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import ContextSpace, Rows
from pyro_causal.mechanisms.network import Given, Network
from pyro_causal.policies.features import Quantity, completions
from pyro_causal.policies.network import Input
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.region import Region
from pyro_causal.problem.values import Value
from pyro_causal.search.mixture import mixed, no_surer_than, widened
from pyro_causal.search.remaining import Belief

# Up to this many trials a fit also starts from the priors' centre, in case the last was misled.
_MOST_FOR_A_COLD_START = 100


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """Settings of the Gaussian process that models each scope's rewards.

    Args:
        kernel: Makes a `pyro.contrib.gp` kernel for a number of inputs, which lie in about
            [0, 1]. The values that it starts with are the centres of their priors.
        warp_inputs: Learn a monotone map of each input, as HEBO does.
        power_transform: Search on a Yeo-Johnson transform of the rewards, as HEBO does. A
            recommendation never uses it, since the best transformed mean is not the best mean.
    """

    kernel: KernelFactory = default_kernel
    warp_inputs: bool = False
    power_transform: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.kernel, gp.kernels.Kernel) or not callable(self.kernel):
            raise CausalError(
                "kernel must make a new kernel for each scope from its number of inputs. Pass a "
                f"class such as pyro.contrib.gp.kernels.RBF, or a function; got {self.kernel!r}."
            )


@dataclass(frozen=True)
class Guide:
    """A network of mechanisms as a function of a stage's kernel inputs, and its weight."""

    network: Network
    inputs: Mapping[str, Input]
    weight: float

    def given(self, inputs: np.ndarray) -> Given:
        return {name: reader.at(inputs) for name, reader in self.inputs.items()}


@dataclass(frozen=True)
class Readings:
    """One outcome of a scope's trials.

    Attributes:
        values: NaN where it was not measured.
        samples, errors: Each is the mean of this many units, and has this known standard error.
        pooled_spread: That of the outcome in all scopes.
        least_noise: The least variance that a single unit can have.
    """

    values: np.ndarray
    samples: np.ndarray
    errors: np.ndarray
    pooled_spread: float
    least_noise: float = 0.0


class RewardModel:
    """A Gaussian process from what a stage knows, and its actions, to the reward.

    Contexts are encoded rows, (m, features). Points are in the stage's action space,
    (m, k, actions). Predictions, (m, k), are on the standardised scale of `scale`.

    Args:
        readings: The rewards, one for each row.

    Attributes:
        guides: Networks that predictions are mixed with. The rest of the weight is its own.
        networks: Those, and the ones that have no weight.
        penalty: What to take off the mean when choosing, given contexts, points and optimism.
    """

    fitted: Fit
    gp: CachedGP

    def __init__(
        self,
        settings: Surrogate,
        stage: Stage,
        domains: Mapping[str, Domain],
        rows: Rows,
        readings: Readings,
        previous: "RewardModel | None" = None,
        contexts: ContextSpace | None = None,
        regions: Sequence[Region] = (),
    ) -> None:
        self.actions = ActionSpace({name: domains[name] for name in stage.actions}, regions)
        self.contexts = contexts or ContextSpace(stage.inputs, domains, rows)
        typical = informative(readings.values, readings.errors)
        self.scale = TargetScale(typical, readings.pooled_spread, settings.power_transform)
        self.penalty: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None
        self.guides: Sequence[Guide] = ()
        self.networks: Sequence[Guide] = ()
        self.points, self._least_samples = self.actions.points(rows), float(readings.samples.min())
        blocks = self.contexts.blocks() + self.actions.blocks()
        covariance = _covariance_for(settings, blocks)
        starts: list[np.ndarray | None] = [None]
        if previous and len(warm := previous.fitted.parameters) == len(covariance.initial) + 1:
            starts = [warm, None] if len(rows) <= _MOST_FOR_A_COLD_START else [warm]
        least = readings.least_noise / self.scale.spread**2 / self._least_samples
        self._fit(rows, readings, covariance, starts, min(max(Noise.least, least), Noise.most))
        named = zip(covariance.names, self.fitted.parameters, strict=False)
        self.lengthscales = np.exp([value for name, value in named if name == "lengthscale"])
        if isinstance(covariance, Tied):
            self.lengthscales = self.lengthscales.repeat([block.width for block in blocks])

    @property
    def own_weight(self) -> float:
        weight = 1 - sum(guide.weight for guide in self.guides)
        return weight if weight > 1e-9 else 0.0

    @property
    def met(self) -> np.ndarray:
        """The trials' encoded contexts."""
        return self.gp.inputs[:, : self.contexts.width]

    @property
    def noise(self) -> float:
        """The standard deviation of a reward around its mean."""
        return self.scale.spread * math.sqrt(self.gp.noise_variance)

    def extend(
        self, row: Mapping[str, Value], reward: float, samples: int, error: float
    ) -> tuple[float, float]:
        """Add a trial without refitting. Returns the mean and deviation that were expected."""
        self.points = np.concatenate([self.points, self.actions.points([row])])
        if math.isnan(reward):
            return self.gp.extend(self.inputs_of([row]), 0.0, NO_INFORMATION)
        shift, variance = self._for_gaps(row)
        target = float(self.scale.encode(np.array(reward))) - shift
        multiplier = float(self._multipliers(np.array(samples)))
        known = variance + (error / self.scale.spread) ** 2
        return self.gp.extend(self.inputs_of([row]), target, multiplier, known)

    def completions(self, row: Mapping[str, Value]) -> tuple[np.ndarray, np.ndarray]:
        """The encoded contexts that a row may have had, with their weights. One, without gaps."""
        return completions(self.contexts.features([row])[0], self.contexts.gaps(row), self.met)

    def actions_in(self, contexts: np.ndarray) -> ActionSpace:
        """What the rules leave open after the earlier actions in these encoded contexts."""
        tied, start = {name for region in self.actions.regions for name in region.names}, 0
        columns: dict[str, list[Value]] = {}
        for name, encoder in self.contexts.encoders.items():
            features, start = contexts[:, start : start + encoder.width], start + encoder.width
            if name in tied and encoder.labels:
                columns[name] = [encoder.labels[position] for position in features.argmax(1)]
            elif name in tied:
                columns[name] = Quantity(encoder.centre, encoder.spread).values(features)
        rows = zip(*columns.values(), strict=True)
        return self.actions.given(*(dict(zip(columns, row, strict=True)) for row in rows))

    def beliefs(self, context: np.ndarray, points: np.ndarray) -> list[Belief]:
        """For one context. Its own model counts with other hyperparameters too."""
        inputs, found = self.inputs(context, points), []
        for process in (self.gp, *self._alternatives) if self.own_weight else ():
            weight = self.own_weight / (1 + len(self._alternatives))
            covariance = process.posterior_covariance(inputs, inputs)
            found.append(Belief(weight, process.mean(inputs), covariance))
        for guide in self.guides:
            case = guide.given(inputs), len(inputs)
            slopes = guide.network.jacobian(*case) / self.scale.spread
            means = self.scale.encode(guide.network.mean(*case))
            found.append(Belief(guide.weight, means, slopes @ slopes.T))
        return found

    def average(
        self, contexts: np.ndarray, points: np.ndarray, is_final: bool = False
    ) -> tuple[float, float, float]:
        """The mean reward over a sample of contexts, each with its one point.

        With it come its errors from the model and from the sample. A final one is slower, and
        allows for uncertain hyperparameters.
        """
        inputs, count = self.inputs(contexts, points), len(contexts)

        def own(process: CachedGP) -> np.ndarray:
            variance = process.variance_of_sum(inputs, np.full(count, 1 / count))
            mean = self.scale.decode(process.mean(inputs)).mean()
            return np.array([mean, math.sqrt(variance) * self.scale.spread])

        others = self._alternatives if is_final and self.own_weight else ()
        moments = [widened(own(self.gp), map(own, others))]
        if is_final and self.own_weight:
            spreads = [guide.network.spread(guide.given(inputs)) for guide in self.networks]
            units = float((self._least_samples / self.gp.multipliers).sum())
            moments = [no_surer_than(moments[0], spreads, self.scale.spread, units)]
        for guide in self.guides:
            network, given = replace(guide.network, is_fine=True), guide.given(inputs)
            networks = network.alternatives() if is_final else ()
            found = widened(
                network.average(given, count), (n.average(given, count) for n in networks)
            )
            deviation = found[1] * (network.overconfidence() if is_final else 1.0)
            moments.append(np.array([network.mean(given, count).mean(), deviation]))
        mean, deviation = mixed(self._weights, moments)
        means = self.scale.decode(self.mean(contexts, points))
        return float(mean), float(deviation), math.sqrt(means.var() / max(1, count - 1))

    def inputs_of(self, rows: Rows) -> np.ndarray:
        return self.inputs(self.contexts.features(rows), self.actions.points(rows)[:, None])

    def inputs(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Kernel inputs, (m * k, features)."""
        actions = self.actions.features(points)
        repeated = contexts.repeat(points.shape[1], axis=0)
        return np.concatenate([repeated, actions.reshape(len(repeated), -1)], axis=1)

    def mean(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        inputs = self.inputs(contexts, points)
        total = self.own_weight * self.gp.mean(inputs) if self.own_weight else np.zeros(len(inputs))
        for guide in self.guides:
            rewards = guide.network.mean(guide.given(inputs), len(inputs))
            total += guide.weight * self.scale.encode(rewards)
        return total.reshape(points.shape[:2])

    def predict(
        self, contexts: np.ndarray, points: np.ndarray, pending: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean and the standard deviation, (m, k, 2)."""
        inputs = self.inputs(contexts, points)
        moments = [
            self.gp.predict(inputs, pending) if self.own_weight else np.zeros((len(inputs), 2))
        ]
        for guide in self.guides:
            awaited = None if pending is None else guide.given(pending)
            rewards = guide.network.predict(guide.given(inputs), len(inputs), awaited)
            moments.append((rewards - [self.scale.centre, 0.0]) / self.scale.spread)
        found = mixed(self._weights, moments) if self.guides else moments[0]
        return found.reshape(*points.shape[:2], 2)

    def risk(self, failed: Rows, loss: float = LOSS) -> FailureRisk | None:
        """A failure counts as `loss` standard deviations below the worst outcome."""
        if not failed:
            return None
        reward = float(self.gp.targets.min()) - loss
        return FailureRisk(self.inputs_of(failed), self.gp.inputs, self.contexts.width, reward)

    @property
    def _weights(self) -> np.ndarray:
        return np.array([self.own_weight, *(guide.weight for guide in self.guides)])

    def _fit(
        self,
        rows: Rows,
        readings: Readings,
        covariance: Covariance,
        starts: Sequence[np.ndarray | None],
        least_noise: float,
    ) -> None:
        """A first fit shows how much the gaps in contexts matter, and a second allows for that."""
        inputs, is_read = self.inputs_of(rows), np.isfinite(readings.values)
        targets = np.where(is_read, self.scale.encode(readings.values), 0.0)
        multipliers = np.where(is_read, self._multipliers(readings.samples), NO_INFORMATION)
        known, noise = np.square(readings.errors / self.scale.spread), Noise(least=least_noise)

        def tune(starts: Sequence[np.ndarray | None]) -> None:
            parts = inputs[is_read], targets[is_read], covariance, starts, multipliers[is_read]
            self.fitted = fit(*parts, noise, known=known[is_read])
            self.gp = self.fitted.gp

        tune(starts)
        if any(None in map(row.get, self.contexts.names) for row in rows):
            shifts, variances = np.array([*map(self._for_gaps, rows)]).T
            targets, known = targets - shifts, known + variances
            tune([self.fitted.parameters])
        if not is_read.all():
            tuned = self.gp.covariance, self.gp.noise_variance
            self.gp = regression_for(inputs, targets, *tuned, multipliers, known=known)

    def _for_gaps(self, row: Mapping[str, Value]) -> tuple[float, float]:
        """How much more a row should earn than with typical contexts, and the variance of that."""
        if all(row[name] is not None for name in self.contexts.names):
            return 0.0, 0.0
        cases, weights = self.completions(row)
        inputs = self.inputs(cases, self.actions.points([row] * len(cases))[:, None])
        inputs = np.vstack([self.inputs_of([row]), inputs])
        means, covariance = self.gp.mean(inputs), self.gp.posterior_covariance(inputs, inputs)
        doubts = covariance.diagonal()[1:] + covariance[0, 0] - 2 * covariance[0, 1:]
        mean = weights @ means[1:]
        return float(mean - means[0]), float(weights @ ((means[1:] - mean) ** 2 + doubts.clip(0)))

    @cached_property
    def _alternatives(self) -> list[CachedGP]:
        """Only for a model that is no longer extended."""
        return list(self.fitted.alternatives(self.gp))

    def _multipliers(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._least_samples / samples, 1e-7))


def _covariance_for(settings: Surrogate, blocks: Sequence[Block]) -> Covariance:
    """The default kernel gets a length scale for each variable. A user's is taken as it is."""
    widths = [block.width for block in blocks]
    is_tied = settings.kernel is default_kernel and max(widths) > 1
    # Beside a trend, a length scale for each label does better, unless ranks are to speak for them.
    is_tied |= settings.kernel is Trended and any(b.role is Role.RANKED_LABEL for b in blocks)
    labelled = {block.name for block in blocks if block.role is not Role.NUMBER}
    if is_tied and settings.kernel is default_kernel and all(b.name in labelled for b in blocks):
        settings = replace(settings, kernel=product_kernel)
    covariance = covariance_of(partial(_new_kernel, settings, sum(widths)), sum(widths))
    if not is_tied:
        return covariance
    variables = sum(block.role is not Role.RANKED_LABEL for block in blocks)
    return Tied(covariance, widths, lengthscales_for(blocks, usual_lengthscale(variables)))


def _new_kernel(settings: Surrogate, input_dim: int) -> gp.kernels.Kernel:
    with torch.random.fork_rng(devices=[]):
        # A kernel may start from random values; they must be the same every time.
        torch.default_generator.manual_seed(0)
        kernel = settings.kernel(input_dim)
    if not isinstance(kernel, gp.kernels.Kernel):
        raise CausalError(f"The kernel factory returned {kernel!r}, not a pyro.contrib.gp kernel.")
    return KumaraswamyWarping(kernel) if settings.warp_inputs else kernel
