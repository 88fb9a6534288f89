"""The Pyro function that runs fitted mechanisms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pyro
import torch
from numpy.random import Generator

from pyro_causal.data.mechanisms.categorical import Categorical
from pyro_causal.data.mechanisms.continuous import Continuous
from pyro_causal.data.mechanisms.variable import Variable
from pyro_causal.data.table import Column
from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.layout import Layout
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.problem.expressions import Expression
from pyro_causal.scm.labels import for_policy
from pyro_causal.scm.messages import Values
from pyro_causal.scm.posterior_draws import choose_draw


@dataclass(frozen=True, eq=False)
class Computed:
    """A variable with a formula."""

    variable: Variable
    inputs: Sequence[Variable]
    formula: Expression

    def sample(self, site: str, values: Values, draw: torch.Tensor) -> torch.Tensor:
        return pyro.deterministic(site, self.move(draw, values, values, draw), event_dim=0)

    def move(
        self, value: torch.Tensor, before: Values, after: Values, draw: torch.Tensor
    ) -> torch.Tensor:
        labels = {each.name: each.column.labels for each in self.inputs if each.column.labels}
        read = {name: for_policy(name, after[name], labels) for name in self.formula.names}
        return torch.as_tensor(self.formula(read, torch)).double()

    def parameters(self, parents: Collection[str]) -> dict[str, torch.Tensor]:
        return {}


Site = Continuous | Categorical | Computed


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Each variable is a sampled site, unless a later mechanism reads its natural value.

    That value is then a hidden site, which an intervention on the variable leaves alone. The
    mechanisms of the `unlearned` variables only hold their places. If the mechanisms learned from
    different rows, `covered` holds the values at which each variable's effects were seen.
    """

    layout: Layout
    mechanisms: Mapping[str, Site]
    unlearned: frozenset[str] = frozenset()
    covered: Mapping[str, Column] | None = None

    def __call__(self) -> dict[str, torch.Tensor]:
        draw = choose_draw()
        values: dict[str, torch.Tensor] = {}
        natural: dict[str, torch.Tensor] = {}
        for name, factor in self.layout.factors.items():
            mechanism = self.mechanisms[name]
            inputs = {
                n: (natural if n in factor.natural_inputs else values)[n] for n in factor.inputs
            }
            if name not in self.layout.natural:
                values[name] = mechanism.sample(name, inputs, draw)
                continue
            untouched = inputs | {n: natural[n] for n in factor.district_parents}
            value = natural[name] = mechanism.sample(natural_site(name), untouched, draw)
            if factor.district_parents:
                value = mechanism.move(value, untouched, inputs, draw)
            values[name] = pyro.deterministic(name, value, event_dim=0)
        return values


def natural_site(name: str) -> str:
    return f"_natural({name})"


def learn(
    variable: Variable, inputs: Sequence[Variable], data: Dataset, kind: str, rng: Generator
) -> Site:
    with isolated():
        family = Continuous if variable.levels is None else Categorical
        return family.fit(variable, inputs, data, kind, rng)
