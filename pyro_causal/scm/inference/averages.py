"""A weighted mean and its error, from batches that are not kept."""

import math

import torch
from torch import Tensor


class Average:
    """Sums are kept apart for each of `groups` posterior draws, whose spread is uncertainty too."""

    def __init__(self, groups: int = 1) -> None:
        # For each group, the sums of w, w y, w², w² y and w² y².
        self._sums = torch.zeros(5, groups, dtype=torch.float64)
        self._origin: float | None = None
        self._log_scale = -math.inf

    def add(self, values: Tensor, log_weights: Tensor | None, groups: Tensor | None) -> None:
        values = values.reshape(-1).double()
        if log_weights is not None and log_weights.min() == -math.inf:
            possible = log_weights > -math.inf
            values, log_weights = values[possible], log_weights[possible]
            groups = None if groups is None else groups[possible]
        if not len(values):
            return
        # Sums are taken about a typical value, so that a large offset costs no precision.
        if self._origin is None:
            self._origin = float(values[0 if log_weights is None else log_weights.argmax()])
        y = values - self._origin
        if log_weights is None and groups is None:
            count, total = len(y), float(y.sum())
            self._sums[:, 0] += self._sums.new_tensor([count, total, count, total, float(y @ y)])
            return
        w = torch.ones_like(y) if log_weights is None else self._weights(log_weights)
        wy = w * y
        if groups is None:
            self._sums[:, 0] += torch.stack([w.sum(), wy.sum(), w @ w, w @ wy, wy @ wy])
        else:
            self._sums.index_add_(1, groups, torch.stack([w, wy, w * w, w * wy, wy * wy]))

    @property
    def is_empty(self) -> bool:
        return self._origin is None

    @property
    def ess(self) -> float:
        sums = self._sums.sum(1)
        return float(sums[0] ** 2 / sums[2])

    @property
    def mean(self) -> float:
        sums = self._sums.sum(1)
        return (self._origin or 0.0) + float(sums[1] / sums[0])

    @property
    def sampling_variance(self) -> float:
        """The Monte Carlo variance of the mean, if the units are independent."""
        if self.ess < 1.5:
            return math.inf
        return float(_variance_of_mean(self._sums.sum(1)))

    @property
    def posterior_variance(self) -> float:
        """The variance of the mean between posterior draws, less what chance alone would give."""
        sums = self._sums[:, self._sums[0] ** 2 > 1.5 * self._sums[2]]
        if sums.shape[1] < 2:
            return 0.0
        shares, means = sums[0] / sums[0].sum(), sums[1] / sums[0]
        between = shares @ (means - shares @ means) ** 2 / (1 - shares @ shares)
        # The draws are a sample of the posterior, which adds a little more.
        return max(
            0.0, float(between - shares @ _variance_of_mean(sums)) * (1 + float(shares @ shares))
        )

    def _weights(self, log_weights: Tensor) -> Tensor:
        highest = max(self._log_scale, float(log_weights.max()))
        shrink = math.exp(self._log_scale - highest)
        self._sums *= self._sums.new_tensor([shrink] * 2 + [shrink**2] * 3)[:, None]
        self._log_scale = highest
        return (log_weights - highest).exp()


def _variance_of_mean(sums: Tensor) -> Tensor:
    w, wy, ww, wwy, wwyy = sums
    mean = wy / w
    return ((wwyy - 2 * mean * wwy + mean**2 * ww) / (w**2 - ww)).clamp(min=0)
