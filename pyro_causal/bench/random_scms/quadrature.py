"""Averaging a random system's reward over all that was neither seen nor set."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_causal.bench.random_scms.system import SIGNAL, Codes, Levels, System, origin_of

_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.legendre.leggauss(12))


def expected_reward(system: System, known: Codes) -> tuple[Tensor, Tensor]:
    """The chance of each level of the signal, and the mean reward given that level.

    `known` holds the codes of all contexts and of the actions that are set, as tensors that
    broadcast. Both results add a last dimension for the signal, of size 1 if there is none.
    """
    grid = _Grid(system, known)
    one = torch.ones((), dtype=torch.float64)
    chances = grid.average(one, ())
    total = sum((grid.average(term(grid.codes), term.inputs) for term in system.terms), 0 * one)
    shape = (*torch.broadcast_shapes(*(code.shape for code in known.values())), chances.shape[-1])
    return chances.expand(shape), (total / chances).expand(shape)


class _Grid:
    """Each random variable has a dimension of its own, after those of the known codes."""

    def __init__(self, system: System, known: Codes) -> None:
        natural = {name: m for name, m in system.mechanisms.items() if name not in known}
        others = [name for name in (*system.hidden, *natural) if name != SIGNAL]
        self._dimensions = [SIGNAL, *others]
        self._leading = max((code.dim() for code in known.values()), default=0)
        self._parents = {name: mechanism.inputs for name, mechanism in natural.items()}
        self._chances: dict[str, Tensor] = {}
        self.codes = {
            name: code[(..., *[None] * (1 + len(others)))] for name, code in known.items()
        }
        self.codes |= {origin_of(name): self.codes[name] for name in system.contexts}
        for name in system.hidden:
            self.codes[name] = self._along(name, _NODES)
            self._chances[name] = self._along(name, _WEIGHTS / 2)
        for name, mechanism in natural.items():
            if isinstance(levels := mechanism.coding, Levels):
                chances = mechanism.chances(self.codes, levels)
                own = self._dimensions.index(name) - len(self._dimensions) - 1
                self._chances[name] = chances.transpose(-1, own).squeeze(-1)
                self.codes[name] = self._along(name, levels.codes)
            else:
                self.codes[name] = mechanism.pull(self.codes)

    def average(self, values: Tensor, inputs: Iterable[str]) -> Tensor:
        """The mean of `values`, a function of `inputs`, times each level's indicator."""
        relevant = self._ancestors([*inputs, SIGNAL])
        factors = [values, *(chance for name, chance in self._chances.items() if name in relevant)]
        axes = range(self._leading + len(self._dimensions))
        operands: list[Any] = []
        for factor in factors:
            operands += [factor[(None,) * (len(axes) - factor.dim())].numpy(), list(axes)]
        kept = list(axes[: self._leading + 1])
        return torch.tensor(np.einsum(*operands, kept, optimize="greedy"))

    def _ancestors(self, names: Iterable[str]) -> set[str]:
        return {a for name in names for a in (name, *self._ancestors(self._parents.get(name, ())))}

    def _along(self, name: str, values: Tensor) -> Tensor:
        return values.reshape([-1 if other == name else 1 for other in self._dimensions])
