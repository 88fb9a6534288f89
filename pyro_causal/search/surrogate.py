"""The settings of a surrogate, and the fitted model of one stage's rewards."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from pyro.contrib import gp

from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import covariance_of
from pyro_causal.gp.fitting import Fit, Noise, fit
from pyro_causal.gp.kernels import KernelFactory, KumaraswamyWarping, default_kernel
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import TargetScale
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import ContextSpace, Rows
from pyro_causal.mechanisms.network import Given, Network
from pyro_causal.policies.network import Input
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.search.mixture import mixed, no_surer_than, widened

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


class RewardModel:
    """A Gaussian process from what a stage knows, and its actions, to the reward.

    Contexts are encoded rows, (m, features). Points are in the stage's action space,
    (m, k, actions). Predictions, (m, k), are on the standardised scale of `scale`.

    Args:
        samples: Each reward is the mean of this many units.

    Attributes:
        guides: Networks that predictions are mixed with. The rest of the weight is its own.
        networks: Those, and the ones that have no weight.
        penalty: What to take off the mean when choosing, given contexts, points and optimism.
    """

    def __init__(
        self,
        settings: Surrogate,
        stage: Stage,
        domains: Mapping[str, Domain],
        rows: Rows,
        samples: np.ndarray,
        rewards: np.ndarray,
        pooled_spread: float,
        previous: "RewardModel | None" = None,
        contexts: ContextSpace | None = None,
        least_noise: float = 0.0,
    ) -> None:
        self.actions = ActionSpace({name: domains[name] for name in stage.actions})
        self.contexts = contexts or ContextSpace(stage.inputs, domains, rows)
        self.scale = TargetScale(rewards, pooled_spread, settings.power_transform)
        self.penalty: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None
        self.guides: Sequence[Guide] = ()
        self.networks: Sequence[Guide] = ()
        self.points, self._least_samples = self.actions.points(rows), float(samples.min())
        inputs, targets = self.inputs_of(rows), self.scale.encode(rewards)
        covariance = covariance_of(partial(_new_kernel, settings, inputs.shape[1]), inputs.shape[1])
        starts: list[np.ndarray | None] = [None]
        if previous and len(warm := previous.fitted.parameters) == len(covariance.initial) + 1:
            starts = [warm, None] if len(rows) <= _MOST_FOR_A_COLD_START else [warm]
        least = least_noise / self.scale.spread**2 / self._least_samples
        noise = Noise(least=min(max(Noise.least, least), Noise.most))
        multipliers = self._multipliers(samples)
        self.fitted: Fit = fit(inputs, targets, covariance, starts, multipliers, noise)
        self.gp = self.fitted.gp
        named = zip(covariance.names, self.fitted.parameters, strict=False)
        self.lengthscales = np.exp([value for name, value in named if name == "lengthscale"])

    @property
    def own_weight(self) -> float:
        weight = 1 - sum(guide.weight for guide in self.guides)
        return weight if weight > 1e-9 else 0.0

    def extend(self, row: Mapping[str, Value], reward: float, samples: int) -> tuple[float, float]:
        """Add a trial without refitting. Returns the mean and deviation that were expected."""
        self.points = np.concatenate([self.points, self.actions.points([row])])
        target, multiplier = (
            self.scale.encode(np.array(reward)),
            self._multipliers(np.array(samples)),
        )
        return self.gp.extend(self.inputs_of([row]), float(target), float(multiplier))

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

        others = self.fitted.alternatives() if is_final and self.own_weight else ()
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
            moments.append(np.array([network.mean(given, count).mean(), found[1]]))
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

    def risk(self, failed: Rows) -> FailureRisk | None:
        if not failed:
            return None
        split = self.contexts.features(failed[:1]).shape[1]
        # A failure counts as a standard deviation below the worst outcome.
        reward = float(self.gp.targets.min()) - 1
        return FailureRisk(self.inputs_of(failed), self.gp.inputs, split, reward)

    @property
    def _weights(self) -> np.ndarray:
        return np.array([self.own_weight, *(guide.weight for guide in self.guides)])

    def _multipliers(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(self._least_samples / samples, 1e-7))


def _new_kernel(settings: Surrogate, input_dim: int) -> gp.kernels.Kernel:
    with torch.random.fork_rng(devices=[]):
        # A kernel may start from random values; they must be the same every time.
        torch.default_generator.manual_seed(0)
        kernel = settings.kernel(input_dim)
    if not isinstance(kernel, gp.kernels.Kernel):
        raise CausalError(f"The kernel factory returned {kernel!r}, not a pyro.contrib.gp kernel.")
    return KumaraswamyWarping(kernel) if settings.warp_inputs else kernel
