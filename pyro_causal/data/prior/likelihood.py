"""How likely a study's rows are under draws of a model's parameters.

A measured variable whose causes are all known has its own density. The others are simulated
together and scored as one normal variable, which keeps their means and covariances right.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_causal.data.prior.grid import Grid
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import contexts_of
from pyro_causal.problem.history import Record
from pyro_causal.scm.messages import Values

_UNITS = 32
# The variance of a simulated mean, as a share of one unit's. Strata make it far below 1 / units.
_OF_SIMULATION = 1 / 500
# A row that no draw allows must not silence the others.
_IMPOSSIBLE = -1e12
# Where a model states no noise, this share of the readings' spread counts as one more residual.
_LEAST_NOISE = 0.01

# Gives the values, (rows, ...), of one variable in the model's own terms.
Reader = Callable[[str, Sequence[Record]], Tensor]


class _Pattern(NamedTuple):
    """What some rows set, and which of their values are `exact` ones of a single unit."""

    actions: Names
    exact: Names
    rough: Names


class Likelihood:
    """`measured` gives the variables of a row that the model can take."""

    def __init__(
        self, grid: Grid, rows: Sequence[Record], measured: Callable[[Record], Names], read: Reader
    ) -> None:
        self._grid, groups = grid, defaultdict[_Pattern, list[Record]](list)
        for row in rows:
            names, actions = measured(row), frozenset(row.scope)
            exact = names if row.samples == 1 else names & contexts_of(row.scope)
            exact = exact.difference(actions, (name for name, e in row.errors.items() if e))
            if actions <= names:
                groups[_Pattern(actions, exact, names - exact - actions)].append(row)
        self._groups = [
            (pattern, own, {name: read(name, own) for name in sorted(frozenset().union(*pattern))})
            for pattern, own in groups.items()
        ]

    def __call__(self, draws: Values) -> Tensor:
        """The log likelihood of each draw, up to a constant."""
        total = torch.zeros(len(next(iter(draws.values()))), dtype=torch.float64)
        residuals: dict[str, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        grid = self._grid
        for (actions, exact, rough), rows, values in self._groups:
            known = actions | exact
            settled = {name for name in exact if not grid.open_causes(name, known)}
            scored = sorted(name for name in settled if grid.reads_parameters(name, known))
            for name, term in self._terms(draws, {n: values[n] for n in known}, scored).items():
                if grid.is_random(name):
                    total += term.nan_to_num(*[_IMPOSSIBLE] * 3).sum(1)
                else:
                    residuals[name].append((term - values[name], values[name].double()))
            others = sorted(n for n in (exact | rough) - settled if values[n][0].numel() == 1)
            held = {name: values[name] for name in actions | settled}
            if any(grid.reads_parameters(name, held) for name in others):
                total += self._simulated(draws, held, rows, {n: values[n] for n in others})
        for parts in residuals.values():
            total += _with_unknown_noise(parts)
        return total

    def _terms(self, draws: Values, known: Values, names: Sequence[str]) -> dict[str, Tensor]:
        """Log densities, (draws, rows); or for a computed variable, its values."""
        if not names:
            return {}
        is_random, count = self._grid.is_random, len(known[names[0]])
        found = self._grid.run(
            draws,
            known,
            count,
            1,
            lambda world: [(world.log_prob if is_random(n) else world.computed)(n) for n in names],
        )
        return {name: terms[:, :, 0].double() for name, terms in zip(names, found, strict=True)}

    def _simulated(
        self, draws: Values, held: Values, rows: Sequence[Record], readings: Values
    ) -> Tensor:
        found = self._grid.run(
            draws, held, len(rows), _UNITS, lambda world: [world[name] for name in readings], seed=1
        )
        units = torch.stack([v.reshape(v.shape[:3]) for v in found], -1).double()
        seen = torch.stack([values.reshape(-1) for values in readings.values()], -1).double()
        shares = torch.tensor([1 / row.samples + _OF_SIMULATION for row in rows])[:, None, None]
        errors = torch.tensor([[row.errors.get(name, 0.0) for name in readings] for row in rows])
        offsets = units - (means := units.mean(2, keepdim=True))
        floor = (_LEAST_NOISE * _spread(seen)) ** 2 * shares[..., 0]
        covariance = shares * (offsets.mT @ offsets) / (_UNITS - 1)
        root = torch.linalg.cholesky_ex(covariance + (errors**2 + floor).diag_embed()).L
        scores = torch.linalg.solve_triangular(
            root, (seen - means[:, :, 0])[..., None], upper=False
        )
        terms = -0.5 * scores.square().sum((2, 3)) - root.diagonal(0, 2, 3).log().sum(2)
        return torch.as_tensor(terms.nan_to_num(*[_IMPOSSIBLE] * 3).sum(1))


def _with_unknown_noise(parts: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """A real reading has noise even if the model has none. Its size is integrated out."""
    errors = torch.cat([own.flatten(1) for own, _ in parts], 1)
    least = _LEAST_NOISE * _spread(torch.cat([readings.flatten() for _, readings in parts]))
    squares = errors.square().sum(1).nan_to_num(1e300, 1e300) + least**2
    return -0.5 * (errors.shape[1] + 1) * squares.log()


def _spread(readings: Tensor) -> Tensor:
    spread = readings.std(0, correction=0)
    return torch.where(spread > 0, spread, readings.abs().amax(0).clamp(min=1e-12))
