"""Which variables matter: how far each one moves the target's mean, through the mechanisms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyro_causal.estimate import Estimate
from pyro_causal.graph.diagram import closure
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.network import Network
from pyro_causal.report.learned import Learned, causes_among

_CASES, _LEVELS = 24, 9
# The highest and the lowest of several estimates differ by more than two errors by chance alone.
_ERRORS_TO_SHOW = 3.0


@dataclass(frozen=True)
class Importance:
    """One variable's swing: the range of the target's mean as it is set to each of its levels.

    Attributes:
        swing: None if the mechanisms do not identify it, or if there are `poor_fits`.
        is_shown: Its levels differ by more than chance.
        is_cause: Otherwise the swing only compares units that differ in it.
        poor_fits: The variables on its way to the target whose mechanisms predict poorly.
    """

    name: str
    swing: Estimate | None = None
    is_shown: bool = False
    is_cause: bool = False
    poor_fits: Sequence[str] = ()


def importances(learned: Learned) -> list[Importance]:
    """Those that the rows show come first, and then the largest. Empty without a network."""
    model, plan, known = learned.model, learned.plan, learned.actions | learned.seen
    network = learned.network
    if network is None:
        return []
    networks = [network, *network.alternatives()]
    read = sorted(name for name in known if network.reads(name))
    rows = model.rows_with(read)
    if not rows:
        return []
    places = np.unique(np.linspace(0, len(rows) - 1, _CASES).round().astype(int))
    cases = model.encode([rows[place] for place in places], read)
    drawn = {slot for slot, use in plan.items() if slot == use.factor.name} - known
    siblings = learned.diagram.project(known | {use.factor.name for use in plan.values()}).siblings
    causes = causes_among(model.diagram.cut(learned.actions), learned.target, known)
    readers = {n: frozenset(s for s in plan if n in plan[s].reads) for n in (*plan, *known)}
    found, unit = [], learned.scale.unit
    for name in sorted(drawn.union(read) - {learned.target}):
        grid = _grid(model.encoder(name), [row[name] for row in model.rows_with([name])])
        if len(grid) < 2:
            continue
        # Whatever is set passes nothing on.
        later = closure(readers[name] - known, readers, within=plan.keys() - known)
        poor = [fit.name for s, fit in learned.regressions.items() if s in later and fit.is_poor]
        # Replacing a factor sets its variable only if that shares no hidden cause with another.
        if name not in known and siblings[name]:
            found.append(Importance(name))
        elif poor:
            found.append(Importance(name, poor_fits=list(dict.fromkeys(poor))))
        else:
            drops, errors, sampling = _drops(networks, cases, len(places), name, grid)
            swing = Estimate(float(drops[0]) * unit, math.hypot(errors[0], sampling) * unit)
            # The worst level is often barely tried, so a middling one may be the clearer.
            is_shown = bool((drops > _ERRORS_TO_SHOW * errors).any())
            is_cause = name in causes or name not in learned.seen
            found.append(Importance(name, swing, is_shown, is_cause))
    return sorted(found, key=lambda i: (not i.is_shown, -i.swing.mean if i.swing else np.inf))


def _grid(encoder: Encoder, values: Sequence[Any]) -> np.ndarray:
    """Encoded levels across the values that were met; none for a vector."""
    if not values or (encoder.width > 1 and not encoder.labels):
        return np.empty((0, encoder.width))
    codes = encoder.encode(values)
    distinct = np.unique(codes, axis=0)
    if encoder.labels or len(distinct) <= 2 * _LEVELS:
        return distinct[distinct.any(1)] if encoder.labels else distinct
    # Even steps cover the range, and quantiles the narrow peak at which trials crowd.
    quantiles = np.quantile(codes, np.linspace(0.005, 0.995, _LEVELS), method="nearest")
    return np.unique([quantiles, np.linspace(quantiles[0], quantiles[-1], _LEVELS)])[:, None]


def _drops(
    networks: Sequence[Network],
    cases: Mapping[str, np.ndarray],
    count: int,
    name: str,
    grid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The reward's mean drop from a case's best level to its worst and its middling one.

    With these come their standard errors, and the first one's error from the sample of cases.
    All `networks` but the first are draws of its hyperparameters.
    """
    network, *others = networks
    crossed = {other: codes.repeat(len(grid), axis=0) for other, codes in cases.items()}
    means = network.mean(crossed | {name: np.tile(grid, (count, 1))}, count * len(grid))
    chosen = means.reshape(count, -1).argsort(1)[:, [-1, 0, (len(grid) - 1) // 2]]
    given = {other: np.tile(codes, (3, 1)) for other, codes in cases.items()}
    given[name] = grid[chosen.T.ravel()]

    def drops(values: np.ndarray) -> np.ndarray:
        averages = values.reshape(3, count, -1).mean(1)
        return np.asarray(averages[0] - averages[1:])

    # Only the result needs many units; choosing levels and errors do with a few.
    found = drops(replace(network, is_fine=True).mean(given, 3 * count))
    rough = drops(network.mean(given, 3 * count))
    shifts = [(drops(n.mean(given, 3 * count)) - rough) / len(others) ** 0.5 for n in others]
    parts = np.hstack([drops(network.jacobian(given, 3 * count)), *shifts])
    sampling = np.ptp(means.reshape(count, -1), axis=1).std() / count**0.5
    return found[:, 0], np.linalg.norm(parts, axis=1), float(sampling)
