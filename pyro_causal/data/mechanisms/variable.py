"""A column as mechanisms see it: its support, its units and its coordinates as an input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pyro_causal.data.mechanisms.levels import nearest
from pyro_causal.data.table import Column

_MOST_LEVELS = 12
# With fewer rows than this for each value, repeats may be mere rounding.
_ROWS_A_LEVEL = 3
# Single precision keeps three digits of a spread that is this many times smaller than its values.
_WIDEST_SINGLE_RATIO = 1e4
# Squares of these, as in a normal density, still fit single precision.
_SINGLE_RANGE = (1e-15, 1e15)


@dataclass(frozen=True, eq=False)
class Variable:
    """One observed variable. `levels` holds its sorted values if it is categorical."""

    column: Column
    levels: torch.Tensor | None
    centre: float
    scale: float

    @classmethod
    def of(cls, column: Column, categorical: bool = False) -> "Variable":
        levels = np.unique(column.values)
        few = len(levels) <= max(2, min(_MOST_LEVELS, len(column.values) // _ROWS_A_LEVEL))
        discrete = categorical or few or column.labels is not None
        # In units of the largest value, so that no square overflows or vanishes.
        size = float(np.abs(levels).max()) or 1.0
        shrunk = column.values / size
        scale = float(shrunk.std()) * size if len(levels) > 1 else size
        centre = float(shrunk.mean()) * size
        return cls(column, torch.from_numpy(levels) if discrete else None, centre, scale)

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def is_constant(self) -> bool:
        return self.levels is not None and len(self.levels) == 1

    @property
    def is_ordered(self) -> bool:
        """Whether it can enter as one number. Two categories can, whatever they are called."""
        return self.column.labels is None or len(self.column.labels) <= 2

    @property
    def width(self) -> int:
        """The number of its coordinates."""
        return 1 if self.is_ordered else len(self.column.labels or ())

    def coordinates(self, value: torch.Tensor) -> torch.Tensor:
        """`value` standardised, or as indicators if it is unordered: (...) to (..., width)."""
        if self.is_ordered:
            return ((value.double() - self.centre) / self.scale).unsqueeze(-1)
        return (self.position(value).unsqueeze(-1) == torch.arange(self.width)).double()

    def position(self, value: torch.Tensor) -> torch.Tensor:
        """The position of the level that is nearest to `value`."""
        assert self.levels is not None
        return nearest(self.levels, value)

    def dtype(self, resolution: float) -> torch.dtype:
        """The default dtype, unless it would blur differences of the size `resolution`."""
        size = abs(self.centre)
        fits = _SINGLE_RANGE[0] < resolution and max(size, self.scale) < _SINGLE_RANGE[1]
        if fits and size < _WIDEST_SINGLE_RATIO * resolution:
            return torch.get_default_dtype()
        return torch.float64


def coordinates(inputs: Sequence[Variable], values: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """The coordinates of all `inputs` side by side, with the shape (..., total width)."""
    if not inputs:
        return torch.zeros(0, dtype=torch.float64)
    aligned = torch.broadcast_tensors(*(values[each.name] for each in inputs))
    return torch.cat([each.coordinates(v) for each, v in zip(inputs, aligned, strict=True)], -1)


def observed_values(variables: Sequence[Variable]) -> dict[str, torch.Tensor]:
    return {each.name: torch.from_numpy(each.column.values) for each in variables}


def observed_coordinates(inputs: Sequence[Variable], rows: int) -> torch.Tensor:
    """The coordinates of the data, with the shape (rows, total width)."""
    return coordinates(inputs, observed_values(inputs)).expand(rows, -1)
