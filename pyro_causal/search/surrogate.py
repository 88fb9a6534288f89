"""The settings of a surrogate, and the fitted model of one stage's rewards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from pyro.contrib import gp

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.errors import CausalError
from pyro_causal.gp.covariance import covariance_of
from pyro_causal.gp.discrepancy import fit_with_sources
from pyro_causal.gp.fitting import fit
from pyro_causal.gp.kernels import KernelFactory, KumaraswamyWarping, default_kernel
from pyro_causal.gp.transforms import TargetScale
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import ContextSpace, Rows
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value

_KERNEL_ENTRIES_AT_ONCE = 2**14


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
class Imagined:
    """Trials that were not run.

    Attributes:
        shares: Their noise variances, a real trial's being 1.
        is_broad: Whether reliable ones cover most of the actions' domains.
    """

    rows: Rows
    rewards: np.ndarray
    shares: np.ndarray
    is_broad: bool


@dataclass(frozen=True)
class Borrowed:
    """Trials of other scopes. `sources` has a number for each, alike for those of one scope."""

    rows: Rows
    rewards: np.ndarray
    sources: np.ndarray

    def moved_to(self, level: float) -> np.ndarray:
        """The rewards, with each source's mean at `level`."""
        alike = self.sources[:, None] == self.sources
        return np.asarray(self.rewards - alike @ self.rewards / alike.sum(1) + level)


class RewardModel:
    """A Gaussian process from what a stage knows, and its actions, to the reward.

    Contexts are encoded rows, (m, features). Points are in the stage's action space,
    (m, k, actions). Predictions, (m, k), are on the standardised scale of `scale`.

    Attributes:
        first_real: The number of imagined or borrowed trials, which come before the scope's own.
        penalty: What to take off the mean when choosing, given contexts, points and optimism.
    """

    def __init__(
        self,
        settings: Surrogate,
        stage: Stage,
        domains: Mapping[str, Domain],
        rows: Rows,
        rewards: np.ndarray,
        pooled_spread: float,
        previous: "RewardModel | None" = None,
        lead: Imagined | Borrowed | None = None,
        contexts: ContextSpace | None = None,
        least_noise: float = 0.0,
    ) -> None:
        shares, self.first_real = np.ones(len(rows)), len(lead.rows) if lead else 0
        if isinstance(lead, Imagined):
            shares, rewards = np.append(lead.shares, shares), np.append(lead.rewards, rewards)
        elif lead:
            rewards = np.append(lead.moved_to(rewards.mean() if rows else 0.0), rewards)
        rows = [*lead.rows, *rows] if lead else rows
        self.actions = ActionSpace({name: domains[name] for name in stage.actions})
        self.contexts = contexts or ContextSpace(stage.inputs, domains, rows)
        self.scale = TargetScale(rewards, pooled_spread, settings.power_transform)
        self.penalty: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None
        self.points = self.actions.points(rows)
        inputs, targets = self.inputs_of(rows), self.scale.encode(rewards)
        covariance = covariance_of(partial(_new_kernel, settings, inputs.shape[1]), inputs.shape[1])
        start = None if previous is None else previous._tuning
        if isinstance(lead, Borrowed):
            found = fit_with_sources(inputs, targets, covariance, start, lead.sources)
        else:
            least_noise /= self.scale.spread**2
            found = fit(inputs, targets, covariance, start, shares, least_noise=least_noise)
        self.regression, self._oddness = found.regression, found.penalty
        self._tuning: np.ndarray = found.tuning
        named = zip(covariance.names, found.tuning, strict=False)
        self.lengthscales = np.exp([value for name, value in named if name == "lengthscale"])

    @property
    def evidence(self) -> float:
        """The log probability of the real rewards, up to a constant."""
        densities = self.regression.log_densities()[self.first_real :] - np.log(self.scale.spread)
        return float(densities.sum() - self._oddness * len(densities) / len(self.points))

    def extend(self, row: Mapping[str, Value], reward: float) -> tuple[float, float]:
        """Add a trial without refitting. Returns the mean and deviation that were expected."""
        self.points = np.concatenate([self.points, self.actions.points([row])])
        return self.regression.extend(
            self.inputs_of([row]), float(self.scale.encode(np.array(reward)))
        )

    def average(self, contexts: np.ndarray, points: np.ndarray) -> tuple[float, float]:
        """The mean over a sample of contexts, each with its one point, and the error's variance."""
        means = self.scale.decode(self.mean(contexts, points))
        evenly = np.full(len(means), 1 / len(means))
        modelling = self.regression.variance_of_sum(self.inputs(contexts, points), evenly)
        sampling = float(means.var()) / max(1, len(means) - 1)
        return float(means.mean()), sampling + modelling * self.scale.spread**2

    def inputs_of(self, rows: Rows) -> np.ndarray:
        return self.inputs(self.contexts.features(rows), self.actions.points(rows)[:, None])

    def inputs(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Kernel inputs, (m * k, features)."""
        actions = self.actions.features(points)
        repeated = contexts.repeat(points.shape[1], axis=0)
        return np.concatenate([repeated, actions.reshape(len(repeated), -1)], axis=1)

    def mean(self, contexts: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._in_parts(self.regression.mean, contexts, points)

    def predict(
        self, contexts: np.ndarray, points: np.ndarray, pending: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean and the standard deviation, (m, k, 2)."""
        return self._in_parts(lambda part: self.regression.predict(part, pending), contexts, points)

    def _in_parts(
        self, query: Callable[[np.ndarray], np.ndarray], contexts: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        # Parts that fit the processor's cache are faster, and bound the memory.
        inputs, size = (
            self.inputs(contexts, points),
            max(64, _KERNEL_ENTRIES_AT_ONCE // len(self.regression.support)),
        )
        results = np.concatenate([query(inputs[i : i + size]) for i in range(0, len(inputs), size)])
        return results.reshape(*points.shape[:2], *results.shape[1:])


def _new_kernel(settings: Surrogate, input_dim: int) -> gp.kernels.Kernel:
    with torch.random.fork_rng(devices=[]):
        # A kernel may start from random values; they must be the same every time.
        torch.default_generator.manual_seed(0)
        kernel = settings.kernel(input_dim)
    if not isinstance(kernel, gp.kernels.Kernel):
        raise CausalError(f"The kernel factory returned {kernel!r}, not a pyro.contrib.gp kernel.")
    return KumaraswamyWarping(kernel) if settings.warp_inputs else kernel
