"""Averaging a network's reward over fixed quasi-random draws of all that was not seen or set."""

from functools import cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from pyro_causal.bench.networks.system import SPREAD, Network
from pyro_causal.bench.random_scms.system import Codes, Coding, Levels

# These leave an error of a few ten-thousandths.
DRAWS = 8192
# Larger tensors fall out of the processor's cache.
_BATCH = 16_384


def mean_rewards(network: Network, known: Codes, draws: int = DRAWS) -> Tensor:
    """The mean reward in each row of `known`, the codes of all contexts and of the set actions."""
    if not known:
        return _batch(network, known, draws)
    parts = zip(*(codes.split(max(1, _BATCH // draws)) for codes in known.values()), strict=True)
    return torch.cat([_batch(network, dict(zip(known, p, strict=True)), draws) for p in parts])


@cache
def evenly_spread(count: int, size: int) -> Tensor:
    """`count` points in the open unit cube, with a row for each of its `size` dimensions."""
    points = SobolEngine(size, scramble=True, seed=0).draw(count, dtype=torch.float64)
    # At the middles of `count` equal cells, so that each dimension alone is symmetric.
    return ((points.T * count).floor() + 0.5).contiguous() / count


def uniform_codes(coding: Coding, shares: Tensor) -> Tensor:
    if isinstance(coding, Levels):
        return coding.codes[(shares * len(coding.codes)).long()]
    return 2 * shares - 1


def _batch(network: Network, known: Codes, draws: int) -> Tensor:
    """Dimensions are the discrete mediator's levels, if there is one, the rows and the draws."""
    free = [name for name in network.actions if name not in known and name not in network.habits]
    names = [*network.late, *network.hidden, *network.mediators, *free]
    shares = dict(zip(names, evenly_spread(draws, len(names))[:, None], strict=True))
    codes = {name: column[:, None] for name, column in known.items()}
    codes |= {name: 2 * shares[name] - 1 for name in network.hidden}
    for name in (*network.late, *free):
        coding = network.codings[name]
        is_normal = name in network.late and not isinstance(coding, Levels)
        share = shares[name]
        codes[name] = SPREAD * _normal(share) if is_normal else uniform_codes(coding, share)
    codes |= {name: m.pull(codes) for name, m in network.habits.items() if name not in known}
    chances = torch.ones(1, 1, 1, dtype=torch.float64)
    for name, equation in network.mediators.items():
        if isinstance(levels := network.codings[name], Levels):
            # Summing over levels is exact, and keeps the mean smooth in the actions.
            chances = equation.chances(codes, levels).movedim(-1, 0)
            codes[name] = levels.codes[:, None, None]
        else:
            codes[name] = equation.centre(codes) + equation.spread(codes) * _normal(shares[name])
    return (chances * network.reward.centre(codes)).sum(0).mean(-1)


def _normal(shares: Tensor) -> Tensor:
    scores = torch.special.ndtri(shares)
    # Few draws miss the tails, and would understate the noise.
    return scores / scores.square().mean().sqrt()
