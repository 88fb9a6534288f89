"""The search among policies that learns from every variable of every trial."""

import numpy as np

from pyro_causal.acquisition.design import drawn_in
from pyro_causal.acquisition.prices import Prices
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.numerics import isolated
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.scope import Scope
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.search.bandit_search import BanditSearch
from pyro_causal.search.base import Setup, first_trials
from pyro_causal.search.choice import Exploration
from pyro_causal.search.guidance import Guidance
from pyro_causal.search.induction import Task
from pyro_causal.search.method import Method

# The share of the standard deviation that counts, at first and in the long run. It is largest in a
# corner, but a trial there informs the fewest neighbours, and is the likeliest to be dear.
_IN_THE_MIDDLE, _IN_A_CORNER, _TRIALS_TO_HALFWAY = (0.55, 1.0), (0.175, 0.5), 40
# A narrow bound with a trend can settle on a lesser peak for good. So whenever a scope's trials
# have doubled, one is forced into a region that only the trend has ruled out.
_FIRST_FORCED, _NOVELTY = 16, 1.1
# No trial counts as cheaper than this share of a typical one, however little it costs.
_LEAST_SHARE_OF_A_COST = 0.1


class InformedSearch(BanditSearch):
    """Each scope's own Gaussian process is mixed with the mechanisms, which all scopes share."""

    def __init__(self, setup: Setup, method: Method) -> None:
        scale = RewardScale(setup.problem.direction, setup.warp)
        self._learned = LearnedModel(setup.problem, setup.background, scale)
        super().__init__(setup, method, scale)
        self._typical_costs = {scope: self._typical_cost(scope) for scope in self.scopes}

    def _start_of(self, scope: Scope, task: Task) -> tuple[int, Guidance | None]:
        guidance = Guidance(self._learned, scope, task) if scope else None
        return first_trials(len(scope) - 1), guidance

    def _update_learners(self) -> None:
        with isolated():
            self._learned.update(self._history.completed)
        super()._update_learners()
        cheapest = min(filter(None, self._typical_costs.values()), default=1.0)
        for scope, cost in self._typical_costs.items():
            counts = self._setup.budget.costs_count
            self._learners[scope].cost = max(1.0, cost / cheapest) if counts else 1.0

    def _typical_cost(self, scope: Scope) -> float:
        return sum(float(np.mean(self._setup.problem.costs[name].amounts)) for name in scope)

    def _exploration(self, scope: Scope, space: ActionSpace, turn: int) -> Exploration:
        problem, typical = self._setup.problem, self._typical_costs[scope]
        middle, corner = (
            first + (last - first) * turn / (turn + _TRIALS_TO_HALFWAY)
            for first, last in (_IN_THE_MIDDLE, _IN_A_CORNER)
        )
        # A forced trial would ignore what is known of the constraints.
        is_forced = turn >= _FIRST_FORCED and turn.bit_count() == 1 and not problem.constraints
        novelty = _NOVELTY if is_forced else 0.0
        if not typical or all(problem.costs[name].is_flat for name in space.domains):
            return Exploration(middle, corner, novelty, None)
        prices = Prices(space, problem.costs)
        others = self._setup.budget.least(scope.keys() - space.domains.keys())

        def costs(points: np.ndarray) -> np.ndarray:
            shares = (prices.at(points).sum(-1) + others) / typical
            return np.asarray(shares.clip(_LEAST_SHARE_OF_A_COST))

        return Exploration(middle, corner, novelty, costs)

    def _first_point(
        self, turn: int, point: np.ndarray, space: ActionSpace, design: np.random.Generator
    ) -> np.ndarray:
        return drawn_in(point, turn, space, design)
