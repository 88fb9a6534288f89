"""The parts of a random network, and its Pyro model.

As in `random_scms`, equations work on codes. Those of mediators and late covariates have about
the spread of a uniform variable on [-1, 1], but no bounds.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_causal.bench.random_scms.system import (
    TARGET,
    Codes,
    Coding,
    Continuum,
    Gain,
    Levels,
    Mechanism,
    Wave,
    origin_of,
)
from pyro_causal.problem.problem import Problem
from pyro_causal.scm.model import SCM
from pyro_causal.scm.runs import Model

SPREAD = 3**-0.5
_SHARPNESS = 2.0


@dataclass(frozen=True)
class Equation:
    """A sum of `terms`, of hidden causes times their `loadings`, and of normal noise.

    Attributes:
        swell: The logarithm of a factor of the noise's size.
        jitter: A hidden cause, the parent that it shifts before the terms read it, and how far.
    """

    terms: Sequence[Wave | Gain]
    noise: float
    offset: float = 0.0
    loadings: Mapping[str, float] = field(default_factory=dict)
    swell: Wave | None = None
    jitter: tuple[str, str, float] | None = None

    def centre(self, codes: Codes) -> Tensor:
        if self.jitter:
            hidden, parent, size = self.jitter
            codes = {**codes, parent: codes[parent] + size * codes[hidden]}
        first, *others = (term(codes) for term in self.terms)
        shifts = (loading * codes[name] for name, loading in self.loadings.items())
        return sum((*others, *shifts), first + self.offset)

    def spread(self, codes: Codes) -> Tensor | float:
        return self.noise if self.swell is None else self.noise * self.swell(codes).exp()

    def chances(self, codes: Codes, levels: Levels) -> Tensor:
        """For a discrete variable, the probability of each level, along a new last dimension."""
        return (-_SHARPNESS * (self.centre(codes)[..., None] - levels.codes) ** 2).softmax(-1)


@dataclass(frozen=True)
class Network:
    """Contexts, late covariates and hidden causes are roots. `mediators` are in causal order.

    Late covariates are normal if real, and the other roots are uniform. So is an action that is
    left alone, unless it is among the `habits`. The target is `sign` times the `reward`.
    """

    codings: Mapping[str, Coding]
    contexts: Sequence[str]
    actions: Sequence[str]
    late: Sequence[str]
    hidden: Sequence[str]
    habits: Mapping[str, Mechanism]
    mediators: Mapping[str, Equation]
    reward: Equation
    sign: int

    def read(
        self, table: Mapping[str, Iterable[object]], names: Iterable[str]
    ) -> dict[str, Tensor]:
        """The codes of some columns of a study's values."""
        return {name: self.codings[name].read(list(table[name])) for name in names}

    def problem(self) -> Problem:
        uniform = [name for name in (*self.contexts, *self.actions) if name not in self.habits]
        origins = [origin_of(n) for n in uniform if isinstance(self.codings[n], Continuum)]
        labels = {
            name: tuple(map(str, choices))
            for name in (*self.late, *self.mediators)
            if (choices := getattr(self.codings[name].domain, "choices", ()))
        }
        scm = _Labelled(self.model, [*self.hidden, *origins], labels)
        domains = {name: self.codings[name].domain for name in self.actions}
        direction = "maximize" if self.sign > 0 else "minimize"
        return Problem(scm, TARGET, domains, direction, self.contexts)

    def model(self) -> Tensor:
        one = torch.ones((), dtype=torch.float64)
        codes = {name: pyro.sample(name, dist.Uniform(-one, one)) for name in self.hidden}
        for name in (*self.contexts, *self.actions, *self.late, *self.mediators):
            codes[name] = self.codings[name].code(self._site(name, codes))
        centre, spread = self.reward.centre(codes), self.reward.spread(codes)
        return pyro.sample(TARGET, dist.Normal(self.sign * centre, spread))

    def _site(self, name: str, codes: Codes) -> Tensor:
        one = torch.ones((), dtype=torch.float64)
        coding, equation = self.codings[name], self.mediators.get(name)
        if isinstance(coding, Levels):
            chances = equation.chances(codes, coding) if equation else torch.ones_like(coding.codes)
            return pyro.sample(name, dist.Categorical(chances))
        if name in self.habits:
            return pyro.deterministic(name, coding.value(self.habits[name].pull(codes)))
        if name in (*self.contexts, *self.actions):
            code = pyro.sample(origin_of(name), dist.Uniform(-one, one))
            return pyro.deterministic(name, coding.value(code))
        centre = equation.centre(codes) if equation else 0 * one
        spread = equation.spread(codes) if equation else SPREAD
        unit = (coding.domain.high - coding.domain.low) / 2
        return pyro.sample(name, dist.Normal(coding.value(centre), unit * spread))


class _Labelled(SCM):
    """So that a study reads a labelled variable as text, and not as a position."""

    def __init__(
        self, model: Model, hidden: Iterable[str], labels: Mapping[str, tuple[str, ...]]
    ) -> None:
        super().__init__(model, hidden)
        self._texts = labels

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return dict(self._texts)
