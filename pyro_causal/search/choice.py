"""Choosing one stage's actions from its reward model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.acquisition.duplicates import Filter, familiar, repeats, unless_neglected
from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.acquisition.functions import Acquisition
from pyro_causal.acquisition.maximiser import MOST_SPREAD_POINTS, maximise
from pyro_causal.errors import CausalError
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.surrogate import RewardModel

_EXPLORING_ROUNDS = 3
_STARTS, _SPREAD_WITH_A_NETWORK = 8, 64
_CONTEXTS_AT_ONCE = 64


@dataclass(frozen=True)
class Unfinished:
    """The trials of a scope in which a stage has acted, but that have given no reward."""

    pending: Rows = ()
    failed: Rows = ()


@dataclass(frozen=True)
class Exploration:
    """How far one trial strays.

    Attributes:
        middle, corner: Factors on the standard deviation there, as the acquisition sees it.
        novelty: If any actions lie this many length scales from all that were tried, it takes such.
        costs: Those of points, relative to the cheapest, if they are to count.
    """

    middle: float
    corner: float
    novelty: float
    costs: Callable[[np.ndarray], np.ndarray] | None


def explore(
    model: RewardModel,
    known: Mapping[str, Value],
    unfinished: Unfinished,
    acquisition: Acquisition,
    rng: np.random.Generator,
    is_early: bool,
    musts: Sequence[Filter] = (),
    schedule: Exploration | None = None,
) -> np.ndarray:
    """The point most worth trying, given the stage's `known` inputs and whether others follow.

    `musts` come before all other filters.
    """
    context = model.contexts.features([known])
    pending = model.inputs_of(unfinished.pending) if unfinished.pending else None
    risk = model.risk(unfinished.failed)
    rules = [*musts, *_filters(model, context, unfinished, is_early, schedule)]

    def evaluate(points: np.ndarray) -> np.ndarray:
        moments = model.predict(context, points, pending)
        if schedule:
            extremeness = model.actions.extremeness(points)
            moments[..., 1] *= schedule.middle + extremeness * (schedule.corner - schedule.middle)
        if model.penalty:
            moments[..., 0] -= model.penalty(context, points, 1.0)
        return risk.discount(model.inputs(context, points), moments) if risk else moments

    def rank(points: np.ndarray, moments: np.ndarray) -> np.ndarray:
        scores = np.asarray(acquisition(moments[0, :, 0], moments[0, :, 1], rng), dtype=float)
        if scores.shape != points.shape[1:2] or np.isnan(scores).any():
            raise CausalError("The acquisition function must return one number for each candidate.")
        if schedule and schedule.costs:
            gains = scores - moments[0, :, 0].max()
            scores = gains * schedule.costs(points[0]) ** -np.sign(gains)
        allowed = np.ones(len(scores), dtype=bool)
        for rule in rules:
            remaining = allowed & ~rule(points[0])
            allowed = remaining if remaining.any() else allowed
        return np.where(allowed, scores.clip(-1e300, 1e300), -1e301)[None]

    space = model.actions
    rounds = _EXPLORING_ROUNDS + int(math.log2(space.size))
    starts, shift = _promising_points(model, context), rng.random(space.size)
    return maximise(evaluate, space, starts, rounds, rank, shift, spread_for(model))[0][0]


def exploit(
    model: RewardModel,
    contexts: np.ndarray,
    rounds: int,
    optimism: float = 0.0,
    risk: FailureRisk | None = None,
) -> np.ndarray:
    """For each encoded context, the point with the best mean plus `optimism` deviations."""

    def best_for(part: np.ndarray) -> np.ndarray:
        evaluate = partial(penalised_mean, model, part, optimism=optimism, risk=risk)
        starts = _promising_points(model, part)
        return maximise(evaluate, model.actions, starts, rounds, most=spread_for(model))[0]

    if len(contexts) == 1:
        return best_for(contexts)
    distinct, position = np.unique(contexts, axis=0, return_inverse=True)
    parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
    return np.concatenate([best_for(part) for part in parts])[position.reshape(-1)]


def spread_for(model: RewardModel) -> int:
    """The most evenly spread points to score in each of many contexts. Networks are slow."""
    return _SPREAD_WITH_A_NETWORK if model.guides else MOST_SPREAD_POINTS


def penalised_mean(
    model: RewardModel,
    contexts: np.ndarray,
    points: np.ndarray,
    optimism: float,
    risk: FailureRisk | None,
) -> np.ndarray:
    """What `exploit` maximises."""
    bound = upper_bound(model, contexts, points, optimism)
    if model.penalty:
        bound = bound - model.penalty(contexts, points, 0.0)
    if risk is None:
        return bound
    return risk.discount(model.inputs(contexts, points), bound[..., None])[..., 0]


def upper_bound(
    model: RewardModel, contexts: np.ndarray, points: np.ndarray, optimism: float
) -> np.ndarray:
    """The mean plus `optimism` standard deviations."""
    if not optimism:
        return model.mean(contexts, points)
    return model.predict(contexts, points) @ np.array([1.0, optimism])


def _filters(
    model: RewardModel,
    context: np.ndarray,
    unfinished: Unfinished,
    is_early: bool,
    schedule: Exploration | None,
) -> list[Filter]:
    rows, space, pending = (
        [*unfinished.pending, *unfinished.failed],
        model.actions,
        unfinished.pending,
    )
    points = np.concatenate([space.points(rows), model.points])
    contexts = [model.contexts.features(rows), model.gp.inputs[:, : context.shape[1]]]
    here = (np.concatenate(contexts) == context).all(1)
    awaited = points[: len(pending)][here[: len(pending)]]
    found, place = repeats(awaited, points[here]), int(len(awaited) > 0)
    found[place:place] = unless_neglected(space, points) if is_early else []
    # A model that only networks fill has one point, which was never tried.
    if schedule and schedule.novelty and len(model.points) > 1:
        lengthscales = model.lengthscales[context.shape[1] :]
        found.append(familiar(space, points, schedule.novelty * lengthscales))
    return found


def _promising_points(model: RewardModel, contexts: np.ndarray) -> np.ndarray:
    """For each context, the actions of the best trials and of those in the nearest contexts."""
    best = model.gp.targets.argsort(kind="stable")[-_STARTS:]
    past = model.gp.inputs[:, : contexts.shape[1]]
    distances = (past**2).sum(1) - 2 * contexts @ past.T
    # Among equally near trials the latest, which knew the most, are taken.
    nearest = (-distances).argsort(axis=1, kind="stable")[:, -_STARTS:]
    return model.points[np.concatenate([np.tile(best, (len(contexts), 1)), nearest], axis=1)]
