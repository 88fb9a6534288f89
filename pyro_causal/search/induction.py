"""A scope's reward models, one a stage, fitted by backward induction.

The last stage models the reward. Each earlier one models the reward plus what the later stages
would have gained by choosing their best actions, so an early action is credited with what later
ones can make of it. Constrained variables are modelled, and credited, in the same way.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np

from pyro_causal.acquisition.functions import DEFAULT_WIDTH
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.constraints import Bounds
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.search.choice import exploit, hope
from pyro_causal.search.limits import Limits
from pyro_causal.search.surrogate import Borrowed, Imagined, RewardModel, Surrogate

_CREDIT_ROUNDS = 2
_LOG_ODDS_FOR_THE_IMAGINED = 1.0
_Lead = TypeVar("_Lead", Imagined, Borrowed)


@dataclass(frozen=True)
class Task:
    """What to learn of a scope. `movable` holds the bounded variables that each stage affects."""

    stages: Sequence[Stage]
    domains: Mapping[str, Domain]
    settings: Surrogate
    bounds: Mapping[str, Bounds]
    movable: Mapping[Stage, Names]


@dataclass
class Induction:
    """The models of a task's stages.

    Attributes:
        optimism: Later stages count as this many standard deviations better than known.
        margin: As for `Limits`.
    """

    task: Task
    optimism: float = 0.0
    margin: float = 0.0
    models: dict[Stage, RewardModel] = field(default_factory=dict)
    limits: dict[Stage, Limits] = field(default_factory=dict)

    def fit(
        self,
        rows: Rows,
        rewards: np.ndarray,
        pooled_spread: float,
        imagined: Imagined | None = None,
        borrowed: Borrowed | None = None,
    ) -> None:
        """The `imagined` trials replace the `borrowed` while they predict the real ones better."""
        task, outcomes = self.task, self._outcomes(rows, rewards)
        for stage in reversed(task.stages):
            model_of = partial(RewardModel, task.settings, stage, task.domains, rows)
            of_rewards = partial(model_of, outcomes[:, 0], pooled_spread, self.models.get(stage))
            rivals = [(0.0, of_rewards(borrowed))] if rows or borrowed else []
            if imagined is not None:
                rivals.append((_LOG_ODDS_FOR_THE_IMAGINED, of_rewards(imagined)))
                rivals.sort(key=lambda rival: rival[0] + rival[1].evidence)
            head_start, model = rivals[-1]
            self.models[stage] = model
            if task.bounds and rows:
                columns = zip(task.bounds, outcomes.T[1:], strict=True)
                gauges = {
                    name: model_of(
                        values,
                        float(values.std()) or task.bounds[name].distance(values[0]),
                        contexts=model.contexts,
                        least_noise=least_noise([row[name] for row in rows]),
                    )
                    for name, values in columns
                }
                movable = task.movable[stage]
                self.limits[stage] = Limits(model, gauges, task.bounds, movable, rows, self.margin)
            if stage == task.stages[0]:
                break
            # What is wrong about a later stage is no basis for an earlier one.
            imagined = _credited(imagined, model, 0.0) if imagined and head_start else None
            borrowed = borrowed and _credited(borrowed, model, self.optimism)
            if rows:
                outcomes = outcomes + _gains(self._models_of(stage), rows, self.optimism)

    def extend(self, row: Mapping[str, Value], reward: float) -> float:
        """Add a trial without refitting. Returns the last stage's prior upper bound for it."""
        stages, outcomes = self.task.stages, self._outcomes([row], np.array([reward]))[0]
        mean, deviation = self._extend(stages[-1], row, outcomes)
        for later, earlier in itertools.pairwise(reversed(stages)):
            outcomes = outcomes + _gains(self._models_of(later), [row], self.optimism)[0]
            self._extend(earlier, row, outcomes)
        scale = self.models[stages[-1]].scale
        return float(scale.decode(np.array(mean + DEFAULT_WIDTH * deviation)))

    def total_shortfall(self, rows: Rows) -> np.ndarray:
        """How much more each trial would have earned, had no stage explored."""
        return sum((_gains([m], rows)[:, 0] for m in self.models.values()), np.zeros(len(rows)))

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        return all(model.contexts.has_room_for(row) for model in self.models.values())

    def _outcomes(self, rows: Rows, rewards: np.ndarray) -> np.ndarray:
        """A column of rewards, then one for each constrained variable."""
        bounded = np.array([[row[name] for name in self.task.bounds] for row in rows], dtype=float)
        return np.column_stack([rewards, bounded.reshape(len(rows), len(self.task.bounds))])

    def _models_of(self, stage: Stage) -> list[RewardModel]:
        gauges = self.limits[stage].gauges.values() if self.limits else ()
        return [self.models[stage], *gauges]

    def _extend(
        self, stage: Stage, row: Mapping[str, Value], outcomes: np.ndarray
    ) -> tuple[float, float]:
        pairs = zip(self._models_of(stage), outcomes.tolist(), strict=True)
        expected = [model.extend(row, outcome) for model, outcome in pairs]
        return expected[0]


def _credited(lead: _Lead, model: RewardModel, optimism: float) -> _Lead:
    return replace(lead, rewards=lead.rewards + _gains([model], lead.rows, optimism)[:, 0])


def _gains(models: Sequence[RewardModel], rows: Rows, optimism: float = 0.0) -> np.ndarray:
    """What each row would have gained in each model, by the first one's best action."""
    contexts = models[0].contexts.features(rows)
    best = exploit(models[0], contexts, _CREDIT_ROUNDS, optimism)[:, None]
    taken = models[0].actions.points(rows)[:, None]
    columns = []
    for model in models:
        hoped = hope(model, contexts, best, optimism if model is models[0] else 0.0)
        columns.append(model.scale.decode(hoped) - model.scale.decode(model.mean(contexts, taken)))
    return np.concatenate(columns, axis=1)
