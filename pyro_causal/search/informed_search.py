"""The search among policies that spends the fewest trials on starting each scope."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pyro_causal.acquisition.design import drawn_in
from pyro_causal.acquisition.functions import Acquisition, UpperBound
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.gp.kernels import Trended
from pyro_causal.graph.scope import Scope
from pyro_causal.methods.coca import CoCa
from pyro_causal.search.bandit_search import BanditSearch
from pyro_causal.search.bandits import Bandit, Hindsight
from pyro_causal.search.base import Setup, first_trials
from pyro_causal.search.borrowing import Lender
from pyro_causal.search.choice import Boldness
from pyro_causal.search.imagination import Imagination
from pyro_causal.search.learner import Start
from pyro_causal.search.surrogate import Surrogate

# The share of the standard deviation that counts, at first and in the long run. It is largest in a
# corner, but a trial there informs the fewest neighbours, and is the likeliest to be dear.
_IN_THE_MIDDLE, _IN_A_CORNER, _TRIALS_TO_HALFWAY = (0.55, 1.0), (0.175, 0.5), 40
# A wary search with a trend can settle on a lesser peak for good. So whenever its trials have
# doubled, one scouts a region that only the trend has ruled out.
_FIRST_SCOUT, _NOVELTY, _NOVELTY_DECAY = 16, 1.2, 0.05


@dataclass(frozen=True, kw_only=True)
class InformedCoCa(CoCa):
    """The parts that `InformedSearch` was tuned with."""

    bandit: Bandit = field(default_factory=Hindsight)
    surrogate: Surrogate = field(default_factory=partial(Surrogate, kernel=Trended))
    acquisition: Acquisition | None = field(default_factory=partial(UpperBound, 2.0))


class InformedSearch(BanditSearch):
    """A scope starts from the observations, from other scopes' trials, or near the middle."""

    def __init__(self, setup: Setup, method: InformedCoCa) -> None:
        super().__init__(setup, method)
        self._lender = Lender(setup, self._rewards)
        self._imagination = Imagination(setup, self._scale.sign) if setup.background.rows else None
        if self._imagination:
            coding = self._imagination.knowledge.codings[self._target]
            self._scale.start_from(coding.centre, coding.spread)

    def _start_of(self, scope: Scope) -> Start:
        return Start(
            first_trials(len(scope) - 1),
            lambda told: self._imagination.trials(scope, told) if self._imagination else None,
            lambda told: self._lender.trials(scope, told),
        )

    def _boldness(self, turn: int) -> Boldness:
        middle, corner = (
            first + (last - first) * turn / (turn + _TRIALS_TO_HALFWAY)
            for first, last in (_IN_THE_MIDDLE, _IN_A_CORNER)
        )
        # A scout would ignore what is known of the constraints.
        scouts = (
            turn >= _FIRST_SCOUT and turn.bit_count() == 1 and not self._setup.problem.constraints
        )
        novelty = _NOVELTY * (_FIRST_SCOUT / turn) ** _NOVELTY_DECAY if scouts else 0.0
        return Boldness(middle, corner, novelty)

    def _first_point(
        self, turn: int, space: ActionSpace, design: np.random.Generator, rng: np.random.Generator
    ) -> np.ndarray:
        return drawn_in(super()._first_point(turn, space, design, rng), turn, space, design)
