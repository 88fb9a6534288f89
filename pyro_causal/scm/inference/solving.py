"""Evidence on deterministic sites.

A value that has positive probability is matched by rejection. Any other is reached by solving the
site's equation for a continuous site in which it is affine, its *pivot*. The pivot's density and
the equation's slope then give the weight. Whatever is neither is refused.
"""

import itertools
from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_causal.errors import CausalError
from pyro_causal.scm.inference.evidence import Weighted, impossible, is_discrete, sampled_sites
from pyro_causal.scm.messages import Message, Values, is_deterministic
from pyro_causal.scm.runs import Model
from pyro_causal.scm.transport import unwrapped
from pyro_causal.scm.units import Units, World

# As shares of a site's spread: what counts as no difference, and as no bend.
_TOLERANCE, _BEND = 1e-4, 1e-3
_NEIGHBOURS = 10
_NUDGE = 0.01
_CERTAIN = 1e4


class Solver:
    """Plans, on the `pilot` units, how to meet the deterministic part of `evidence`."""

    def __init__(self, model: Model, evidence: Values, pilot: Units) -> None:
        self._model, self._evidence = model, evidence
        world = pilot.run(model, pilot.repeated(evidence))
        self._kinds = {name: _kind(msg) for name, msg in world.messages.items()}
        self.sites = [
            name
            for name, msg in world.messages.items()
            if name in evidence and is_deterministic(msg)
        ]
        order = list(world.messages)
        earlier = order[: order.index(self.sites[-1])] if self.sites else []
        # Sites after the last equation are drawn afresh once it is solved, and so need no weight.
        self._latent = [n for n in sampled_sites(world) if n in earlier and n not in evidence]
        stated = [name for name in evidence if name not in self.sites]
        self._sampled = [*dict.fromkeys(self._latent + stated + world.scored)]
        self._continuous = [name for name in self._latent if not is_discrete(world, name)]
        self.require_one_kind(world)
        self._slack = {name: _slack(world.computed(name), evidence[name]) for name in self.sites}
        self._steps: dict[str, float] = {}
        self.pivots: dict[str, str] = {}
        if self.sites:
            self._choose_pivots(world)
            self._check_plan(world)

    def require_one_kind(self, world: World) -> None:
        """Refuse a site that a branch makes now discrete or computed, and now continuous."""
        for run, name in itertools.product(world.runs, [*self._evidence, *self._latent]):
            if _kind(run.messages[name]) != self._kinds[name]:
                raise CausalError(
                    f"{name!r} is {self._kinds[name]} in some runs and {_kind(run.messages[name])} "
                    "in others, so evidence cannot be weighed. Give it one kind of distribution."
                )

    def matches(self, world: World, name: str) -> Tensor:
        """Which units' equation for `name` gives the evidence."""
        gap = (world.computed(name).double() - self._evidence[name].double()).abs()
        return (gap <= self._slack[name]).reshape(world.units.size, -1).all(1)

    def solve(self, proposed: World, held: Values | None = None) -> Weighted[Tensor]:
        """Move the pivots of `proposed` units, and weigh them anew. `held` values stay."""
        world = proposed
        # Each round settles at least one more equation, and affine systems need only one.
        for _ in range(len(self.pivots) + 1):
            slopes = torch.stack(
                [self._slopes(world, p, [*self.pivots]) for p in self.pivots.values()], -1
            )
            gaps = torch.stack(
                [
                    self._evidence[name].double().item() - _flat(world.computed(name))
                    for name in self.pivots
                ],
                -1,
            )
            moves = torch.linalg.solve_ex(slopes, gaps).result.nan_to_num(0, 0, 0)
            world = self._rerun(world, dict(zip(self.pivots.values(), moves.T, strict=True)), held)
            settled = self._is_solved(world)
            if settled.all():
                break
        log_weights = -torch.linalg.slogdet(slopes).logabsdet
        if (flat := log_weights.isposinf()).any():
            self._require_stuck(world, flat, held)
            # These units have the value with certainty, which outweighs any density.
            log_weights[flat] = _CERTAIN - proposed.log_prob(next(iter(self.pivots.values())))[flat]
        others = [name for name in self._latent if name not in self.pivots.values()]
        log_weights += sum(world.log_prob(name) for name in self._sampled)
        log_weights -= sum(proposed.log_prob(name) for name in others)
        return Weighted(
            world, torch.where(settled & log_weights.isfinite(), log_weights, -torch.inf)
        )

    def _is_solved(self, world: World) -> Tensor:
        return torch.stack([self.matches(world, name) for name in self.pivots]).all(0)

    def _require_stuck(self, world: World, flat: Tensor, held: Values | None) -> None:
        """Units that their pivots cannot move must not be movable by any other site either."""
        nudges = {
            name: _NUDGE * (world[name].roll(1, 0) - world[name]) for name in self._continuous
        }
        nudged = self._rerun(world, nudges, held)
        ruled_out = torch.zeros_like(flat)
        for name in self.pivots:
            is_stuck = _flat(nudged.computed(name)) == _flat(world.computed(name))
            ruled_out |= is_stuck & (~self.matches(world, name) | (len(self.pivots) == 1))
        if (flat & ~ruled_out).any():
            raise _unsolvable(next(iter(self.pivots)))

    def _choose_pivots(self, world: World) -> None:
        """Gaussian elimination, taking for each equation the pivot that moves it most."""
        open_sites = [
            name
            for name in self.sites
            if world[name][0].numel() == 1 and not self._has_atom(world, name)
        ]
        self._steps = {
            name: float(world[name].double().quantile(0.75) - world[name].double().quantile(0.25))
            for name in self._latent
            if world[name][0].numel() == 1 and not is_discrete(world, name)
            if name not in world.units.sites.shared
        }
        if not open_sites or not self._steps:
            return
        candidates = list(self._steps)
        steps = torch.tensor([*self._steps.values()], dtype=torch.float64)
        # The changes in each open site for a step in each candidate: (units, sites, candidates).
        ahead = (
            torch.stack([self._slopes(world, name, open_sites) for name in candidates], -1) * steps
        )
        behind = (
            torch.stack([self._slopes(world, name, open_sites, -0.7) for name in candidates], -1)
            * steps
        )
        slack = torch.tensor([self._slack[name] for name in open_sites])[:, None]
        affine = ((ahead - behind).abs() <= _BEND * ahead.abs() + slack).all(0)
        affects = (ahead.abs() > slack).any(0) | ~affine
        rows: list[int] = []
        columns: list[int] = []
        remaining = ahead.nan_to_num(0, 0, 0)
        for row, name in enumerate(open_sites):
            # A pivot that disturbs earlier equations makes them one system, which must be affine.
            system_is_affine = affine[[*rows, row]][:, columns].all() & affine[rows].all(0)
            usable = affine[row] & (~affects[rows].any(0) | system_is_affine)
            strength = torch.where(usable, remaining[:, row].abs().quantile(0.9, dim=0), 0.0)
            if strength.max() <= 10 * slack[row]:
                continue
            column = int(strength.argmax())
            self.pivots[name] = candidates[column]
            rows, columns = [*rows, row], [*columns, column]
            ratios = (remaining[:, :, column] / remaining[:, row, column, None]).nan_to_num(0, 0, 0)
            remaining = remaining - ratios[..., None] * remaining[:, row, None]

    def _check_plan(self, pilot: World) -> None:
        possible = torch.ones(pilot.units.size, dtype=torch.bool)
        world = pilot
        if self.pivots:
            world = self.solve(pilot).world
            possible = self._is_solved(world)
            self._require_one_solution(pilot, world, possible)
        for name in self.sites:
            values = world.computed(name).double()[possible]
            if name in self.pivots or len(values) < 2 * _NEIGHBOURS:
                continue
            distances = (
                (values - self._evidence[name].double()).abs().reshape(len(values), -1).sum(1)
            )
            nearest = distances.sort().values[:_NEIGHBOURS]
            if self.pivots and (values - values[0]).abs().max() <= self._slack[name] < nearest[0]:
                raise impossible(
                    {name: self._evidence[name]},
                    f"the other evidence makes it {values[0].tolist()}",
                )
            is_continuous = len(nearest.unique()) == _NEIGHBOURS and (values % 1).any()
            if (
                is_continuous
                and nearest[-1] > self._slack[name]
                and not self._has_atom(world, name)
            ):
                raise _unsolvable(name)

    def _require_one_solution(self, pilot: World, solved: World, possible: Tensor) -> None:
        elsewhere = {p: _flat(pilot[p]).roll(1) - _flat(pilot[p]) for p in self.pivots.values()}
        again = self.solve(self._rerun(pilot, elsewhere)).world
        for name, pivot in self.pivots.items():
            apart = (_flat(again[pivot]) - _flat(solved[pivot])).abs() > 0.05 * self._steps[pivot]
            if (apart & possible & self.matches(again, name)).double().mean() > 0.02:
                raise _unsolvable(name)

    def _has_atom(self, world: World, name: str) -> bool:
        exact = (world.computed(name) == self._evidence[name]).reshape(world.units.size, -1)
        return int(exact.all(1).sum()) > 1

    def _slopes(self, world: World, pivot: str, sites: list[str], reach: float = 1.0) -> Tensor:
        """The secant slopes of `sites` in `pivot`, (units, sites)."""
        step = torch.full((world.units.size,), reach * self._steps[pivot], dtype=torch.float64)
        moved = self._rerun(world, {pivot: step})
        changes = [_flat(moved.computed(name)) - _flat(world.computed(name)) for name in sites]
        return torch.stack(changes, -1) / (_flat(moved[pivot]) - _flat(world[pivot]))[:, None]

    def _rerun(
        self, world: World, moves: Mapping[str, Tensor], held: Values | None = None
    ) -> World:
        values = {name: world[name] for name in self._latent} | world.units.repeated(self._evidence)
        for name, move in moves.items():
            values[name] = values[name] + move.reshape(values[name].shape).to(values[name].dtype)
        with pyro.validation_enabled(False):
            return world.units.run(self._model, {**(held or {}), **values}, unbounded=self._steps)


def _kind(msg: Message) -> str:
    if is_deterministic(msg):
        return "computed"
    has_mass = isinstance(unwrapped(msg["fn"]), dist.Delta) or msg["fn"].support.is_discrete
    return "discrete" if has_mass else "continuous"


def _slack(computed: Tensor, evidence: Tensor) -> float:
    if not computed.is_floating_point():
        return 0.0
    typical = computed.double().nanmedian()
    spread = (computed.double() - typical).abs().nanmedian().nan_to_num(0, 0, 0)
    size = torch.maximum(evidence.abs().max(), typical.abs().nan_to_num(0, 0, 0))
    return float(_TOLERANCE * spread + 8 * torch.finfo(computed.dtype).eps * size)


def _flat(rows: Tensor) -> Tensor:
    return rows.double().reshape(-1)


def _unsolvable(name: str) -> CausalError:
    return CausalError(
        f"Evidence on the deterministic site {name!r} cannot be used. A continuous one must be a "
        "scalar, and in every unit a shifted and scaled copy of the same free scalar site. Write "
        f"{name!r} as pyro.sample with its noise in the distribution, or condition on its causes."
    )
