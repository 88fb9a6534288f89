"""A weighted mean and its error, from batches that are not kept."""

import math

import torch
from torch import Tensor


class Average:
    def __init__(self) -> None:
        # The sums of w, w y, w², w² y and w² y².
        self._sums = torch.zeros(5, dtype=torch.float64)
        self._origin: float | None = None
        self._log_scale = -math.inf

    def add(self, values: Tensor, log_weights: Tensor | None) -> None:
        values = values.reshape(-1).double()
        if log_weights is not None and log_weights.min() == -math.inf:
            possible = log_weights > -math.inf
            values, log_weights = values[possible], log_weights[possible]
        if not len(values):
            return
        # Sums are taken about a typical value, so that a large offset costs no precision.
        if self._origin is None:
            self._origin = float(values[0 if log_weights is None else log_weights.argmax()])
        y = values - self._origin
        if log_weights is None:
            count, total = len(y), float(y.sum())
            self._sums += y.new_tensor([count, total, count, total, float(y @ y)])
            return
        w = self._weights(log_weights)
        wy = w * y
        self._sums += torch.stack([w.sum(), wy.sum(), w @ w, w @ wy, wy @ wy])

    @property
    def is_empty(self) -> bool:
        return self._origin is None

    @property
    def ess(self) -> float:
        return float(self._sums[0] ** 2 / self._sums[2])

    @property
    def mean(self) -> float:
        return (self._origin or 0.0) + float(self._sums[1] / self._sums[0])

    @property
    def variance(self) -> float:
        """The Monte Carlo variance of the mean, if the units are independent."""
        if self.ess < 1.5:
            return math.inf
        w, wy, ww, wwy, wwyy = self._sums.tolist()
        return float(max(0.0, (wwyy - 2 * (wy / w) * wwy + (wy / w) ** 2 * ww) / (w**2 - ww)))

    def _weights(self, log_weights: Tensor) -> Tensor:
        highest = max(self._log_scale, float(log_weights.max()))
        shrink = math.exp(self._log_scale - highest)
        self._sums *= self._sums.new_tensor([shrink] * 2 + [shrink**2] * 3)
        self._log_scale = highest
        return (log_weights - highest).exp()


def resampled(log_weights: Tensor, count: int, rng: torch.Generator | None = None) -> Tensor:
    """The positions of a systematic sample, shuffled so that copies are not neighbours."""
    order, offset = (
        torch.randperm(count, generator=rng),
        torch.rand((), generator=rng, dtype=torch.float64),
    )
    ends = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(ends, (order + offset) / count).clamp(max=len(ends) - 1)
