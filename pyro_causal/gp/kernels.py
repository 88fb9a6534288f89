"""The built-in kernels, and input warping for any kernel."""

import math
from typing import Protocol, cast

import torch
from pyro.contrib import gp
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

_EDGE = 1e-9


class KernelFactory(Protocol):
    """Makes a new kernel, such as `pyro.contrib.gp.kernels.RBF`, for inputs in about [0, 1]."""

    def __call__(self, input_dim: int, /) -> gp.kernels.Kernel: ...


def default_kernel(input_dim: int) -> gp.kernels.Kernel:
    lengthscale = torch.full((input_dim,), usual_lengthscale(input_dim), dtype=torch.float64)
    return gp.kernels.Matern52(input_dim, lengthscale=lengthscale)


def product_kernel(input_dim: int) -> gp.kernels.Kernel:
    """For factors: a change in each multiplies the correlation by a number of its own."""
    return gp.kernels.RBF(input_dim, lengthscale=torch.ones(input_dim, dtype=torch.float64))


def usual_lengthscale(variables: int) -> float:
    """Distances in the unit cube grow as the root of its dimension, so this does too."""
    return 0.3 * math.sqrt(variables)


class Quadratic(gp.kernels.Polynomial):
    """A random quadratic about the middle of the unit cube. It levels off well outside it."""

    def __init__(self, input_dim: int) -> None:
        variance, bias = torch.tensor([4.0, 0.125], dtype=torch.float64)
        super().__init__(input_dim, variance.clone(), bias.clone(), degree=2)

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        X, Z = (
            2 * (x - 0.5).clamp(-1, 1) / self.input_dim**0.5 for x in (X, X if Z is None else Z)
        )
        return cast(Tensor, super().forward(X, Z, diag))


class Trended(gp.kernels.Sum):
    """The default kernel on top of a quadratic.

    Near its best a smooth reward is about quadratic, and its best action about linear in the
    context. Where that holds widely, every trial informs every context.
    """

    def __init__(self, input_dim: int) -> None:
        super().__init__(default_kernel(input_dim), Quadratic(input_dim))


class Square(gp.kernels.DotProduct):
    """A random quadratic form."""

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        return cast(Tensor, self.variance * self._dot_product(X, Z, diag) ** 2)


class Curved(gp.kernels.Sum):
    """A mechanism's kernel, for standardised inputs: an RBF, a plane and a quadratic."""

    def __init__(self, input_dim: int, is_linear: bool = False) -> None:
        parts = [1e-30, 25.0, 1e-30] if is_linear else [1.0, 0.3 / input_dim, 0.1 / input_dim**2]
        local, plane, square = (torch.tensor(part, dtype=torch.float64) for part in parts)
        lengthscale = torch.full((input_dim,), 1.6 * math.sqrt(input_dim), dtype=torch.float64)
        smooth = gp.kernels.RBF(input_dim, local, lengthscale)
        super().__init__(
            gp.kernels.Sum(smooth, gp.kernels.Linear(input_dim, plane)), Square(input_dim, square)
        )


class KumaraswamyWarping(gp.kernels.Transforming):
    """Applies a learned monotone map, 1 - (1 - x^a)^b, to each input within (0, 1).

    This lets one stationary kernel fit a function that varies faster in some places.
    """

    def __init__(self, kern: gp.kernels.Kernel) -> None:
        super().__init__(kern)
        self.a = PyroParam(torch.ones(kern.input_dim, dtype=torch.float64), constraints.positive)
        self.b = PyroParam(torch.ones(kern.input_dim, dtype=torch.float64), constraints.positive)

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        return self.kern(self._warp(X), None if Z is None else self._warp(Z), diag=diag)

    def _warp(self, inputs: Tensor) -> Tensor:
        a, b = cast(Tensor, self.a), cast(Tensor, self.b)
        power = inputs.clamp(_EDGE, 1 - _EDGE).pow(a).clamp(max=1 - _EDGE)
        return torch.where((inputs > 0) & (inputs < 1), 1 - (1 - power).pow(b), inputs)
