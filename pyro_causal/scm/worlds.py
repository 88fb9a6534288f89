"""Queries that compare worlds: the same units, with the same noise, under other interventions."""

from collections.abc import Collection, Mapping, Sequence

from torch import Tensor

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import Values
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.units import World


class Worlds:
    """Measures `target` under each of `interventions`, for the units of a factual world."""

    def __init__(
        self,
        structure: Structure,
        target: str,
        interventions: Sequence[Mapping[str, Rule]],
        evidence: Collection[str],
    ) -> None:
        self._target = target
        self._models = [structure.under(rules) for rules in interventions]
        order = list(structure.sites.shapes)
        last = max((order.index(name) for name in evidence), default=-1)
        # Evidence says nothing about the noise of sites that are sampled after it.
        self._free = set() if structure.scores_evidence else set(order[last + 1 :])
        if evidence and (lost := structure.unruly - self._free):
            raise CausalError(
                f"{listing(sorted(lost))} uses randomness from outside pyro.sample, which cannot "
                "be repeated in another world. Draw that noise with pyro.sample."
            )

    def outcomes(self, factual: World) -> list[Tensor]:
        return [self._outcome(factual, index) for index in range(len(self._models))]

    def difference(self, factual: World) -> list[Tensor]:
        treated, control = self.outcomes(factual)
        return [treated - control]

    def mediated(self, mediators: Sequence[str], factual: World) -> list[Tensor]:
        """The direct, indirect and total effects of the first intervention against the second."""
        control = self._world(factual, 1)
        untreated, treated = control[self._target].double(), self._outcome(factual, 0)
        crossed = self._outcome(factual, 0, {name: control[name] for name in mediators})
        return [crossed - untreated, treated - crossed, treated - untreated]

    def _outcome(self, factual: World, index: int, held: Values | None = None) -> Tensor:
        return self._world(factual, index, held)[self._target].double()

    def _world(self, factual: World, index: int, held: Values | None = None) -> World:
        return factual.units.run(
            self._models[index], held, factual, self._free, unbounded=held or ()
        )
