"""Choosing a regression's terms, and how far to shrink each, by marginal likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

# Leaves the plane all but free, and still solvable when inputs are collinear.
FREE = 1e-6

_LEAST_GAIN = 2.0
_MOST_ROUNDS = 60
_PENALTIES_PER_ROW = np.logspace(-9, 1, 31)


class Selection:
    """Stepwise search over blocks of features, each with a normal prior of its own scale.

    Args:
        products: All inner products of the features, then the targets, over `count` rows.
        free: How many leading features are always kept, unshrunk.
        widths: The sizes of the blocks that follow them.
        least_gain: The gain in log likelihood for which a block is taken in, or one for each.
    """

    def __init__(
        self,
        products: np.ndarray,
        count: int,
        free: int,
        widths: Sequence[int],
        least_gain: float | Sequence[float] = _LEAST_GAIN,
    ) -> None:
        self._least_gains = np.broadcast_to(least_gain, len(widths))
        ends = free + np.cumsum([0, *widths], dtype=int)
        self._products, self._count, self._free = products, count, free
        self._blocks = [
            np.arange(end - width, end) for width, end in zip(widths, ends[1:], strict=True)
        ]
        self._targets = np.arange(ends[-1], len(products))

    def penalties(self) -> dict[int, float]:
        """The ridge penalty of each block that earns its place."""
        chosen: dict[int, float] = {}
        for _ in range(_MOST_ROUNDS):
            offers = self._offers(chosen, [i for i in range(len(self._blocks)) if i not in chosen])
            offers = [(gain - self._least_gains[i], penalty, i) for gain, penalty, i in offers]
            if not offers or max(offers)[0] < 0:
                break
            _, penalty, block = max(offers)
            chosen[block] = penalty
            # The newcomer may explain what an earlier block only stood in for.
            for block in list(chosen):
                del chosen[block]
                [(gain, penalty, _)] = self._offers(chosen, [block])
                if gain >= self._least_gains[block] / 2:
                    chosen[block] = penalty
        return chosen

    def _offers(
        self, chosen: dict[int, float], blocks: list[int]
    ) -> list[tuple[float, float, int]]:
        """For each of `blocks`: its best gain in log likelihood, the penalty for it, and itself."""
        active = np.concatenate([np.arange(self._free), *(self._blocks[i] for i in chosen)])
        ridge = [FREE] * self._free + [p for i, p in chosen.items() for _ in self._blocks[i]]
        factor = np.linalg.cholesky(self._products[np.ix_(active, active)] + np.diag(ridge))
        wanted = np.concatenate([self._targets, *(self._blocks[i] for i in blocks)])
        explained = np.empty((len(self._products), len(active)))
        explained[wanted] = solve_triangular(
            factor, self._products[np.ix_(active, wanted)], lower=True, check_finite=False
        ).T
        targets = explained[self._targets]
        left = self._products[self._targets, self._targets] - np.square(targets).sum(1)
        # Targets are standardised; this floor stops the search from chasing rounding errors.
        misfit = left.clip(0) + 1e-9 * self._count
        penalties = self._count * _PENALTIES_PER_ROW
        offers: list[tuple[float, float, int]] = []
        # Blocks of one width are judged together, along a first axis.
        for width in {len(self._blocks[i]) for i in blocks}:
            group = [i for i in blocks if len(self._blocks[i]) == width]
            features = np.array([self._blocks[i] for i in group])
            own, down = explained[features], features[:, :, None]
            strengths, axes = np.linalg.eigh(
                self._products[down, features[:, None]] - own @ own.swapaxes(1, 2)
            )
            pulls = axes.swapaxes(1, 2) @ (self._products[down, self._targets] - own @ targets.T)
            totals = strengths.clip(0)[:, None] + penalties[:, None]
            share_left = (1 - (1 / totals) @ pulls**2 / misfit).clip(1e-12)
            cost = len(misfit) * np.log(totals / penalties[:, None]).sum(axis=2)
            gains = -0.5 * (cost + (self._count - self._free) * np.log(share_left).sum(axis=2))
            offers += zip(gains.max(1), penalties[gains.argmax(1)], group, strict=True)
        return offers
