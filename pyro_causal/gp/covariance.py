"""A `pyro.contrib.gp` kernel as a function of NumPy arrays.

Any kernel works, through its own `forward` and autograd. A search calls it a dozen times a trial
on small arrays, where Pyro's overhead outweighs the sums, so the usual ones have closed forms.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from pyro.contrib import gp
from scipy.spatial.distance import cdist
from torch.nn.utils import vector_to_parameters

from pyro_causal.gp.kernels import Curved, Trended

# Maps the slope of a loss in the covariance matrix to its slope in the parameters.
Pullback = Callable[[np.ndarray], np.ndarray]
# The correlation at squared scaled distances and, on request, how fast it falls with them.
_Shape = tuple[np.ndarray, np.ndarray | float]
Profile = Callable[[np.ndarray, bool], _Shape]

# The prior variance of an unknown constant mean. Without it the mean would be that of the
# trials, which crowd round the optimum, and everything unexplored would look as good.
LEVEL_VARIANCE = 4.0
# A kernel's parameters have normal priors on the log scale, centred on the values that it was
# made with. The targets have unit variance.
_WIDTHS = {"lengthscale": 1.0, "variance": 1.25}
_OTHER_WIDTH = 0.75
# Beside a quadratic, a few noisy trials would soon rule out an input. And the quadratic can be
# far larger than the targets' spread, once the trials crowd round its top.
_BESIDE_A_TREND, _OF_A_TREND = 0.65, 1.5
# A mechanism's priors. Its variances may fall a long way, so they are wide but steep near the top.
_OF_A_LENGTH, _OF_A_PART, _STEEPNESS, _TAILS = 1.0, 4.0, 4.0, 0.3
_LEVEL_OF_A_PLANE = 100.0
# The width of a prior whose parameter is not to be learned.
FIXED = 1e-3


class Covariance:
    """A kernel, plus a constant mean with the prior variance `level`.

    Attributes:
        names: Those of the kernel's free parameters, unconstrained and flattened.
        initial, widths: The centres and scales of their priors.
    """

    level = LEVEL_VARIANCE

    def __init__(self, make_kernel: Callable[[], gp.kernels.Kernel]) -> None:
        self._make_kernel, self.kernel = make_kernel, make_kernel().double()
        self.kernel.set_mode("guide")
        free = {name: part for name, part in self.kernel.named_parameters() if part.requires_grad}
        self._parameters = list(free.values())
        self.names = [
            name.rpartition(".")[2].removesuffix("_unconstrained")
            for name, part in free.items()
            for _ in range(part.numel())
        ]
        self.initial = np.array([v for part in self._parameters for v in part.flatten().tolist()])
        self.widths = np.array([_WIDTHS.get(name, _OTHER_WIDTH) for name in self.names])
        self._loaded = self.initial

    def to_pyro(self) -> gp.kernels.Kernel:
        """A new kernel with the parameters last loaded. Pyro lets no model adopt a used one."""
        twin = Covariance(self._make_kernel)
        twin.load(self._loaded)
        return gp.kernels.Sum(twin.kernel, self.level)

    def twin(self, parameters: np.ndarray) -> Self:
        """The same covariance with other parameters."""
        twin = type(self)(self._make_kernel) if type(self) is Covariance else copy.copy(self)
        twin.load(parameters)
        return twin

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, up to a constant, and its gradient."""
        distance = (parameters - self.initial) / self.widths
        return float(0.5 * distance @ distance), distance / self.widths

    def load(self, parameters: np.ndarray) -> None:
        self._loaded = parameters.copy()
        vector_to_parameters(torch.tensor(parameters), self._parameters)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.array(
            self.kernel.forward(torch.tensor(first), torch.tensor(second)).detach().numpy()
        )

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.kernel.forward(torch.tensor(points), diag=True).detach().numpy())

    def among(self, groups: np.ndarray) -> np.ndarray:
        """The mean covariance within each group of points, (groups, k, features)."""
        return np.array([self.between(points, points).mean() for points in groups])

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        with torch.enable_grad():
            matrix = self.kernel.forward(torch.tensor(points))

        def pullback(slope: np.ndarray) -> np.ndarray:
            if not self._parameters:
                return np.empty(0)
            parts = torch.autograd.grad(
                matrix, self._parameters, torch.from_numpy(slope), materialize_grads=True
            )
            return torch.cat([part.flatten() for part in parts]).numpy()

        return matrix.detach().numpy().copy(), pullback


