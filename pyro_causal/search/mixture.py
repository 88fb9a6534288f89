"""Weighing the mechanisms against a scope's own Gaussian process, by how they predicted trials."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from pyro_causal.gp.regression import CachedGP
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.mechanisms.network import Given, Network
from pyro_causal.problem.values import is_usable

FEWEST_TO_JUDGE = 3
_BLOCKS, _MOST_JUDGED, _JUDGED_SHARE = 5, 100, 0.7
# A network without an advantage explores worse than the direct model, since it doubts more things.
# So it must predict better, by these log odds at first and for each trial.
_LOG_ODDS_WITH_AN_ADVANTAGE, _HANDICAP = 1.0, (5.0, 0.25)
# A model that is too sure of itself can still be the nearer, so its deviations may be scaled up.
_INFLATIONS = np.array([1.0, 3.0, 10.0])
_DEGREES_OF_FREEDOM = 8
_LEAST_WEIGHT = 0.04
# In standard deviations of a single outcome.
_CONTRADICTION = 5.0


def blocks(count: int) -> list[slice]:
    """The later of `count` trials in a few runs, each to be predicted from the trials before it."""
    first = max(FEWEST_TO_JUDGE, count - min(_MOST_JUDGED, math.ceil(_JUDGED_SHARE * count)))
    ends = np.unique(np.linspace(first, max(first, count), _BLOCKS + 1).round()).astype(int)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends.tolist())]


def own_forecast(gp: CachedGP, block: slice) -> np.ndarray:
    """The means and deviations that `gp` gave to a block of its points, before it had them."""
    return gp.given_only(np.arange(len(gp.targets)) < block.start).predict(gp.inputs[block])


def network_forecast(
    network: Network,
    learned: LearnedModel,
    given: Given,
    rows: Rows,
    actions: Collection[str],
    told: int,
) -> np.ndarray:
    """What the network expected of `rows` after `told` trials, from the `given` values alone.

    The columns are the mean, its deviation, and the luck of each row: how far the causes that
    no action moves, and that were seen only afterwards, shifted its mean. Unknown ones are NaN.
    """
    earlier = network.changed(lambda mechanism: mechanism.before(told))
    if earlier is None:
        return np.full((len(rows), 3), np.nan)
    moved = set(actions)
    for node in network.nodes:
        if not moved.isdisjoint(node.reads):
            moved.add(node.slot)
    late = [n.slot for n in network.nodes[:-1] if n.slot == n.variable and n.slot not in moved]
    luck = np.zeros(len(rows))
    if late:
        hindsight = {**learned.encode(rows, late), **given}
        luck = earlier.mean(hindsight, len(rows)) - earlier.mean(given, len(rows))
    return np.column_stack([earlier.predict(given, len(rows)), luck])


def misses_gaps(network: Network, given: Given, outcomes: np.ndarray) -> bool:
    """Whether it mispredicts some trials, from which their gaps have kept it from learning."""
    means, deviations = network.predict(given, len(outcomes)).T
    units = network.units(given)[network.nodes[-1].slot].var(1)[:, 0]
    return bool((np.abs(outcomes - means) > _CONTRADICTION * np.sqrt(deviations**2 + units)).any())


def with_gaps(network: Network, rows: Rows) -> list[int]:
    """The positions of the rows that lack one of its variables."""
    names = {node.variable for node in network.nodes if node.mechanism.curves}
    return [i for i, row in enumerate(rows) if not all(is_usable(row.get(n)) for n in names)]


def has_advantage(network: Network, known: Iterable[str], trials: int) -> bool:
    """Whether the outcome's mechanism is easier to learn than a direct model of some `trials`.

    It is if it can do without a `known` value, sees a cause that comes later, has more rows, or
    is a formula.
    """
    last, roots = network.nodes[-1], {node.slot for node in network.nodes if not node.reads}
    if last.mechanism.formula:
        return True
    has_more_rows = len(last.mechanism.curves[0].told) > 2 * trials
    return has_more_rows or not {*known} <= {*last.reads} or not roots.isdisjoint(last.reads)


def weights_of(
    own: np.ndarray,
    networks: Sequence[np.ndarray],
    advantages: Sequence[bool],
    outcomes: np.ndarray,
    multipliers: np.ndarray,
) -> np.ndarray:
    """The posterior probability of the own model and of each network, from their forecasts.

    Luck is taken off the outcomes for all alike. Else the weather would drown the comparison.
    """
    handicap = _HANDICAP[0] + _HANDICAP[1] * len(outcomes)
    odds = np.append(0.0, np.where(advantages, _LOG_ODDS_WITH_AN_ADVANTAGE, -handicap))
    if len(outcomes):
        forecasts = [own, *(np.where(np.isnan(n[:, :2]), own, n[:, :2]) for n in networks)]
        lucky = [outcomes - np.nan_to_num(network[:, 2]) for network in networks]
        outcomes = min(
            [outcomes, *lucky], key=lambda y: min(np.square(y - f[:, 0]).sum() for f in forecasts)
        )
        size = max(float(np.abs(outcomes - own[:, 0]).max()), 1e-9)
        noises = np.outer((size * np.logspace(-5, 0.25, 43)) ** 2, multipliers / multipliers.max())
        for position, (means, deviations) in enumerate(forecast.T for forecast in forecasts):
            variances = noises + np.square(np.outer(_INFLATIONS, deviations))[:, None]
            tails = np.log1p((outcomes - means) ** 2 / variances / _DEGREES_OF_FREEDOM)
            densities = -0.5 * (np.log(variances) + (_DEGREES_OF_FREEDOM + 1) * tails)
            odds[position] += logsumexp(densities.sum(-1))
    weights = softmax(np.nan_to_num(odds, nan=-np.inf))
    # A model with little weight would add more to the time than to the answer.
    weights[weights < _LEAST_WEIGHT] = 0.0
    return np.asarray(weights / weights.sum())


def mixed(weights: np.ndarray, moments: Sequence[np.ndarray]) -> np.ndarray:
    """The mean and deviation of a mixture, (..., 2). Disagreement adds to the deviation."""
    means, deviations = np.moveaxis(np.array(moments), -1, 0)
    mean = np.tensordot(weights, means, 1)
    variance = np.tensordot(weights, deviations**2 + (means - mean) ** 2, 1)
    return np.stack([mean, np.sqrt(variance)], axis=-1)


def no_surer_than(
    moments: np.ndarray, spreads: Sequence[float], overall: float, units: float
) -> np.ndarray:
    """A direct model's mean and deviation, no surer than an average of all `units` could be.

    It can take a rare, large loss for a dip in the curve. Networks give the `spreads` of single
    units, which count up to the `overall` spread of the outcomes.
    """
    spread = min(*spreads, overall) if spreads else 0.0
    return np.array([moments[0], max(moments[1], spread / math.sqrt(units))])


def widened(moments: np.ndarray, alternatives: Iterable[np.ndarray]) -> np.ndarray:
    """A mean and deviation, with the deviation that other hyperparameters make it deserve."""
    others = np.array([moments, *alternatives])
    variance = np.mean(others[:, 1] ** 2 + (others[:, 0] - moments[0]) ** 2)
    return np.array([moments[0], max(math.sqrt(variance), moments[1])])
