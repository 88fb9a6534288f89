"""Pyro's `GPRegression`, with its Cholesky factor kept so that it is cheap to query and extend."""

import copy
import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self, cast

import numpy as np
import torch
from pyro.contrib import gp
from pyro.nn import PyroModule
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtrs
from torch import Tensor

from pyro_causal.gp.covariance import Covariance
from pyro_causal.gp.numerics import isolated

# Blocks that fit the processor's cache are faster, and bound the memory.
_KERNEL_ENTRIES_AT_ONCE = 2**15
_LEAST_VARIANCE = 1e-18
_COPIES = itertools.count()
# The noise multiplier of a point that only holds a place.
NO_INFORMATION = 1e16


class CachedGP(gp.models.GPModel):
    """What the exact and the sparse model share. The fast paths take and return NumPy arrays.

    Attributes:
        inputs, targets: `X`, (n, features), and `y`, (n,).
        multipliers: A point's noise variance is `noise_variance` times its multiplier.
        known: The part of that which was given, and does not change with `noise_variance`.
        support, weights: The mean is the covariance with `support`, times `weights`.
    """

    inputs: np.ndarray
    targets: np.ndarray
    multipliers: np.ndarray
    known: np.ndarray
    support: np.ndarray
    weights: np.ndarray
    _fitted: list[Tensor]

    def __getattr__(self, name: str) -> Any:
        if name == "kernel":
            self._add_kernel()
        return super().__getattr__(name)

    def forward(
        self, Xnew: Tensor, full_cov: bool = False, noiseless: bool = True
    ) -> tuple[Tensor, Tensor]:
        """As Pyro's, which is used once the model has been changed, or for gradients in `Xnew`."""
        if Xnew.requires_grad or not self._is_as_fitted():
            return cast(Any, super()).forward(Xnew.to(self.X.dtype), full_cov, noiseless)
        self._check_Xnew_shape(Xnew)
        points, noise = Xnew.double().numpy(), 0.0 if noiseless else self.noise_variance
        if full_cov:
            spread = self.posterior_covariance(points, points) + noise * np.eye(len(points))
        else:
            spread = self.predict(points)[:, 1] ** 2 + noise
        return torch.from_numpy(self.mean(points)), torch.from_numpy(spread)

    def detached(self) -> Self:
        """A copy that a user may change, whose names in the parameter store are its own."""
        twin = copy.deepcopy(self)
        twin._add_kernel()
        PyroModule(f"surrogate_{next(_COPIES)}").gp = twin
        return twin

    def frozen(self) -> Self:
        """A cheap copy that `extend` does not reach, since that replaces arrays and edits none."""
        twin = copy.copy(self)
        twin._parameters, twin._modules = dict(self._parameters), dict(self._modules)
        return twin

    def given_only(self, keep: np.ndarray) -> Self:
        """A cheap copy that has learned only from the points in the mask `keep`."""
        twin = self.frozen()
        # Points that were added one by one can be too alike to factorise at once without noise.
        for inflation in 10.0 ** np.arange(16):
            twin.multipliers = np.where(keep, inflation * self.multipliers, NO_INFORMATION)
            with suppress(np.linalg.LinAlgError):
                twin._factorise()
                return twin
        return self.frozen()

    @property
    def learned_multipliers(self) -> np.ndarray:
        """`multipliers` without what is `known`."""
        return np.asarray((self.multipliers - self.known / self.noise_variance).clip(1e-7))

    def extend(
        self, x: np.ndarray, y: float, multiplier: float = 1.0, known: float = 0.0
    ) -> tuple[float, float]:
        """Add one point, (1, features). Returns the mean and deviation that were expected there."""
        cross = self._between(x, self.support)
        row = self._whiten(cross)[:, 0]
        mean, variance = float(cross[0] @ self.weights), max(0.0, self._prior(x)[0] - row @ row)
        self.inputs, self.targets = np.concatenate([self.inputs, x]), np.append(self.targets, y)
        multiplier += known / self.noise_variance
        self.multipliers = np.append(self.multipliers, multiplier)
        self.known = np.append(self.known, known)
        self._absorb(x, cross[0], row, y - mean, variance + self.noise_variance * multiplier)
        self._show_to_pyro()
        return mean, float(np.sqrt(variance))

    def mean(self, points: np.ndarray) -> np.ndarray:
        level = self.covariance.level * self.weights.sum()
        blocks = [self.covariance.between(b, self.support) @ self.weights for b in self._in(points)]
        return np.asarray(np.concatenate(blocks) + level)

    def predict(self, points: np.ndarray, pending: np.ndarray | None = None) -> np.ndarray:
        """The mean and standard deviation of the noiseless function, (points, 2).

        The deviation is what will remain once the `pending` inputs have been observed too.
        """
        means, deviations = self.predict_groups(points[:, None], pending)
        return np.column_stack([means[:, 0], deviations])

    def predict_groups(
        self, groups: np.ndarray, pending: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For points (groups, k, features): each one's mean, and the deviation of their average."""
        means, variances = [], []
        if pending is not None:
            awaited = self._whiten(self._between(pending, self.support))
            among = self._between(pending, pending) - awaited.T @ awaited
            among += self._pending_noise * np.eye(len(pending))
        for block in self._in(groups):
            points, size = block.reshape(-1, block.shape[-1]), block.shape[1]
            cross = self._between(points, self.support)
            means.append((cross @ self.weights).reshape(-1, size))
            whitened = self._whiten(_averaged(cross, size))
            prior = self._prior(points) if size == 1 else self._prior_of_averages(block)
            variances.append(prior - np.einsum("ij,ij->j", whitened, whitened))
            if pending is not None:
                shared = _averaged(self._between(points, pending), size).T - awaited.T @ whitened
                variances[-1] -= (shared * np.linalg.solve(among, shared)).sum(0)
        return np.concatenate(means), np.sqrt(np.concatenate(variances).clip(_LEAST_VARIANCE))

    def posterior_covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        left, right = (self._whiten(self._between(p, self.support)) for p in (first, second))
        return np.asarray(self._between(first, second) - left.T @ right)

    def features(self, anchors: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A map from points (groups, k, features) and weights (groups, k) to a row for each group.

        The rows' inner products are the posterior covariances of the groups' weighted sums, as far
        as the function's values at `anchors` determine those.
        """
        sizes, axes = np.linalg.eigh(self.posterior_covariance(anchors, anchors))
        keep = sizes > max(1e-9 * sizes[-1], 1e-13 * self._prior(anchors).max())
        root, points = axes[:, keep] / np.sqrt(sizes[keep]), np.vstack([anchors, self.support])
        through_data = self._whiten(np.eye(len(self.support))).T
        explained = through_data @ self._whiten(self._between(anchors, self.support))
        matrix = np.vstack([root, -explained @ root])

        def of(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
            cross = self._between(groups.reshape(-1, groups.shape[-1]), points)
            return np.asarray((weights[:, None] @ cross.reshape(*weights.shape, -1))[:, 0] @ matrix)

        return of

    def variance_of_sum(self, points: np.ndarray, weights: np.ndarray) -> float:
        """The variance of a weighted sum of the function's values."""
        whitened = self._whiten(weights[None] @ self._between(points, self.support))
        prior = weights @ self._between(points, points) @ weights
        return max(0.0, float(prior - np.square(whitened).sum()))

    def held_out(self) -> np.ndarray:
        """Each target's leave-one-out residual, and the deviation expected of it, (n, 2)."""
        raise NotImplementedError

    def squared_scores(self) -> np.ndarray:
        """Each target's squared standard score."""
        raise NotImplementedError

    def log_densities(self) -> np.ndarray:
        """One for each target. They sum to the log marginal likelihood, up to a constant."""
        raise NotImplementedError

    def information_gain(self) -> float:
        """What the targets tell about the function, in nats."""
        raise NotImplementedError

    def _keep(
        self, X: np.ndarray, y: np.ndarray, covariance: Covariance, noise: float, multipliers: Any
    ) -> None:
        """Take in the data, once Pyro's model is set up, with None for its kernel."""
        del self.kernel
        self.inputs, self.targets, self.covariance, self.noise_variance = X, y, covariance, noise
        self.multipliers, self.known = multipliers * np.ones(len(X)), np.zeros(len(X))
        # Pending points are expected to be as precise as the best so far.
        self._pending_noise = noise * float(np.min(multipliers, initial=1.0))

    def _add_kernel(self) -> None:
        """Pyro's kernel takes longer to make than a small model to fit, and few models need it."""
        if "kernel" not in self._modules:
            with isolated():
                kernel = self.covariance.to_pyro()
            # `add_module` looks the name up first, which must not lead back here.
            self._modules["kernel"] = None
            self.add_module("kernel", kernel)
            self._fitted = [*self._fitted, *(part.detach().clone() for part in kernel.parameters())]

    def _show_to_pyro(self) -> None:
        self.set_data(torch.from_numpy(self.inputs), torch.from_numpy(self.targets))
        self._fitted = [tensor.detach().clone() for tensor in self._state()]

    def _state(self) -> list[Tensor]:
        return [self.X, self.y, *self.parameters()]

    def _is_as_fitted(self) -> bool:
        now = self._state()
        return len(now) == len(self._fitted) and all(
            a is not None and a.dtype == b.dtype and torch.equal(a, b)
            for a, b in zip(now, self._fitted, strict=True)
        )

    def _in(self, points: np.ndarray) -> list[np.ndarray]:
        """Blocks of the first axis."""
        each = points.shape[1] if points.ndim == 3 else 1
        size = max(64 // each, _KERNEL_ENTRIES_AT_ONCE // (each * len(self.support)), 1)
        return [points[start : start + size] for start in range(0, max(1, len(points)), size)]

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        matrix = self.covariance.between(first, second)
        matrix += self.covariance.level
        return matrix

    def _prior(self, points: np.ndarray) -> np.ndarray:
        return self.covariance.diagonal(points) + self.covariance.level

    def _prior_of_averages(self, groups: np.ndarray) -> np.ndarray:
        return self.covariance.among(groups) + self.covariance.level

    def _factorise(self) -> None:
        """Condition on all the points afresh."""
        raise NotImplementedError

    def _absorb(
        self, x: np.ndarray, cross: np.ndarray, whitened: np.ndarray, error: float, total: float
    ) -> None:
        """Take in the last point, whose target was off by `error` and had the variance `total`."""
        raise NotImplementedError

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        """Rows of covariances with the support as columns, whose squares the data explain."""
        raise NotImplementedError


class Regression(CachedGP, gp.models.GPRegression):
    """Pyro's model factorises at every call; this extends the factor by a row for each point."""

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        covariance: Covariance,
        noise: float,
        multipliers: np.ndarray | float = 1.0,
    ) -> None:
        inputs, targets = map(torch.from_numpy, (X, y))
        gp.models.GPRegression.__init__(self, inputs, targets, None, inputs.new_tensor(noise))
        self._keep(X, y, covariance, noise, multipliers)
        self._factorise()

    def _factorise(self) -> None:
        noises = np.diag(self.noise_variance * self.multipliers)
        self._solve_for(cholesky(self._between(self.inputs, self.inputs) + noises, lower=True))
        self._show_to_pyro()

    def held_out(self) -> np.ndarray:
        precisions = np.square(self._whiten(np.eye(len(self.targets)))).sum(0)
        return np.column_stack([self.weights / precisions, precisions**-0.5])

    def squared_scores(self) -> np.ndarray:
        return np.asarray(self._whiten(self.targets[None])[:, 0] ** 2)

    def log_densities(self) -> np.ndarray:
        return np.asarray(-0.5 * self.squared_scores() - np.log(self._factor.diagonal()))

    def information_gain(self) -> float:
        noises = np.sqrt(self.noise_variance * self.multipliers)
        return float(np.log(self._factor.diagonal() / noises).sum())

    def _show_to_pyro(self) -> None:
        super()._show_to_pyro()
        # Pyro adds the jitter to the data's diagonal, so it can carry uneven noise.
        uneven = self.noise_variance * (self.multipliers - 1)
        self.jitter: Any = torch.from_numpy(uneven) if uneven.any() else 0.0

    def _absorb(
        self, x: np.ndarray, cross: np.ndarray, whitened: np.ndarray, error: float, total: float
    ) -> None:
        factor = np.zeros((len(self.inputs), len(self.inputs)), order="F")
        factor[:-1, :-1], factor[-1, :-1], factor[-1, -1] = self._factor, whitened, np.sqrt(total)
        self._solve_for(factor)

    def _solve_for(self, factor: np.ndarray) -> None:
        self.support, self._factor = self.inputs, np.asfortranarray(factor)
        whitened = self._whiten(self.targets[None])
        self.weights = dtrtrs(self._factor, whitened, lower=1, trans=1)[0][:, 0]

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(dtrtrs(self._factor, rows.T, lower=1)[0])


def _averaged(rows: np.ndarray, size: int) -> np.ndarray:
    """Each `size` consecutive rows as their mean."""
    return rows if size == 1 else np.full(size, 1 / size) @ rows.reshape(-1, size, rows.shape[1])
