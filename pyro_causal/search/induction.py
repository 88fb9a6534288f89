"""A scope's reward models, one a stage, fitted by backward induction.

The last stage models the reward. Each earlier one models the reward plus what the later stages
would have gained by choosing their best actions, so an early action is credited with what later
ones can make of it. Constrained variables are modelled, and credited, in the same way.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pyro_causal.acquisition.functions import DEFAULT_WIDTH
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.constraints import Bounds
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.values import Value
from pyro_causal.search.choice import exploit, upper_bound
from pyro_causal.search.limits import Limits
from pyro_causal.search.surrogate import RewardModel, Surrogate

_CREDIT_ROUNDS = 2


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
        self, rows: Rows, samples: np.ndarray, rewards: np.ndarray, pooled_spread: float
    ) -> None:
        task, outcomes = self.task, self._outcomes(rows, rewards)
        for stage in reversed(task.stages):
            model_of = partial(RewardModel, task.settings, stage, task.domains, rows, samples)
            model = model_of(outcomes[:, 0], pooled_spread, self.models.get(stage))
            self.models[stage] = model
            if task.bounds:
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
                self._limit(stage, gauges, rows)
            if stage != task.stages[0]:
                outcomes = outcomes + _gains(self._models_of(stage), rows, self.optimism)

    def adopt(self, models: Mapping[Stage, RewardModel], rows: Rows) -> None:
        """Use other models of the rewards, and tune their penalties."""
        changed = [stage for stage, model in models.items() if model is not self.models[stage]]
        self.models |= models
        for stage in changed if self.limits else ():
            self._limit(stage, self.limits[stage].gauges, rows)

    def extend(self, row: Mapping[str, Value], reward: float, samples: int) -> float:
        """Add a trial without refitting. Returns the last stage's prior upper bound for it."""
        stages, outcomes = self.task.stages, self._outcomes([row], np.array([reward]))[0]
        mean, deviation = self._extend(stages[-1], row, outcomes, samples)
        for later, earlier in itertools.pairwise(reversed(stages)):
            outcomes = outcomes + _gains(self._models_of(later), [row], self.optimism)[0]
            self._extend(earlier, row, outcomes, samples)
        scale = self.models[stages[-1]].scale
        return float(scale.decode(np.array(mean + DEFAULT_WIDTH * deviation)))

    def total_shortfall(self, rows: Rows) -> np.ndarray:
        """How much more each trial would have earned, had no stage explored."""
        return sum((_gains([m], rows)[:, 0] for m in self.models.values()), np.zeros(len(rows)))

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        return all(model.contexts.has_room_for(row) for model in self.models.values())

    def _limit(self, stage: Stage, gauges: Mapping[str, RewardModel], rows: Rows) -> None:
        bounds, movable = self.task.bounds, self.task.movable[stage]
        self.limits[stage] = Limits(self.models[stage], gauges, bounds, movable, rows, self.margin)

    def _outcomes(self, rows: Rows, rewards: np.ndarray) -> np.ndarray:
        """A column of rewards, then one for each constrained variable."""
        bounded = np.array([[row[name] for name in self.task.bounds] for row in rows], dtype=float)
        return np.column_stack([rewards, bounded.reshape(len(rows), len(self.task.bounds))])

    def _models_of(self, stage: Stage) -> list[RewardModel]:
        gauges = self.limits[stage].gauges.values() if self.limits else ()
        return [self.models[stage], *gauges]

    def _extend(
        self, stage: Stage, row: Mapping[str, Value], outcomes: np.ndarray, samples: int
    ) -> tuple[float, float]:
        pairs = zip(self._models_of(stage), outcomes.tolist(), strict=True)
        expected = [model.extend(row, outcome, samples) for model, outcome in pairs]
        return expected[0]


def _gains(models: Sequence[RewardModel], rows: Rows, optimism: float = 0.0) -> np.ndarray:
    """What each row would have gained in each model, by the first one's best action."""
    contexts = models[0].contexts.features(rows)
    best = exploit(models[0], contexts, _CREDIT_ROUNDS, optimism)[:, None]
    taken = models[0].actions.points(rows)[:, None]
    columns = []
    for model in models:
        bound = upper_bound(model, contexts, best, optimism if model is models[0] else 0.0)
        columns.append(model.scale.decode(bound) - model.scale.decode(model.mean(contexts, taken)))
    return np.concatenate(columns, axis=1)
