"""The part from which regressions on features are put together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Term:
    """A block of features: `of` maps variables' values to the shape (..., width)."""

    width: int
    of: Callable[[Mapping[str, Tensor]], Tensor]

    def __mul__(self, other: "Term") -> "Term":
        return Term(
            self.width * other.width,
            lambda at: (self.of(at)[..., :, None] * other.of(at)[..., None, :]).flatten(-2),
        )
