"""Running a model for every combination of a draw of its parameters, a case and a unit."""

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_causal.graph.diagram import Names, closure
from pyro_causal.scm.messages import Values, is_deterministic
from pyro_causal.scm.structure import ROW, Structure
from pyro_causal.scm.training import constants
from pyro_causal.scm.units import Units, World

_UNITS_AT_ONCE, _ROWS_AT_FULL_EFFORT = 2**18, 64

Measure = Callable[[World], Sequence[Tensor]]


class Grid:
    """Every draw meets the same noise, so that chance does not blur their differences.

    Attributes:
        effort: The share of the usual draws and cases that the model is fast enough for.
    """

    def __init__(self, structure: Structure, parameters: Sequence[str]) -> None:
        self.structure, self.parameters = structure, parameters
        self._fixed = constants(structure, parameters) | structure.sites.shared
        messages = structure.first_run.messages
        self._random = {n for n, msg in messages.items() if not is_deterministic(msg)}
        self._random = (self._random | structure.unruly | {ROW}) - self._fixed
        self._is_plated = structure.vectorises({})
        is_single = structure.units is None and not self._is_plated
        self._outside = self._fixed if is_single and structure.vectorises_round(self._fixed) else ()
        self.effort = 1.0 if self._is_plated else 0.25 if self._outside or structure.units else 0.06
        self._rows_differ = any(ROW in own for own in structure.unit_parents.values())
        if self._rows_differ:
            self.effort = max(
                0.06, self.effort * min(1.0, _ROWS_AT_FULL_EFFORT / structure.sites.rows)
            )

    def is_discrete(self, name: str) -> bool:
        return (
            self.is_random(name)
            and self.structure.first_run.messages[name]["fn"].support.is_discrete
        )

    def is_random(self, name: str) -> bool:
        return name in self._random

    def open_causes(self, name: str, known: Collection[str]) -> Names:
        """The random sites that reach `name` without passing through a `known` one."""
        return (self._behind(name, known) - {name}) & self._random

    def reads_parameters(self, name: str, known: Collection[str]) -> bool:
        return not self._behind(name, known).isdisjoint(self.parameters)

    def from_prior(self, count: int, seed: int) -> Values:
        sites = self.structure.sites.whole
        with self.structure.sandbox(seed), pyro.validation_enabled(False):
            world = Units(sites, count, self._is_plated).run(self.structure.model)
        return {name: world[name] for name in self.parameters}

    def log_prior(self, draws: Values) -> Tensor:
        structure = self.structure
        if any(map(structure.parents.get, draws)):
            terms = self.run(draws, {}, 1, 1, lambda world: [*map(world.log_prob, draws)])
        else:
            with structure.sandbox(0), pyro.validation_enabled(False):
                terms = [
                    structure.first_run.messages[n]["fn"].log_prob(v) for n, v in draws.items()
                ]
        return torch.stack([term.reshape(len(term), -1).double().sum(1) for term in terms]).sum(0)

    def run(
        self, draws: Values, cases: Values, count: int, units: int, measure: Measure, seed: int = 0
    ) -> list[Tensor]:
        """What `measure` gives, each of the shape (draws, cases, units, ...).

        Args:
            draws, cases: The values that sites are held at. There are `count` cases.
            seed: With 0 all cases meet the same noise, and otherwise each has its own.
        """
        sites, total = self.structure.sites, len(next(iter(draws.values()), [0]))
        if units > 1 and self._rows_differ:
            # A case may be any of the rows, so it is run in each.
            units += -units % sites.rows
        # A model with a plate of its own gives each draw whole runs.
        width = count * units + -(count * units) % sites.rows
        slots = torch.arange(width) % (count * units)
        held = {name: values[slots // units] for name, values in cases.items()}
        ranks = {name: rank[slots] for name, rank in self._ranks(count, units, cases, seed)}
        step = max(1, _UNITS_AT_ONCE // width) if not self._outside else 1
        is_plated, parts = bool(self._outside) or self._is_plated, []
        with self.structure.sandbox(seed), pyro.validation_enabled(False):
            for start in range(0, total, step):
                size = min(step, total - start)
                forced, quantiles = (
                    {name: torch.cat([v] * size) for name, v in own.items()}
                    for own in (held, ranks)
                )
                for name, values in draws.items():
                    forced[name] = values[start : start + size].repeat_interleave(width, 0)
                batch = Units(sites, size * width, is_plated, outside=self._outside)
                world = batch.run(
                    self.structure.model, forced, unbounded=cases, quantiles=quantiles
                )
                found = (v.unflatten(0, (size, width))[:, : count * units] for v in measure(world))
                parts.append([values.unflatten(1, (count, units)) for values in found])
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def _behind(self, name: str, known: Collection[str]) -> Names:
        parents = self.structure.unit_parents
        return closure([name], parents, within=parents.keys() - {*known})

    def _ranks(
        self, count: int, units: int, held: Collection[str], seed: int
    ) -> Iterator[tuple[str, Tensor]]:
        """A Latin hypercube of the units' noise, for each case."""
        for name in sorted(self._random.difference(held, [ROW])):
            if not self.structure.sites.unit_shape(name):
                rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
                strata = rng.permuted(np.tile(np.arange(units), (count if seed else 1, 1)), axis=1)
                within = rng.random(strata.shape).clip(1e-6, 1 - 1e-6) if units == 1 < seed else 0.5
                ranks = np.broadcast_to((strata + within) / units, (count, units))
                yield name, torch.from_numpy(ranks.flatten())
