"""How likely a study's rows are under draws of a model's parameters.

A measured variable whose causes are all known has its own density. Where some are not, that
density is averaged over simulated units. Readings that no density suits, or that too few units come
near, are scored as one normal variable with the mean and covariance of the weighted units.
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
from pyro_causal.scm.units import World

_UNITS, _FEWEST_NEAR, _PILOT_DRAWS = 48, 3.0, 64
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
        self._weighed: dict[_Pattern, list[str]] = {}

    @property
    def size(self) -> int:
        """About how many units it runs for each draw."""
        total = 0
        for (actions, exact, rough), rows, _ in self._groups:
            is_open = rough or any(self._grid.open_causes(n, actions | exact) for n in exact)
            total += len(rows) * (_UNITS if is_open else 1)
        return total

    def __call__(self, draws: Values) -> Tensor:
        """The log likelihood of each draw, up to a constant."""
        total = torch.zeros(len(next(iter(draws.values()))), dtype=torch.float64)
        residuals: dict[str, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        grid = self._grid
        for pattern, rows, values in self._groups:
            actions, exact, rough = pattern
            known = actions | exact
            settled = {name for name in exact if not grid.open_causes(name, known)}
            scored = sorted(name for name in settled if grid.reads_parameters(name, known))
            for name, term in self._terms(draws, {n: values[n] for n in known}, scored).items():
                if grid.is_random(name):
                    total += term.nan_to_num(*[_IMPOSSIBLE] * 3).sum(1)
                else:
                    residuals[name].append((term - values[name], values[name].double()))
            others = [n for n in grid.structure.sites.shapes if n in (exact | rough) - settled]
            held = {name: values[name] for name in actions | settled}
            if not any(grid.reads_parameters(name, held) for name in others):
                continue
            if pattern not in self._weighed:
                usable = {n: values[n] for n in others if n in exact and grid.is_random(n)}
                self._weighed[pattern] = self._broad(draws, held, usable)
            weighed = self._weighed[pattern]
            rest = {n: values[n] for n in others if n not in weighed and values[n][0].numel() == 1}
            held |= {name: values[name] for name in weighed}
            total += (
                self._simulated(draws, held, weighed, rows, rest)
                .nan_to_num(*[_IMPOSSIBLE] * 3)
                .sum(1)
            )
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

    def _broad(self, draws: Values, held: Values, readings: Values) -> list[str]:
        """Those of the `readings`, taken in causal order, that enough units come near."""
        pilot, found = {name: values[:_PILOT_DRAWS] for name, values in draws.items()}, list[str]()
        for name, values in readings.items():
            cases = {**held, **{n: readings[n] for n in (*found, name)}}
            log_weights = self._units(pilot, cases, len(values), [*found, name], [])[0]
            sizes = 1 / log_weights.softmax(2).square().sum(2)
            # Under the draws that suit each row.
            near = (log_weights.logsumexp(2).softmax(0) * sizes).sum(0).median()
            found += [name] * (near >= _FEWEST_NEAR or self._grid.is_discrete(name))
        return found

    def _units(
        self, draws: Values, held: Values, count: int, weighed: Sequence[str], names: Sequence[str]
    ) -> list[Tensor]:
        """Their log weights, the values of `names`, and the means of those given their parents."""

        def measure(world: World) -> list[Tensor]:
            nothing = torch.zeros(world.units.size, dtype=torch.float64)
            log_weights = sum(map(world.log_prob, weighed), nothing).nan_to_num(*[_IMPOSSIBLE] * 3)
            columns = *map(world.__getitem__, names), *map(world.expected, names)
            return [log_weights, *(column.flatten().double() for column in columns)]

        return self._grid.run(draws, held, count, _UNITS, measure, seed=1)

    def _simulated(
        self,
        draws: Values,
        held: Values,
        weighed: Sequence[str],
        rows: Sequence[Record],
        rest: Values,
    ) -> Tensor:
        """The log likelihoods, (draws, rows), of the `weighed` readings and of the `rest`."""
        log_weights, *found = self._units(draws, held, len(rows), weighed, [*rest])
        if not rest:
            return log_weights.logsumexp(2)
        weights, (units, expected) = (
            log_weights.softmax(2)[..., None],
            torch.stack(found, -1).chunk(2, -1),
        )
        seen = torch.stack([values.reshape(-1) for values in rest.values()], -1).double()
        shares = torch.tensor([1 / row.samples + _OF_SIMULATION for row in rows])[:, None]
        errors = torch.tensor([[row.errors.get(name, 0.0) for name in rest] for row in rows])
        means = (weights * expected).sum(2)
        offsets, freedom = units - means[:, :, None], 1 - weights.square().sum(2, keepdim=True)
        covariance = shares[..., None] * ((weights * offsets).mT @ offsets) / freedom.clamp(min=0.1)
        # A rare count may be zero in every unit.
        rarest = torch.tensor([self._grid.is_discrete(name) / (2 * _UNITS) for name in rest])
        floor = shares * ((_LEAST_NOISE * _spread(seen)) ** 2 + rarest)
        root = torch.linalg.cholesky_ex(covariance + (errors**2 + floor).diag_embed()).L
        scores = torch.linalg.solve_triangular(root, (seen - means)[..., None], upper=False)
        normal = -0.5 * scores.square().sum((2, 3)) - root.diagonal(0, 2, 3).log().sum(2)
        return torch.as_tensor(log_weights.logsumexp(2) + normal)


def _with_unknown_noise(parts: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """A real reading has noise even if the model has none. Its size is integrated out."""
    errors = torch.cat([own.flatten(1) for own, _ in parts], 1)
    least = _LEAST_NOISE * _spread(torch.cat([readings.flatten() for _, readings in parts]))
    squares = errors.square().sum(1).nan_to_num(1e300, 1e300) + least**2
    return -0.5 * (errors.shape[1] + 1) * squares.log()


def _spread(readings: Tensor) -> Tensor:
    spread = readings.std(0, correction=0)
    return torch.where(spread > 0, spread, readings.abs().amax(0).clamp(min=1e-12))
