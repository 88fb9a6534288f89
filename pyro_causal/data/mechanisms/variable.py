"""A column as mechanisms see it: its support, and its encoding as a function of tensors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pyro_causal.data.mechanisms.levels import nearest
from pyro_causal.data.table import Column
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.scm.messages import Values

# With fewer rows than this for each value, repeats may be mere rounding.
_MOST_LEVELS, _ROWS_A_LEVEL = 12, 3
# Single precision keeps three digits of a spread that is this many times smaller than its values.
_WIDEST_SINGLE_RATIO = 1e4
# Squares of these, as in a normal density, still fit single precision.
_SINGLE_RANGE = (1e-15, 1e15)


@dataclass(frozen=True, eq=False)
class Variable:
    """One observed variable. `levels` holds its sorted values if it is categorical.

    Labels that are too many for an indicator each have a row of `codes` as their coordinates.
    """

    column: Column
    encoder: Encoder
    levels: torch.Tensor | None
    codes: torch.Tensor | None = None

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def moments(self) -> tuple[float, float]:
        """The centre and the spread by which it is standardised."""
        return float(self.encoder.centre[0]), float(self.encoder.spread[0])

    @property
    def width(self) -> int:
        return self.encoder.width if self.codes is None else self.codes.shape[1]

    def coordinates(self, value: torch.Tensor) -> torch.Tensor:
        """As `Encoder.encode`, with gradients: (...) to (..., width)."""
        if self.codes is not None:
            return self.codes[self.position(value)]
        value = self.position(value) if self.column.is_nominal else value
        if self.encoder.labels:
            return (value.double().round().unsqueeze(-1) == torch.arange(self.encoder.width)) * 1.0
        (centre, spread), value = self.moments, value.double().unsqueeze(-1)
        return ((value.clamp(min=1e-300).log() if self.encoder.is_log else value) - centre) / spread

    def decode(self, coordinates: np.ndarray) -> np.ndarray:
        """The values, (rows,), that have these `coordinates`, (rows, width), or else NaN."""
        if self.encoder.labels:
            return np.where(coordinates.sum(1) == 1, coordinates.argmax(1), np.nan)
        return self.encoder.decode(coordinates)[:, 0]

    def position(self, value: torch.Tensor) -> torch.Tensor:
        """The position of the level that is nearest to `value`."""
        assert self.levels is not None
        return nearest(self.levels, value)

    def dtype(self, resolution: float) -> torch.dtype:
        """The default dtype, unless it would blur differences of the size `resolution`."""
        size, spread = map(abs, self.moments)
        fits = _SINGLE_RANGE[0] < resolution and max(size, spread) < _SINGLE_RANGE[1]
        fits = fits and size < _WIDEST_SINGLE_RATIO * resolution
        return torch.get_default_dtype() if fits else torch.float64


def has_few_values(values: np.ndarray) -> bool:
    return len(np.unique(values)) <= max(2, min(_MOST_LEVELS, len(values) // _ROWS_A_LEVEL))


def coordinates(inputs: Sequence[Variable], values: Values) -> torch.Tensor:
    """Those of all `inputs` side by side, (..., width). A mechanism without inputs reads a zero."""
    aligned = torch.broadcast_tensors(*(values[each.name] for each in inputs))
    parts = [each.coordinates(value) for each, value in zip(inputs, aligned, strict=True)]
    return torch.cat(parts or [torch.zeros(1)], -1).double()


def by_input(inputs: Sequence[Variable], table: torch.Tensor) -> dict[Variable, torch.Tensor]:
    """Each input's part of a `table` that has a column for each coordinate."""
    widths = [each.width for each in inputs]
    return dict(zip(inputs, table.split(widths or 1, dim=1), strict=False))
