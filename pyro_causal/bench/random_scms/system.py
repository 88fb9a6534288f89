"""The parts of a random SCM, and its Pyro model.

Equations work on codes: each variable's value as a number in [-1, 1].
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_causal.problem.domains import Categorical, Domain, Integer, Real
from pyro_causal.problem.problem import Problem
from pyro_causal.scm.model import SCM

Codes: TypeAlias = Mapping[str, Tensor]

TARGET, SIGNAL = "Y", "M"
_LOADING, _SHARPNESS = 1.5, 3.0


@dataclass(frozen=True)
class Continuum:
    """The codes of a real variable."""

    domain: Real

    def code(self, value: Tensor) -> Tensor:
        low, high = self._ends
        return 2 * ((value.log() if self.domain.log else value) - low) / (high - low) - 1

    def value(self, code: Tensor) -> Tensor:
        low, high = self._ends
        value = low + (code + 1) / 2 * (high - low)
        return value.exp() if self.domain.log else value

    def read(self, values: Sequence[Any]) -> Tensor:
        """The codes of values as a study holds them."""
        return self.code(torch.tensor(values, dtype=torch.float64))

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = self.domain.low, self.domain.high
        return (math.log(low), math.log(high)) if self.domain.log else (low, high)


@dataclass(frozen=True)
class Levels:
    """The codes of a discrete variable. The model holds a level's position."""

    domain: Integer | Categorical
    codes: Tensor

    def code(self, value: Tensor) -> Tensor:
        return self.codes[value]

    def read(self, values: Sequence[Any]) -> Tensor:
        """An action's level may be text; a context's is always its position."""
        choices = self.domain.choices if isinstance(self.domain, Categorical) else ()
        values = [choices.index(value) if isinstance(value, str) else value for value in values]
        return self.codes[torch.tensor(values).long()]


Coding: TypeAlias = Continuum | Levels


@dataclass(frozen=True)
class Wave:
    """A smooth random function. `frequencies` has a row for each input."""

    inputs: tuple[str, ...]
    frequencies: Tensor
    phases: Tensor
    weights: Tensor

    def __call__(self, codes: Codes) -> Tensor:
        angles = self.phases
        for name, frequencies in zip(self.inputs, self.frequencies, strict=True):
            angles = angles + codes[name][..., None] * frequencies
        return (angles.cos() * self.weights).sum(-1)


@dataclass(frozen=True)
class Gain:
    """Pays for an action that follows its hidden cause, which only leaving it alone can do."""

    inputs: tuple[str, str]
    size: float

    def __call__(self, codes: Codes) -> Tensor:
        hidden, action = self.inputs
        return self.size * codes[hidden] * codes[action]


@dataclass(frozen=True)
class Mechanism:
    """What an action or the signal does when left alone. `hidden` is uniform on [-1, 1]."""

    coding: Coding
    wave: Wave
    hidden: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*self.wave.inputs, self.hidden)

    def pull(self, codes: Codes) -> Tensor:
        """The code of a real variable, and the one near which a discrete variable falls."""
        return (self.wave(codes) + _LOADING * codes[self.hidden]).tanh()

    def chances(self, codes: Codes, levels: Levels) -> Tensor:
        """The probability of each level, along a new last dimension."""
        return (-_SHARPNESS * (self.pull(codes)[..., None] - levels.codes) ** 2).softmax(-1)


def origin_of(context: str) -> str:
    """The hidden variable that a context reveals. What reads it is confounded with the context."""
    return f"V{context}"


@dataclass(frozen=True)
class System:
    """Contexts come first, then `mechanisms` in order, and the target is a sum of `terms`.

    The signal, if there is one, follows from the first action, and the other actions may see it.
    """

    contexts: Mapping[str, Coding]
    mechanisms: Mapping[str, Mechanism]
    terms: Sequence[Wave | Gain]
    noise: float
    sign: int

    @property
    def actions(self) -> dict[str, Domain]:
        return {name: m.coding.domain for name, m in self.mechanisms.items() if name != SIGNAL}

    @property
    def hidden(self) -> list[str]:
        return list(dict.fromkeys(mechanism.hidden for mechanism in self.mechanisms.values()))

    def coding(self, name: str) -> Coding:
        return self.contexts[name] if name in self.contexts else self.mechanisms[name].coding

    def problem(self) -> Problem:
        scm = SCM(self.model, [*map(origin_of, self.contexts), *self.hidden])
        visible = [*self.contexts, *self.mechanisms.keys() & {SIGNAL}]
        direction = "maximize" if self.sign > 0 else "minimize"
        return Problem(scm, TARGET, self.actions, direction, visible)

    def model(self) -> Tensor:
        one = torch.ones((), dtype=torch.float64)
        codes = {}
        for name, coding in self.contexts.items():
            origin = origin_of(name)
            if isinstance(coding, Levels):
                value = pyro.sample(origin, dist.Categorical(torch.ones_like(coding.codes)))
                codes[origin] = coding.code(value)
            else:
                codes[origin] = pyro.sample(origin, dist.Uniform(-one, one))
                value = coding.value(codes[origin])
            codes[name] = coding.code(pyro.deterministic(name, value))
        for name in self.hidden:
            codes[name] = pyro.sample(name, dist.Uniform(-one, one))
        for name, mechanism in self.mechanisms.items():
            if isinstance(coding := mechanism.coding, Levels):
                value = pyro.sample(name, dist.Categorical(mechanism.chances(codes, coding)))
            else:
                value = pyro.deterministic(name, coding.value(mechanism.pull(codes)))
            codes[name] = coding.code(value)
        reward = sum((term(codes) for term in self.terms), 0 * one)
        return pyro.sample(TARGET, dist.Normal(self.sign * reward, self.noise))
