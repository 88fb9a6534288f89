"""The features from which a mechanism's Gaussian process is built.

All are bounded, so that far from the data a mechanism falls back on its straight line. A block of
evenly spaced bumps with independent normal weights has about an RBF kernel.
"""

from collections.abc import Mapping
from itertools import combinations, combinations_with_replacement, islice

import numpy as np
import torch
from torch import Tensor

from pyro_causal.data.estimation.term import Term
from pyro_causal.mechanisms.coding import Coding

# Coded values, each of the shape (..., width).
Coded = Mapping[str, Tensor]

_BUMP_COUNTS = (6, 12, 24)
_MOST_CURVED_INPUTS, _MOST_PAIRS = 12, 28
_PATCHES_AN_AXIS, _MOST_PATCHED_INPUTS = 5, 4


def candidates(inputs: Mapping[str, Coding]) -> list[Term]:
    """The departures from a plane that the data may call for."""
    curved = [name for name, coding in inputs.items() if coding.is_curved][:_MOST_CURVED_INPUTS]
    pairs = combinations_with_replacement(inputs, 2)
    products = ((a, b) for a, b in pairs if a != b or a in curved)
    found = [bumps(name, inputs[name], count) for name in curved for count in _BUMP_COUNTS]
    found += [
        _levelling(a, inputs[a]) * _levelling(b, inputs[b])
        for a, b in islice(products, _MOST_PAIRS)
        if inputs[a].width * inputs[b].width <= _BUMP_COUNTS[-1]
    ]
    if len(curved) <= _MOST_PATCHED_INPUTS:
        patches = [bumps(name, inputs[name], _PATCHES_AN_AXIS) for name in curved]
        found += [first * second for first, second in combinations(patches, 2)]
    return found


def bumps(name: str, coding: Coding, count: int) -> Term:
    """Scaled so that the features' squares sum to about 1 within the span."""
    low, high = coding.span
    gap = (high - low) / (count - 2)
    centres = torch.tensor(np.linspace(low - gap / 2, high + gap / 2, count) / gap)

    def of(at: Coded) -> Tensor:
        # The cap keeps clear of subnormal numbers, which are very slow.
        return (-0.5 * (at[name] / gap - centres).square().clamp(max=100) - 0.286).exp()

    return Term(count, of)


def _levelling(name: str, coding: Coding) -> Term:
    """The value itself, levelling off well outside the span, so that products cannot explode."""
    if coding.labels:
        return Term(coding.width, lambda at: at[name])
    limit = 3 * max(1.0, *map(abs, coding.span))
    return Term(1, lambda at: limit * (at[name] / limit).tanh())
