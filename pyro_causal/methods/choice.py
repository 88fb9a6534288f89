"""Choosing one stage's actions from its reward model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pyro_causal.errors import CausalError
from pyro_causal.problem.values import Value
from pyro_causal.surrogates.acquisition import Acquisition
from pyro_causal.surrogates.context_space import Rows
from pyro_causal.surrogates.maximiser import maximise
from pyro_causal.surrogates.surrogate import RewardModel

_EXPLORING_ROUNDS = 3
_STARTS = 8
_CONTEXTS_AT_ONCE = 64
# As shares of each domain: actions nearer than the first count as the same, and a failure says
# little about those further than the second.
_SAME_ACTION, _FAILURE_REACH = 0.01, 0.25


@dataclass(frozen=True)
class Unfinished:
    """The trials of a scope in which a stage has acted, but that have given no reward."""

    pending: Rows = ()
    failed: Rows = ()


def explore(
    model: RewardModel,
    known: Mapping[str, Value],
    unfinished: Unfinished,
    acquisition: Acquisition,
    rng: np.random.Generator,
) -> np.ndarray:
    """The point most worth trying, given the stage's `known` inputs."""
    context = model.contexts.features([known])
    pending = model.inputs_of(unfinished.pending) if unfinished.pending else None
    stale = _stale_points(model, context)

    def evaluate(points: np.ndarray) -> np.ndarray:
        belief = model.predict(context, points, pending)
        if unfinished.failed:
            risk = _failure_risk(model, points, unfinished.failed)[..., None]
            belief = (1 - risk) * belief + risk * [_failure_reward(model), 0]
        return belief

    def rank(points: np.ndarray, belief: np.ndarray) -> np.ndarray:
        scores = np.asarray(acquisition(belief[0, :, 0], belief[0, :, 1], rng), dtype=float)
        if scores.shape != points.shape[1:2] or np.isnan(scores).any():
            raise CausalError("The acquisition function must return one number for each candidate.")
        scores = scores.clip(-1e300, 1e300)
        repeats = (points[0, :, None] == stale).all(-1).any(-1)
        return (scores if repeats.all() else np.where(repeats, -1e301, scores))[None]

    space = model.actions
    rounds = _EXPLORING_ROUNDS + int(math.log2(space.size))
    starts = _promising_points(model, context)
    return maximise(evaluate, space, starts, rounds, rank, rng.random(space.size))[0][0]


def exploit(
    model: RewardModel, contexts: np.ndarray, failed: Rows, rounds: int, optimism: float = 0.0
) -> np.ndarray:
    """For each encoded context, the point with the best mean plus `optimism` deviations."""

    def best_for(part: np.ndarray) -> np.ndarray:
        def evaluate(points: np.ndarray) -> np.ndarray:
            risk = _failure_risk(model, points, failed) if failed else 0.0
            return (1 - risk) * hope(model, part, points, optimism) + risk * _failure_reward(model)

        return maximise(evaluate, model.actions, _promising_points(model, part), rounds)[0]

    if len(contexts) == 1:
        return best_for(contexts)
    distinct, position = np.unique(contexts, axis=0, return_inverse=True)
    parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
    return np.concatenate([best_for(part) for part in parts])[position.reshape(-1)]


def hope(
    model: RewardModel, contexts: np.ndarray, points: np.ndarray, optimism: float
) -> np.ndarray:
    """The mean plus `optimism` standard deviations."""
    if not optimism:
        return model.mean(contexts, points)
    return model.predict(contexts, points) @ np.array([1.0, optimism])


def _promising_points(model: RewardModel, contexts: np.ndarray) -> np.ndarray:
    """For each context, the actions of the best trials and of those in the nearest contexts."""
    best = model.regression.y.argsort(kind="stable")[-_STARTS:]
    past = model.regression.X[:, : contexts.shape[1]]
    distances = (past**2).sum(1) - 2 * contexts @ past.T
    # Among equally near trials the latest, which knew the most, are taken.
    nearest = (-distances).argsort(axis=1, kind="stable")[:, -_STARTS:]
    return model.points[np.concatenate([np.tile(best, (len(contexts), 1)), nearest], axis=1)]


def _stale_points(model: RewardModel, context: np.ndarray) -> np.ndarray:
    """The points to rule out, if trials in this very context have begun to repeat themselves.

    A surrogate that is wrongly sure would otherwise suggest one discrete value for ever.
    """
    same_context = (model.regression.X[:, : context.shape[1]] == context).all(1)
    tried = (
        np.unique(model.points[same_context], axis=0) if same_context.any() else model.points[:0]
    )
    return tried if len(tried) < 1.5 * math.sqrt(same_context.sum()) else tried[:0]


def _failure_reward(model: RewardModel) -> float:
    """A failure counts as a standard deviation below the worst outcome."""
    return float(model.regression.y.min()) - 1


def _failure_risk(model: RewardModel, points: np.ndarray, failed: Rows) -> np.ndarray:
    """The share of nearby trials that failed, to a power at which chance mishaps weigh little."""
    tried = model.actions.features(np.concatenate([model.actions.points(failed), model.points]))
    candidates = model.actions.features(points.reshape(-1, model.actions.size))
    squares = cdist(candidates, tried, "sqeuclidean") / model.actions.size
    nearness = (squares + _SAME_ACTION**2) ** -2
    shares = nearness[:, : len(failed)].sum(1) / (nearness.sum(1) + _FAILURE_REACH**-4)
    return np.reshape(shares**4, points.shape[:2])
