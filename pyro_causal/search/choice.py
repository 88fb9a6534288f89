"""Choosing one stage's actions from its reward model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.acquisition.duplicates import Veto, familiar, vetoes
from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.acquisition.functions import Acquisition
from pyro_causal.acquisition.maximiser import maximise
from pyro_causal.errors import CausalError
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.surrogate import RewardModel

_EXPLORING_ROUNDS = 3
_STARTS = 8
_CONTEXTS_AT_ONCE = 64


@dataclass(frozen=True)
class Unfinished:
    """The trials of a scope in which a stage has acted, but that have given no reward."""

    pending: Rows = ()
    failed: Rows = ()


@dataclass(frozen=True)
class Boldness:
    """How far a trial strays.

    Attributes:
        middle, corner: Factors on the standard deviation there, as the acquisition sees it.
        novelty: If any actions lie this many length scales from all that were tried, it takes such.
    """

    middle: float
    corner: float
    novelty: float


def explore(
    model: RewardModel,
    known: Mapping[str, Value],
    unfinished: Unfinished,
    acquisition: Acquisition,
    rng: np.random.Generator,
    is_early: bool,
    musts: Sequence[Veto] = (),
    boldness: Boldness | None = None,
) -> np.ndarray:
    """The point most worth trying, given the stage's `known` inputs and whether others follow.

    `musts` come before all other vetoes.
    """
    context = model.contexts.features([known])
    pending = model.inputs_of(unfinished.pending) if unfinished.pending else None
    risk = FailureRisk.of(model, unfinished.failed)
    rules = [*musts, *vetoes(model, context, unfinished.pending, unfinished.failed, is_early)]
    if boldness and boldness.novelty:
        rules.append(familiar(model, [*unfinished.pending, *unfinished.failed], boldness.novelty))

    def evaluate(points: np.ndarray) -> np.ndarray:
        belief = model.predict(context, points, pending)
        if boldness:
            extremeness = model.actions.extremeness(points)
            belief[..., 1] *= boldness.middle + extremeness * (boldness.corner - boldness.middle)
        if model.penalty:
            belief[..., 0] -= model.penalty(context, points, 1.0)
        return risk.discount(model.inputs(context, points), belief) if risk else belief

    def rank(points: np.ndarray, belief: np.ndarray) -> np.ndarray:
        scores = np.asarray(acquisition(belief[0, :, 0], belief[0, :, 1], rng), dtype=float)
        if scores.shape != points.shape[1:2] or np.isnan(scores).any():
            raise CausalError("The acquisition function must return one number for each candidate.")
        allowed = np.ones(len(scores), dtype=bool)
        for veto in rules:
            remaining = allowed & ~veto(points[0])
            allowed = remaining if remaining.any() else allowed
        return np.where(allowed, scores.clip(-1e300, 1e300), -1e301)[None]

    space = model.actions
    rounds = _EXPLORING_ROUNDS + int(math.log2(space.size))
    starts = _promising_points(model, context)
    return maximise(evaluate, space, starts, rounds, rank, rng.random(space.size))[0][0]


def exploit(
    model: RewardModel,
    contexts: np.ndarray,
    rounds: int,
    optimism: float = 0.0,
    risk: FailureRisk | None = None,
) -> np.ndarray:
    """For each encoded context, the point with the best mean plus `optimism` deviations."""

    def best_for(part: np.ndarray) -> np.ndarray:
        evaluate = partial(merit_of, model, part, optimism=optimism, risk=risk)
        return maximise(evaluate, model.actions, _promising_points(model, part), rounds)[0]

    if len(contexts) == 1:
        return best_for(contexts)
    distinct, position = np.unique(contexts, axis=0, return_inverse=True)
    parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
    return np.concatenate([best_for(part) for part in parts])[position.reshape(-1)]


def merit_of(
    model: RewardModel,
    contexts: np.ndarray,
    points: np.ndarray,
    optimism: float,
    risk: FailureRisk | None,
) -> np.ndarray:
    """What `exploit` maximises."""
    hoped = hope(model, contexts, points, optimism)
    if model.penalty:
        hoped = hoped - model.penalty(contexts, points, 0.0)
    if risk is None:
        return hoped
    return risk.discount(model.inputs(contexts, points), hoped[..., None])[..., 0]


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
