"""The search of one set of constants, where the graph has nothing to add."""

from collections.abc import Mapping

import numpy as np

from pyro_causal.acquisition.design import has_signal
from pyro_causal.acquisition.duplicates import Filter, neglected, same_as
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.values import Value
from pyro_causal.search.bandit_search import BanditSearch
from pyro_causal.search.base import first_trials
from pyro_causal.search.choice import Exploration
from pyro_causal.search.guidance import Guidance
from pyro_causal.search.induction import Task
from pyro_causal.search.surrogate import RewardModel

_FIRST_TRIALS_A_FACTOR, _MOST_FIRST_TRIALS = 2, 12
# Among labels there is no refining of a peak: once its neighbours are tried, only another region
# can gain. So the bound widens with the trials. It is the usual one after this many, and ends at
# this multiple of it.
_TRIALS_TO_THE_USUAL_WIDTH, _WIDEST = 16, 2.5


class PlainSearch(BanditSearch):
    """A single Gaussian process, with what suits a screen of labelled factors."""

    def _start_of(self, scope: Scope, task: Task) -> tuple[int, Guidance | None]:
        for_factors = min(_MOST_FIRST_TRIALS, _FIRST_TRIALS_A_FACTOR * len(scope))
        return max(first_trials(len(scope)), for_factors * self._is_screen(scope)), None

    def _exploration(self, scope: Scope, space: ActionSpace, turn: int) -> Exploration | None:
        width = min(_WIDEST, turn / _TRIALS_TO_THE_USUAL_WIDTH)
        return Exploration(width, width, 0.0, None) if self._is_screen(scope) else None

    def _has_signal(self, model: RewardModel) -> bool:
        return super()._has_signal(model) and (model.actions.count < np.inf or has_signal(model.gp))

    def _choose_point(
        self,
        number: int,
        stage: Stage,
        space: ActionSpace,
        known: Mapping[str, Value],
        musts: list[Filter],
    ) -> np.ndarray:
        if space.count <= number:
            awaited = space.points(self._acted(self.scopes[0], stage, "pending"))
            point = neglected(space, self._started(self.scopes[0], stage, space))
            if point is not None and not same_as(awaited)(point[None])[0]:
                return point
        return super()._choose_point(number, stage, space, known, musts)

    def _is_screen(self, scope: Scope) -> bool:
        return all(isinstance(self._domains[name], Categorical) for name in scope)
