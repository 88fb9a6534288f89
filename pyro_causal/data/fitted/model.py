"""The Pyro function that runs fitted mechanisms."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyro
import torch

from pyro_causal.data.mechanisms.categorical import Categorical
from pyro_causal.data.mechanisms.continuous import Continuous
from pyro_causal.graph.layout import Layout
from pyro_causal.scm.posterior_draws import choose_draw

Mechanism = Continuous | Categorical


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Each variable is a sampled site, unless a later mechanism reads its natural value.

    That value is then a hidden site, which an intervention on the variable leaves alone.
    """

    layout: Layout
    mechanisms: Mapping[str, Mechanism]

    def __call__(self) -> dict[str, torch.Tensor]:
        draw = choose_draw()
        values: dict[str, torch.Tensor] = {}
        natural: dict[str, torch.Tensor] = {}
        for name, factor in self.layout.factors.items():
            mechanism = self.mechanisms[name]
            inputs = {n: (natural if n in factor.witnesses else values)[n] for n in factor.inputs}
            if name not in self.layout.natural:
                values[name] = mechanism.sample(name, inputs, draw)
                continue
            untouched = inputs | {n: natural[n] for n in factor.movers}
            value = natural[name] = mechanism.sample(_natural_site(name), untouched, draw)
            if factor.movers:
                value = mechanism.move(value, untouched, inputs, draw)
            values[name] = pyro.deterministic(name, value, event_dim=0)
        return values

    @property
    def hidden(self) -> list[str]:
        """The sites that are not variables of the graph, apart from the posterior draw."""
        sites = []
        for name, factor in self.layout.factors.items():
            if name in self.layout.natural:
                site = _natural_site(name)
                sites += [site, *self.mechanisms[name].hidden_sites(site, bool(factor.movers))]
            else:
                sites += self.mechanisms[name].hidden_sites(name, False)
        return sites


def _natural_site(name: str) -> str:
    return f"_natural({name})"
