"""The most that a set of actions can earn in each of some contexts of a network.

The search screens many settings on a few draws, and climbs from the best on more. Levels that are
slightly off cost only the square of their error, so only the last mean needs all the draws.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from pyro_causal.bench.networks.means import evenly_spread, mean_rewards, uniform_codes
from pyro_causal.bench.networks.system import Network
from pyro_causal.bench.random_scms.system import Codes, Continuum

# Shared among the contexts, which then try each other's best settings.
_CANDIDATES, _STARTS = 16_384, 200
_FEW_DRAWS, _SOME_DRAWS, _MANY_DRAWS = 16, 64, 256


class Search:
    """A table of settings has dimensions for contexts, for rival settings and for actions."""

    def __init__(self, network: Network, contexts: Codes, actions: Iterable[str]) -> None:
        self._network, self._contexts, self._actions = network, contexts, list(actions)
        self._count = max(map(len, contexts.values()), default=1)
        codings = [network.codings[name] for name in self._actions]
        self._is_real = torch.tensor([isinstance(coding, Continuum) for coding in codings])
        self._settings = torch.zeros(self._count, 1, len(codings), dtype=torch.float64)

    def rough(self) -> Tensor:
        """The mean reward in each context, after a first search."""
        if self._actions:
            size = min(2048, 2 ** (_CANDIDATES // self._count).bit_length())
            starts = self._best(self._candidates(size), min(32, _STARTS // self._count), _FEW_DRAWS)
            self._settings = self._climbed(starts, _SOME_DRAWS // 2, 0.12, 20)
        return self._means(self._settings, _MANY_DRAWS).amax(1)

    def exact(self) -> Tensor:
        """The best mean reward in each context. `rough` comes first."""
        settings = self._settings
        if self._actions:
            if self._count > 1:
                winners = self._best(settings, 1, _SOME_DRAWS).transpose(0, 1)
                shared = self._best(winners.expand(self._count, -1, -1), 2, _FEW_DRAWS)
                settings = torch.cat([settings, self._climbed(shared, _SOME_DRAWS, 0.06, 15)], 1)
            kept = min(4, 100 // self._count)
            settings = self._best(settings, kept, _MANY_DRAWS)
            settings = self._best(self._climbed(settings, _MANY_DRAWS, 0.04, 25), 1, _MANY_DRAWS)
        return mean_rewards(self._network, self._known(settings)).expand(self._count)

    def _candidates(self, size: int) -> Tensor:
        columns = zip(self._actions, evenly_spread(size, len(self._actions)), strict=True)
        codes = torch.stack([uniform_codes(self._network.codings[n], s) for n, s in columns], -1)
        # The best level is often an end of the domain.
        stretched = torch.where(self._is_real, 1.2 * codes, codes).clamp(-1, 1)
        return stretched.expand(self._count, -1, -1)

    def _best(self, settings: Tensor, count: int, draws: int) -> Tensor:
        order = self._means(settings, draws).topk(count, 1).indices
        return settings.take_along_dim(order[..., None], 1)

    def _climbed(self, settings: Tensor, draws: int, rate: float, steps: int) -> Tensor:
        """Adam with a falling rate, kept within the domains."""
        drift = power = torch.zeros_like(settings)
        for step in range(steps):
            with torch.enable_grad():
                settings = settings.detach().requires_grad_()
                (slope,) = torch.autograd.grad(self._means(settings, draws).sum(), settings)
            drift, power = 0.6 * drift + 0.4 * slope, 0.8 * power + 0.2 * slope**2
            move = rate * (1 - step / steps) * drift / (power.sqrt() + 1e-9)
            settings = (settings.detach() + self._is_real * move).clamp(-1, 1)
        return settings

    def _means(self, settings: Tensor, draws: int) -> Tensor:
        return mean_rewards(self._network, self._known(settings), draws).reshape(self._count, -1)

    def _known(self, settings: Tensor) -> Codes:
        rivals = settings.shape[1]
        seen = {name: codes.repeat_interleave(rivals) for name, codes in self._contexts.items()}
        return seen | dict(zip(self._actions, settings.flatten(0, 1).T, strict=True))