class _ClosedForm(Covariance):
    """A stationary kernel with a variance and a length scale for each input."""

    def __init__(self, make_kernel: Callable[[], gp.kernels.Kernel]) -> None:
        super().__init__(make_kernel)
        self._profile = _PROFILES[type(self.kernel)]
        self.load(self.initial)

    def load(self, parameters: np.ndarray) -> None:
        self._loaded = parameters.copy()
        self._variance, self._lengthscales = np.exp(parameters[0]), np.exp(parameters[1:])

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(self._variance * self._profile(self._squares(first, second), False)[0])

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), self._variance)

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        shape, steepness = self._profile(self._squares(points, points), True)
        variance, scaled = self._variance, points / self._lengthscales

        def pullback(slope: np.ndarray) -> np.ndarray:
            pull = slope * steepness
            spread = pull.sum(1) @ scaled**2 - (scaled * (pull @ scaled)).sum(0)
            return np.asarray(variance * np.append(np.vdot(slope, shape), 4 * spread))

        return variance * shape, pullback

    def _squares(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(
            cdist(first / self._lengthscales, second / self._lengthscales, "sqeuclidean")
        )


class _ClosedTrended(Covariance):
    """`Trended`. Its last two parameters are the quadratic's variance and bias."""

    def __init__(self, make_kernel: Callable[[], gp.kernels.Kernel]) -> None:
        super().__init__(make_kernel)
        self._local: _ClosedForm = _ClosedForm(partial(_first_summand, make_kernel))
        self.widths[1:], self.widths[-2] = _BESIDE_A_TREND, _OF_A_TREND
        self.load(self.initial)

    def load(self, parameters: np.ndarray) -> None:
        self._loaded = parameters.copy()
        self._local = self._local.twin(parameters[:-2])
        self._variance, self._bias = np.exp(parameters[-2:])

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        roots = self._bias + _centred(first) @ _centred(second).T
        return np.asarray(self._local.between(first, second) + self._variance * roots * roots)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        roots = self._bias + np.square(_centred(points)).sum(1)
        return np.asarray(self._local.diagonal(points) + self._variance * roots**2)

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        local, local_pullback = self._local.with_pullback(points)
        roots = self._bias + _centred(points) @ _centred(points).T
        trend, bias_factor = self._variance * roots * roots, 2 * self._variance * self._bias

        def pullback(slope: np.ndarray) -> np.ndarray:
            own = np.vdot(slope, trend), bias_factor * np.vdot(slope, roots)
            return np.append(local_pullback(slope), own)

        return local + trend, pullback


class Tied(Covariance):
    """Another covariance, in which runs of inputs of these `widths` share a length scale.

    A few trials can show how much a factor matters, but not how much each of its levels does.
    """

    def __init__(self, inner: Covariance, widths: Sequence[int], centres: Sequence[float]) -> None:
        first, sizes = inner.names.index("lengthscale"), np.ones(len(inner.names), dtype=int)
        self._sizes = np.concatenate([sizes[:first], widths, sizes[first + sum(widths) :]])
        self._starts, self._inner = self._sizes.cumsum() - self._sizes, inner
        self.names = [inner.names[start] for start in self._starts]
        self.initial, self.widths = inner.initial[self._starts], inner.widths[self._starts]
        self.initial[first : first + len(centres)] = np.log(centres)
        self.load(self.initial)

    def to_pyro(self) -> gp.kernels.Kernel:
        return self._inner.to_pyro()

    def twin(self, parameters: np.ndarray) -> Self:
        twin = copy.copy(self)
        twin._inner = self._inner.twin(parameters.repeat(self._sizes))
        return twin

    def load(self, parameters: np.ndarray) -> None:
        self._inner.load(parameters.repeat(self._sizes))

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._inner.between(first, second)

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return self._inner.diagonal(points)

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        matrix, pullback = self._inner.with_pullback(points)
        return matrix, lambda slope: np.add.reduceat(pullback(slope), self._starts)


class CurvedCovariance(Covariance):
    """`Curved` in closed form, or only its plane if it `is_linear`.

    The variances' priors have heavy tails, so that a few exact points can rule a part out.
    """

    def __init__(self, input_dim: int, is_linear: bool = False) -> None:
        super().__init__(partial(Curved, input_dim, is_linear))
        self._is_variance = np.array([name == "variance" for name in self.names])
        self.widths = np.where(self._is_variance, _OF_A_PART, _OF_A_LENGTH)
        self.widths = np.full(len(self.names), FIXED) if is_linear else self.widths
        self.level = _LEVEL_OF_A_PLANE if is_linear else LEVEL_VARIANCE
        self.load(self.initial)

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        distance = (parameters - self.initial) / self.widths
        # Pseudo-Huber: normal near the centre, and exponential below it.
        tails = np.where(self._is_variance & (distance < 0), _TAILS, 1e3)
        root = np.sqrt(1 + (distance / tails) ** 2)
        steepness = np.where(self._is_variance, _STEEPNESS, 1.0)
        value = (steepness * tails**2 * (root - 1)).sum()
        return float(value), steepness * distance / root / self.widths

    def load(self, parameters: np.ndarray) -> None:
        self._loaded, values = parameters.copy(), np.exp(parameters)
        self.variance, self.lengthscales = values[0], values[1:-2]
        self.linear, self.quadratic = values[-2:]

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        matrix, products = self._local(first, second), first @ second.swapaxes(-1, -2)
        trend = self.quadratic * products
        trend += self.linear
        trend *= products
        matrix += trend
        return matrix

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        squares = np.einsum("ij,ij->i", points, points)
        return np.asarray(self.variance + squares * (self.linear + self.quadratic * squares))

    def among(self, groups: np.ndarray) -> np.ndarray:
        return np.asarray(self.between(groups, groups).mean((1, 2)))

    def with_pullback(self, points: np.ndarray) -> tuple[np.ndarray, Pullback]:
        local, products = self._local(points, points), points @ points.T
        plane, square = self.linear * products, self.quadratic * products * products
        scaled = points / self.lengthscales

        def pullback(slope: np.ndarray) -> np.ndarray:
            pull = slope * local
            totals = pull.sum(1)
            spread = 2 * (totals @ scaled**2 - (scaled * (pull @ scaled)).sum(0))
            return np.array([totals.sum(), *spread, np.vdot(slope, plane), np.vdot(slope, square)])

        return local + plane + square, pullback

    def _local(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The RBF part. One product gives its exponents, since the forward pass lives here."""
        left, right = (np.ones((*p.shape[:-1], p.shape[-1] + 2)) for p in (first, second))
        left[..., 2:], right[..., 2:] = first / self.lengthscales, second / self.lengthscales
        left[..., 0] = -0.5 * np.einsum("...i,...i->...", left[..., 2:], left[..., 2:])
        right[..., 1] = self._loaded[0] - 0.5 * np.square(right[..., 2:]).sum(-1)
        exponents = left @ right.swapaxes(-1, -2)
        # Subnormal numbers are very slow, and far from the data rounding can pass the ceiling.
        return np.exp(exponents.clip(-200.0, self._loaded[0], out=exponents), out=exponents)


def _first_summand(make_kernel: Callable[[], gp.kernels.Kernel]) -> gp.kernels.Kernel:
    return cast(gp.kernels.Kernel, make_kernel().kern0)


def _centred(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum(points - 0.5, -1), 1) * (2 / points.shape[1] ** 0.5))


def rbf(squares: Any, with_steepness: bool) -> _Shape:
    shape = _exp(-0.5 * squares)
    return shape, 0.5 * shape if with_steepness else 0.0


def matern52(squares: Any, with_steepness: bool) -> _Shape:
    # A root has no gradient at zero.
    root = (5 * squares + 1e-30).sqrt() if torch.is_tensor(squares) else np.sqrt(5 * squares)
    decay = _exp(-root)
    steepness = 5 / 6 * (1 + root) * decay if with_steepness else 0.0
    return (1 + root + 5 / 3 * squares) * decay, steepness


def _exp(values: Any) -> Any:
    return values.exp() if torch.is_tensor(values) else np.exp(values)


_PROFILES: dict[type, Profile] = {
    gp.kernels.RBF: rbf,
    gp.kernels.Matern52: matern52,
}


def covariance_of(make_kernel: Callable[[], gp.kernels.Kernel], input_dim: int) -> Covariance:
    general = Covariance(make_kernel)
    kernel = general.kernel
    if type(kernel) is Trended:
        return _ClosedTrended(make_kernel)
    has_closed_form = (
        type(kernel) in _PROFILES
        and general.names == ["variance", *["lengthscale"] * input_dim]
        and list(kernel.active_dims) == list(range(input_dim))
        # A constraint other than positivity would give the parameters another meaning.
        and np.allclose(
            np.exp(general.initial),
            [kernel.variance.item(), *kernel.lengthscale.flatten().tolist()],
        )
    )
    return _ClosedForm(make_kernel) if has_closed_form else general
