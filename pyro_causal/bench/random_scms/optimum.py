"""The best that a set of actions can earn in a random system, by backward induction on grids."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from pyro_causal.bench.random_scms.quadrature import expected_reward
from pyro_causal.bench.random_scms.system import SIGNAL, Coding, Levels, System

# Means are smooth in a real action, so a spline carries them from a few levels to many.
_LEVELS, _FINE_LEVELS = 17, 65
# By the number of real contexts.
_CONTEXT_NODES = {1: 41, 2: 19}


@dataclass(frozen=True)
class Axis:
    """The codes at which a function of one variable is tabulated."""

    nodes: Tensor
    is_real: bool

    @classmethod
    def of(cls, coding: Coding, count: int) -> "Axis":
        if isinstance(coding, Levels):
            return cls(coding.codes, False)
        return cls(torch.linspace(-1, 1, count, dtype=torch.float64), True)

    def blend(self, codes: Tensor) -> Tensor:
        """A row for each of `codes`: the weights of the nodes that give the function there."""
        if not self.is_real:
            return (codes[:, None] == self.nodes).double()
        return torch.from_numpy(self._splines()(codes.numpy()))

    @property
    def weights(self) -> Tensor:
        """Those of the nodes in a uniform average."""
        if not self.is_real:
            return torch.full_like(self.nodes, 1 / len(self.nodes))
        return torch.from_numpy(self._splines().integrate(-1, 1) / 2)

    def _splines(self) -> CubicSpline:
        return CubicSpline(self.nodes.numpy(), np.eye(len(self.nodes)))


def context_axes(system: System) -> dict[str, Axis]:
    reals = sum(not isinstance(coding, Levels) for coding in system.contexts.values())
    return {
        n: Axis.of(coding, _CONTEXT_NODES.get(reals, 0)) for n, coding in system.contexts.items()
    }


def over_contexts(table: Tensor, axes: Mapping[str, Axis]) -> float:
    """The average of a table that has a dimension for each context."""
    for axis in axes.values():
        table = torch.tensordot(axis.weights, table, 1)
    return float(table)


def best_rewards(system: System, actions: Collection[str]) -> Tensor:
    """At each node of the contexts, the most that setting just `actions` earns."""
    settings = {n: Axis.of(system.coding(n), _LEVELS) for n in system.actions if n in actions}
    axes = context_axes(system) | settings
    known = {
        name: axis.nodes.reshape([-1 if other == name else 1 for other in axes])
        for name, axis in axes.items()
    }
    chances, rewards = expected_reward(system, known)
    # The first action comes before the signal, and the others after it.
    early = [name for name in settings if SIGNAL in system.mechanisms and name == "X1"]
    fine = torch.linspace(-1, 1, _FINE_LEVELS, dtype=torch.float64)

    def refined(table: Tensor, name: str) -> Tensor:
        position, axis = list(axes).index(name), axes[name]
        if not axis.is_real:
            return table
        return (table.movedim(position, -1) @ axis.blend(fine).T).movedim(-1, position)

    # All are refined before any maximum is taken, which leaves corners that a spline would miss.
    for name in settings:
        rewards = refined(rewards, name)
    for name in settings:
        position = list(axes).index(name)
        if name in early:
            chances = refined(chances, name)
        else:
            rewards, chances = rewards.amax(position, True), chances.narrow(position, 0, 1)
    shape = [len(axis.nodes) for axis in axes.values()][: len(system.contexts)]
    return (chances * rewards).sum(-1).reshape(*shape, -1).amax(-1)
