"""What plots, reports and commands may read of a study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import CausalGraph, Pair
from pyro_causal.graph.scope import Scope, Stage, contexts_of, in_order
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.history import History, Record, State
from pyro_causal.problem.values import Value
from pyro_causal.study.frames import changed_values
from pyro_causal.study.ledger import Revised
from pyro_causal.study.loop import Trial
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy, loop_of

if TYPE_CHECKING:
    import numpy as np

    from pyro_causal.checking.examination import Examination
    from pyro_causal.checking.repairs import Repair
    from pyro_causal.gp.transforms import RewardScale
    from pyro_causal.mechanisms.model import LearnedModel
    from pyro_causal.search.base import Best, Residual

_MOST_OBSERVATIONS = 1000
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
        """The complete trials, in the order in which they were told, in the present terms."""
        return self._ledger.usable.completed

    @property
    def trusted(self) -> Sequence[Record]:
        """Those, as the models take them: without the readings that are left out as wild."""
        return self._ledger.screened.completed

    @property
    def has_data(self) -> bool:
        """Whether there is a complete trial or an observation to recommend from."""
        return bool(self.completed or self.observations)

    @property
    def observations(self) -> Mapping[str, Sequence[Value]]:
        return self._ledger.observations

    @property
    def asked(self) -> Mapping[int, datetime]:
        """When each trial was asked for. An imported one never was."""
        return self._ledger.asked

    @property
    def revisions(self) -> Sequence[Revised]:
        return self._ledger.revisions

    @property
    def names(self) -> Sequence[str]:
        """The variables, with any that a revision has dropped."""
        return self._ledger.reader.names

    @property
    def domains(self) -> Mapping[str, Domain]:
        """Those of the actions, likewise."""
        return self._ledger.reader.domains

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

    def is_wild(self, number: int) -> bool:
        """Whether the models leave out a reading of that trial."""
        return number in self._ledger.screen.verdict.records

    def tallies(self) -> dict[Scope, Counter[State]]:
        return self._ledger.usable.tallies()

    def stages(self, scope: Scope) -> Sequence[Stage]:
        return self._ledger.stages(scope)

    def corrections(self) -> list[dict[str, Any]]:
        return list(changed_values(self._ledger))

    def rows_behind(self, best: Recommendation) -> list[Mapping[str, Value]]:
        """The trials of its scope, or some of the observations if it comes from those."""
        if best.gain is None:
            return [record.values for record in self.trusted if record.scope == best.scope]
        columns = self.observations
        stride = -(-len(next(iter(columns.values()))) // _MOST_OBSERVATIONS)
        rows = zip(*(column[::stride] for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def examples(self, best: Recommendation) -> list[dict[str, Any]]:
        """Rows of what is `seen` and `set`, at contexts spread over the range of the first."""
        names = in_order(contexts_of(best.scope))
        met = {tuple(row[name] for name in names) for row in self.rows_behind(best)}
        met = {row for row in met if None not in row} or set([*met][:1])
        distinct = sorted(met, key=lambda row: [(isinstance(v, str), v) for v in row])
        if len(distinct) > len(_QUANTILES) + 3:
            distinct = [distinct[int(share * len(distinct))] for share in _QUANTILES]
        contexts = [dict(zip(names, row, strict=True)) for row in distinct] if names else [{}]
        return [{"seen": seen, "set": best.act(seen)} for seen in contexts]

    @property
    def repairs(self) -> list["Repair"]:
        return self._loop.repairs

    @property
    def untested_edges(self) -> list[Pair]:
        """Those that the working graph lacks, and that the trials so far could hardly show."""
        return self._loop.working.audits.unprobed(self._loop.working_problem.graph, self.completed)

    @property
    def stated_graph(self) -> CausalGraph:
        return self._loop.stated_graph

    def examination(self) -> "Examination":
        return self._loop.examination()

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
        return self._loop.search.own_weight(scope)

    def quick_predictions(
        self, scope: Scope, rows: Sequence[Mapping[str, Value]]
    ) -> tuple["np.ndarray", "np.ndarray"]:
        return self._loop.search.quick_predictions(scope, rows)

    def learned_model(self) -> tuple["LearnedModel", "RewardScale"]:
        """A new model of the mechanisms, whatever the method, and the scale of its target."""
        from pyro_causal.gp.transforms import RewardScale
        from pyro_causal.mechanisms.model import LearnedModel

        problem = self._loop.working_problem
        scale = RewardScale(problem.direction, self._ledger.screen.verdict.warp)
        model = LearnedModel(problem, self._loop.background, scale)
        model.update(self.trusted)
        return model, scale

    def value_after(self, count: int) -> Estimate:
        """The value of what would have been recommended after the first `count` trials."""
        if count >= len(self.records):
            return self._loop.search.best().value
        history = History.of(self._ledger.usable.records[:count])
        return self._loop.search_on(history, self._ledger.screen_of(history)).best().value


def view_of(study: BaseStudy) -> StudyView:
    return StudyView(study)
