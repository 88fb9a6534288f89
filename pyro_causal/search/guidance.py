"""Giving a scope's reward models the networks of mechanisms that bear on them."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.mechanisms.encoding import ContextSpace, Encoder, Rows
from pyro_causal.mechanisms.factors import Factor
from pyro_causal.mechanisms.mechanism import Dataset, Mechanism
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.mechanisms.network import Network, Node
from pyro_causal.policies.network import Input
from pyro_causal.problem.domains import Categorical, Domain, grid_of, is_ranked
from pyro_causal.search.choice import exploit, upper_bound
from pyro_causal.search.induction import Task
from pyro_causal.search.mixture import (
    FEWEST_TO_JUDGE,
    blocks,
    has_advantage,
    misses_gaps,
    network_forecast,
    own_forecast,
    weights_of,
    with_gaps,
)
from pyro_causal.search.surrogate import Guide, Readings, RewardModel

_STATES, _ROUNDS = 60, 2
_SPARE_ROWS = 2

Models = Mapping[Stage, RewardModel]


class Guidance:
    """The last stage's networks run to the target. An earlier stage's run to the next stage's
    inputs, and end in a curve through the best that this can earn (fitted value iteration).
    """

    def __init__(self, learned: LearnedModel, scope: Scope, task: Task) -> None:
        self._learned, self._target, self._scope, self._task = learned, task.target, scope, task
        self._weights: dict[Stage, tuple[object, np.ndarray]] = {}
        self._latest: tuple[int, Models] = -1, {}

    def while_searching(
        self, models: Models, rows: Rows, told: Sequence[int], optimism: float
    ) -> Models:
        """Without `models`, the networks stand alone if they have enough to go by."""
        if self._latest[0] != self._learned.told:
            judged = [position for position in told if position < self._learned.fitted_to]
            self._latest = self._learned.told, self._guided(models, rows, judged, optimism)
        return self._latest[1]

    def for_good(self, models: Models, rows: Rows, told: Sequence[int]) -> Models:
        """With networks that later trials leave as they are."""
        found = self._guided(models, rows, told, 0.0)
        for model in found.values():
            model.guides = [replace(g, network=g.network.frozen()) for g in model.guides]
        return found

    def _guided(self, models: Models, rows: Rows, told: Sequence[int], optimism: float) -> Models:
        stages, found = self._task.stages, dict(models)
        later: Stage | None = None
        for position, stage in reversed(list(enumerate(stages))):
            if not self._is_markov(position):
                break
            outcome = self._target if later is None else self._value(later, found[later], optimism)
            networks = self._networks(stage, outcome, bool(models)) if outcome else []
            model = models.get(stage) or (self._blank(stage) if networks else None)
            if model is None:
                break
            if networks and (inputs := self._inputs(model)) is not None:
                weights = np.full(len(networks), 1 / len(networks))
                if models:
                    weights = self._weigh(stage, model, networks, rows, told)[1:]
                    weights = weights * [
                        not w or self._fits_gaps(stage, model, n, rows)
                        for n, w in zip(networks, weights, strict=True)
                    ]
                found[stage] = guided = copy.copy(model)
                guided.networks = [
                    Guide(network, {n: i for n, i in inputs.items() if network.reads(n)}, weight)
                    for network, weight in zip(networks, weights.tolist(), strict=True)
                ]
                guided.guides = [guide for guide in guided.networks if guide.weight]
            elif not models:
                break
            later = stage
        return found

    def _is_markov(self, position: int) -> bool:
        """Whether the earlier stages bear on what follows this one only through what it knows."""
        stages, factorisation = self._task.stages, self._learned.factorisation
        known = frozenset(stages[position].inputs + stages[position].actions)
        forgotten = {name for s in stages[:position] for name in s.inputs + s.actions} - known
        if not forgotten:
            return True
        following = stages[position + 1].inputs if stages[position + 1 :] else [self._target]
        reached = factorisation.diagram.under(self._scope).connected(forgotten, known)
        inputs, actions = tuple(sorted(known)), known.intersection(self._scope)
        return all(
            name not in reached
            and factorisation.informs(self._scope, Factor(name, inputs, actions))
            for name in set(following) - known
        )

    def _networks(self, stage: Stage, outcome: str | Node, has_trials: bool) -> list[Network]:
        learned, known = self._learned, frozenset(stage.inputs + stage.actions)
        # Observations that no trial has checked could send the first trials to the worst corner.
        if not has_trials and learned.told < FEWEST_TO_JUDGE:
            return []
        wanted = frozenset([outcome] if isinstance(outcome, str) else outcome.reads)
        actions, found = known.intersection(self._scope), []
        for plan in learned.plans(wanted, actions, known - actions):
            is_direct = plan is not None and [*plan] == [outcome]
            # One regression on the scope's own inputs and trials would repeat its own model.
            if plan is None or (is_direct and not learned.adds_to(plan[self._target], self._scope)):
                continue
            network = learned.network(plan, outcome)
            if network and (has_trials or network.has_spare_rows(_SPARE_ROWS)):
                found.append(network)
        return found

    def _value(self, stage: Stage, model: RewardModel, optimism: float) -> Node | None:
        """The best that `stage` can earn, as a mechanism of its inputs."""
        rows = self._learned.rows_with(stage.inputs)
        rows = rows[:: -max(1, len(rows) // _STATES)]
        if len(rows) < 2 * _SPARE_ROWS or not stage.inputs:
            return None
        contexts = model.contexts.features(rows)
        best = exploit(model, contexts, _ROUNDS)[:, None]
        values = model.scale.decode(upper_bound(model, contexts, best, optimism))[:, 0]
        inputs = np.hstack([*self._learned.encode(rows, stage.inputs).values()])
        mechanism = Mechanism.of_number(Dataset.of_units(inputs, values))
        return Node(self._target, self._target, mechanism, stage.inputs)

    def _blank(self, stage: Stage) -> RewardModel | None:
        """A model with no trial, for networks to fill."""
        task, rows = self._task, self._learned.rows_with(stage.inputs)
        if not rows:
            return None
        space = ActionSpace({name: task.domains[name] for name in stage.actions})
        row = {**rows[0], **space.values(np.full(space.size, 0.5))}
        contexts, one = ContextSpace(stage.inputs, task.domains, rows), np.ones(1)
        readings = Readings(0 * one, one, 0 * one, 1.0)
        return RewardModel(
            task.settings, stage, task.domains, [row], readings, None, contexts, task.regions
        )

    def _weigh(
        self,
        stage: Stage,
        model: RewardModel,
        networks: Sequence[Network],
        rows: Rows,
        told: Sequence[int],
    ) -> np.ndarray:
        learned, gp, scale = self._learned, model.gp, model.scale
        # An earlier stage's network changes with every trial.
        state = learned.fitted_to if stage == self._task.stages[-1] else -learned.told
        key = model.fitted, state, len(told)
        if stage not in self._weights or self._weights[stage][0] != key:
            runs, names = blocks(len(told)), stage.inputs + stage.actions
            judged = slice(runs[0].start, runs[-1].stop) if runs else slice(0)
            own = [np.empty((0, 2)), *(own_forecast(gp, run) for run in runs)]
            forecasts = [[np.empty((0, 3))] for _ in networks]
            for run in runs:
                given = learned.encode(rows[run], names)
                for network, parts in zip(networks, forecasts, strict=True):
                    case = given, rows[run], self._scope, told[run.start]
                    parts.append(network_forecast(network, learned, *case))
            self._weights[stage] = (
                key,
                weights_of(
                    np.concatenate(own) * scale.spread + [scale.centre, 0.0],
                    [np.concatenate(parts) for parts in forecasts],
                    [has_advantage(network, names, len(rows)) for network in networks],
                    scale.decode(gp.targets[judged]),
                    gp.multipliers[judged],
                ),
            )
        return self._weights[stage][1]

    def _fits_gaps(self, stage: Stage, model: RewardModel, network: Network, rows: Rows) -> bool:
        """Only the scope's own model has learned from trials with gaps."""
        names = stage.inputs + stage.actions
        gappy = with_gaps(network, rows) if self._learned.has_gaps else []
        if not (gappy := [i for i in gappy if None not in map(rows[i].get, names)]):
            return True
        given = self._learned.encode([rows[index] for index in gappy], names)
        return not misses_gaps(network, given, model.scale.decode(model.gp.targets[gappy]))

    def _inputs(self, model: RewardModel) -> dict[str, Input] | None:
        """None if a context is of another kind in the scope's trials than in the other rows."""
        found, start = {}, 0
        sources: dict[str, Encoder | Domain] = {**model.contexts.encoders, **model.actions.domains}
        for name, source in sources.items():
            encoder = self._learned.encoder(name)
            labels = getattr(source, "choices" if isinstance(source, Categorical) else "labels", ())
            if labels:
                codes = self._learned.encode([{name: label} for label in labels], [name])[name]
                zero = np.zeros(encoder.width)
                found[name] = Input(start, False, np.nan_to_num(codes), zero, None, zero, zero + 1)
            elif encoder.labels or encoder.width != getattr(source, "width", 1):
                return None
            else:
                found[name] = _numbers(start, source, encoder)
            start += len(found[name].matrix) + (
                isinstance(source, Categorical) and is_ranked(source)
            )
        return found


def _numbers(start: int, source: Encoder | Domain, encoder: Encoder) -> Input:
    link, scale = "log" if encoder.is_log else None, (encoder.centre, encoder.spread)
    if isinstance(source, Encoder):
        return Input(start, True, np.diag(source.spread), source.centre, link, *scale)
    assert not isinstance(source, Categorical)
    low, high = source.low, source.high
    if grid := grid_of(source):
        low, high = grid.span
    elif source.log:
        low, high = math.log(low), math.log(high)
    if grid.is_log if grid else source.log:
        link = None if encoder.is_log else "exp"
    return Input(
        start, False, np.array([[high - low]], float), np.array([low], float), link, *scale
    )
