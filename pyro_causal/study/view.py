"""What plots, reports and commands may read of a study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, cast

from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, Stage, contexts_of, in_order
from pyro_causal.problem.budget import Budget
from pyro_causal.problem.history import History, Record, State
from pyro_causal.problem.values import Value
from pyro_causal.study.frames import changed_values
from pyro_causal.study.loop import Trial
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy, loop_of

if TYPE_CHECKING:
    import numpy as np

    from pyro_causal.gp.transforms import RewardScale
    from pyro_causal.mechanisms.model import LearnedModel
    from pyro_causal.search.bandit_search import BanditSearch
    from pyro_causal.search.base import Best, Residual
    from pyro_causal.search.surrogate import RewardModel

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)


class StudyView:
    """A study as far as it has read its storage. Nothing here changes it.

    The members from `is_pruned` on build the search, and so load torch.
    """

    def __init__(self, study: BaseStudy) -> None:
        self._loop = loop_of(study)
        self._ledger = self._loop.ledger

    def catch_up(self) -> None:
        """Read what other workers have added."""
        self._loop.journal.catch_up()

    @property
    def records(self) -> Sequence[Record]:
        """All trials, by number."""
        return self._ledger.history.records

    @property
    def completed(self) -> Sequence[Record]:
        """The complete trials, in the order in which they were told."""
        return self._ledger.history.completed

    @property
    def observations(self) -> Mapping[str, Sequence[Value]]:
        return self._ledger.observations

    @property
    def asked(self) -> Mapping[int, datetime]:
        """When each trial was asked for. An imported one never was."""
        return self._ledger.asked

    @property
    def kinds(self) -> Mapping[str, str]:
        """The kind of value that each context has had."""
        return self._ledger.reader.kinds

    @property
    def aliases(self) -> Mapping[str, str]:
        """The full names behind a dynamic step's other spellings, such as `Y` and `Y[t-1]`."""
        return self._ledger.aliases

    @property
    def step(self) -> int:
        """Its step in a dynamic study, and otherwise 0."""
        return self._ledger.step

    @property
    def is_committed(self) -> bool:
        return self._ledger.is_committed

    @property
    def domain_warnings(self) -> list[str]:
        """What trials have shown of domains that are too narrow."""
        return [warning for own in self._ledger.doubts.values() for warning in own]

    @property
    def stored_method(self) -> Any:
        """The method as plain data, or None for a study in memory."""
        definition = self._loop.journal.definition
        return None if definition is None else definition.method

    def has(self, trial: Trial) -> bool:
        return trial._loop is self._loop

    def record(self, number: int) -> Record:
        return self._ledger.record(number)

    def tallies(self) -> dict[Scope, Counter[State]]:
        return self._ledger.history.tallies()

    def stages(self, scope: Scope) -> Sequence[Stage]:
        return self._ledger.stages(scope)

    def corrections(self) -> list[dict[str, Any]]:
        return list(changed_values(self._ledger))

    def examples(self, best: Recommendation) -> list[dict[str, Any]]:
        """Rows of what is `seen` and `set`, at contexts spread over the range of the first."""
        names = in_order(contexts_of(best.scope))
        met = {tuple(r.values[n] for n in names) for r in self.completed if r.scope == best.scope}
        distinct = sorted(met, key=lambda row: [(isinstance(v, str), v) for v in row])
        if len(distinct) > len(_QUANTILES) + 3:
            distinct = [distinct[int(share * len(distinct))] for share in _QUANTILES]
        contexts = [dict(zip(names, row, strict=True)) for row in distinct] if names else [{}]
        return [{"seen": seen, "set": best.act(seen)} for seen in contexts]

    @property
    def is_pruned(self) -> bool:
        return self._loop.search.is_pruned

    def require_method(self) -> None:
        """Raise if the study's method cannot be built."""
        self._loop.search  # noqa: B018

    def appraisals(self) -> list["Best"]:
        return self._loop.search.appraisals()

    def residuals(self, scope: Scope) -> list["Residual"]:
        return self._loop.search.residuals(scope)

    def own_weight(self, scope: Scope) -> float:
        """That of the Gaussian process behind `residuals`. The mechanisms have the rest."""
        from pyro_causal.gp.numerics import isolated
        from pyro_causal.search.joint.search import JointSearch

        search = self._loop.search
        with isolated():
            if isinstance(search, JointSearch):
                return float(search._updated().target.weights[0])
            return self._last_model(scope).own_weight if scope else 1.0

    def quick_predictions(
        self, scope: Scope, rows: Sequence[Mapping[str, Value]]
    ) -> tuple["np.ndarray", "np.ndarray"]:
        """The target's means and deviations at many levels of a scope's actions and contexts.

        Unlike `Study.predict`, they take the hyperparameters as fitted and run few units.
        """
        from pyro_causal.acquisition.set_maximiser import Interventions
        from pyro_causal.gp.numerics import isolated
        from pyro_causal.search.joint.search import JointSearch

        search = self._loop.search
        with isolated():
            if isinstance(search, JointSearch):
                models = search._updated()
                levels = [{name: row[name] for name in scope} for row in rows]
                return models.target.in_own_units(Interventions.of(models.space, levels))
            model = self._last_model(scope)
            points = model.actions.points(rows)[:, None]
            means, deviations = model.predict(model.contexts.features(rows), points)[:, 0].T
        scale = cast("BanditSearch", search)._scale
        return scale.outcomes(model.scale.decode(means), model.scale.spread * deviations)

    def learned_model(self) -> tuple["LearnedModel", "RewardScale"]:
        """A new model of the mechanisms, whatever the method, and the scale of its target."""
        from pyro_causal.gp.transforms import RewardScale
        from pyro_causal.mechanisms.model import LearnedModel

        problem = self._ledger.problem
        scale = RewardScale(problem.direction)
        model = LearnedModel(problem, self._loop.recipe()[1], scale)
        model.update(self.completed)
        return model, scale

    def value_after(self, count: int) -> Estimate:
        """The value of what would have been recommended after the first `count` trials."""
        if count >= len(self.records):
            return self._loop.search.best().value
        history = History()
        for record in self.records[:count]:
            history.start(record)
            history.update(record)
        return self._loop.search_on(history, Budget(self._ledger.problem, history)).best().value

    def _last_model(self, scope: Scope) -> "RewardModel":
        search = cast("BanditSearch", self._loop.search)
        search._update_learners()
        return search._policy(scope).models[search.stages(scope)[-1]]


def view_of(study: BaseStudy) -> StudyView:
    return StudyView(study)
