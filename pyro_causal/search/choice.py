"""Choosing one stage's actions from its reward model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyro_causal.acquisition.duplicates import (
    Filter,
    Replicates,
    familiar,
    repeats,
    same_as,
    unless_neglected,
)
from pyro_causal.acquisition.failures import FailureRisk
from pyro_causal.acquisition.functions import Acquisition
from pyro_causal.acquisition.maximiser import MOST_LISTED, MOST_SPREAD_POINTS, maximise
from pyro_causal.errors import CausalError
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.values import Value
from pyro_causal.search.surrogate import RewardModel

_EXPLORING_ROUNDS, _ROUNDS_ON_AVERAGE = 3, 8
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
    context, (cases, weights) = model.contexts.features([known]), model.completions(known)
    pending = model.inputs_of(unfinished.pending) if unfinished.pending else None
    risk = model.risk(unfinished.failed)
    rules = [*musts, *_filters(model, context, unfinished, is_early, schedule)]
    needless = _needless_repeats(model, context, unfinished.failed)

    def evaluate(points: np.ndarray) -> np.ndarray:
        moments = model.predict(cases, points.repeat(len(cases), 0), pending)
        if len(cases) > 1:
            moments = np.tensordot(weights, moments, 1)[None]
        unsure = moments[..., 1:].copy()
        if schedule:
            extremeness = model.actions.extremeness(points)
            moments[..., 1] *= schedule.middle + extremeness * (schedule.corner - schedule.middle)
        if model.penalty:
            moments[..., 0] -= model.penalty(context, points, 1.0)
        moments = np.concatenate([moments, unsure], axis=-1)
        return risk.discount(model.inputs(context, points), moments) if risk else moments

    def rank(points: np.ndarray, moments: np.ndarray) -> np.ndarray:
        scores = np.asarray(acquisition(moments[0, :, 0], moments[0, :, 1], rng), dtype=float)
        if scores.shape != points.shape[1:2] or np.isnan(scores).any():
            raise CausalError("The acquisition function must return one number for each candidate.")
        if schedule and schedule.costs:
            gains = scores - moments[0, :, 0].max()
            scores = gains * schedule.costs(points[0]) ** -np.sign(gains)
        allowed = np.ones(len(scores), dtype=bool)
        for is_ruled_out in (
            *(rule(points[0]) for rule in rules),
            needless(points[0], moments[0, :, ::2]),
        ):
            remaining = allowed & ~is_ruled_out
            allowed = remaining if remaining.any() else allowed
        return np.where(allowed, scores.clip(-1e300, 1e300), -1e301)[None]

    space = model.actions.given(known)
    rounds = _EXPLORING_ROUNDS + int(math.log2(space.size))
    starts, shift = _promising_points(model, context), rng.random(space.size)
    if space.count > MOST_LISTED and space.cell_widths.all():
        starts = np.concatenate(
            [starts, space.neighbours(starts[0, _STARTS // 2 : _STARTS])[None]], 1
        )
    return maximise(evaluate, space, starts, rounds, rank, shift, spread_for(model, len(cases)))[0][
        0
    ]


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
        return maximise(evaluate, model.actions_in(part), starts, rounds, most=spread_for(model))[0]

    if len(contexts) == 1:
        return best_for(contexts)
    distinct, position = np.unique(contexts, axis=0, return_inverse=True)
    parts = np.split(distinct, range(_CONTEXTS_AT_ONCE, len(distinct), _CONTEXTS_AT_ONCE))
    return np.concatenate([best_for(part) for part in parts])[position.reshape(-1)]


def on_average(
    model: RewardModel, contexts: np.ndarray, weights: np.ndarray, risk: FailureRisk | None
) -> np.ndarray:
    """The one point with the best weighted mean over some encoded contexts."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        each = penalised_mean(model, contexts, points.repeat(len(contexts), 0), 0.0, risk)
        return np.asarray(weights[None] @ each)

    starts = _promising_points(model, contexts[:1])
    found = maximise(
        evaluate, model.actions_in(contexts[:1]), starts, _ROUNDS_ON_AVERAGE, most=spread_for(model)
    )
    return np.asarray(found[0][0])


def spread_for(model: RewardModel, contexts: float = math.inf) -> int:
    """The most evenly spread points to score in each of some `contexts`. Networks are slow."""
    if model.guides:
        return _SPREAD_WITH_A_NETWORK
    return MOST_LISTED // 2 if contexts == 1 or not model.contexts.names else MOST_SPREAD_POINTS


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
    contexts = [model.contexts.features(rows), model.met]
    here = (np.concatenate(contexts) == context).all(1)
    awaited = points[: len(pending)][here[: len(pending)]]
    found, place = repeats(awaited, points[here]), int(len(awaited) > 0)
    found[place:place] = unless_neglected(space, points) if is_early else []
    # A model that only networks fill has one point, which was never tried.
    if schedule and schedule.novelty and len(model.points) > 1:
        lengthscales = model.lengthscales[context.shape[1] :]
        found.append(familiar(space, points, schedule.novelty * lengthscales))
    return found


def _needless_repeats(
    model: RewardModel, context: np.ndarray, failed: Rows
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Says which of some points, with their moments, would teach less than a new one of them."""
    space, here = model.actions, (model.met == context).all(1)
    if not space.cell_widths.all() or len(model.points) < 2:
        return lambda points, moments: np.zeros(len(points), dtype=bool)
    is_tried = same_as(model.points[here])
    has_failed = same_as(space.points(failed)[(model.contexts.features(failed) == context).all(1)])
    replicates = Replicates.of(model.gp.inputs, model.gp.targets, model.gp.noise_variance)

    def needless(points: np.ndarray, moments: np.ndarray) -> np.ndarray:
        old, lost = is_tried(points), has_failed(points)
        best = moments[old, 0].max(initial=-np.inf)
        return np.asarray((old | lost) & replicates.teach_less_than(moments[~old & ~lost], best))

    return needless


def _promising_points(model: RewardModel, contexts: np.ndarray) -> np.ndarray:
    """For each context, the actions of the best trials and of those in the nearest contexts."""
    best = model.gp.targets.argsort(kind="stable")[-_STARTS:]
    distances = (model.met**2).sum(1) - 2 * contexts @ model.met.T
    # Among equally near trials the latest, which knew the most, are taken.
    nearest = (-distances).argsort(axis=1, kind="stable")[:, -_STARTS:]
    return model.points[np.concatenate([np.tile(best, (len(contexts), 1)), nearest], axis=1)]
