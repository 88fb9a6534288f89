"""The SCM that `fit_scm` returns. It knows its data, and so what it cannot be trusted with."""

from collections.abc import Hashable, Mapping, Sequence

from torch import Tensor

from pyro_causal.checks import listing, require_known
from pyro_causal.data.fitted.confounding import Actions, Confounding
from pyro_causal.data.fitted.model import FittedModel
from pyro_causal.data.support import warn_if_determined, warn_if_jointly_outside, warn_if_outside
from pyro_causal.data.table import Column
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.fitted import FittedSCM
from pyro_causal.scm.question import Question

# The draws are independent. They are split only because ArviZ's summary wants several chains.
_CHAINS = 4


class LearnedSCM(FittedSCM):
    """An SCM whose mechanisms were learned from a table."""

    def __init__(self, model: FittedModel, graph: CausalGraph) -> None:
        self._variables = {name: each.variable for name, each in model.mechanisms.items()}
        self._layout = model.layout
        self._confounding = Confounding(graph, model.layout)
        self._settled: set[Hashable] = set()
        draws = {
            f"{name}.{part}": values.reshape(_CHAINS, -1, *values.shape[1:]).numpy().copy()
            for name, mechanism in model.mechanisms.items()
            for part, values in mechanism.parameters(model.layout.diagram.parents[name]).items()
        }
        super().__init__(model, model.hidden, graph, Posterior(draws))

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each text column. The model holds a label as its position here."""
        columns = (each.column for each in self._variables.values())
        return {column.name: column.labels for column in columns if column.labels is not None}

    def _plain(self, name: str, value: object) -> object:
        labels = self._column(name).labels if name in self._variables else None
        if labels is None or not isinstance(value, str):
            return value
        require_known(value.strip(), labels, f"{name!r} label")
        return labels.index(value.strip())

    def _vet(self, question: Question) -> None:
        diagram = self._layout.diagram
        wanted = {*question.targets, *question.evidence}
        asked = {name: [value] for name, value in question.evidence.items()}
        settings = []
        for rules in question.worlds:
            actions = {action: frozenset(rule.contexts) for action, rule in rules.items()}
            constants = {n: r.setting for n, r in rules.items() if isinstance(r.setting, Tensor)}
            for name, value in constants.items():
                self._require_position(name, value)
            self._vet_confounding(question, actions)
            # An action that reaches nothing wanted needs no support from the data.
            reached = diagram.under(actions).ancestors(wanted) - rules.keys()
            active = [name for name in rules if diagram.children[name] & reached]
            for name in active:
                self._vet_overlap(name)
            settings.append({name: constants[name] for name in active if name in constants})
            for name, value in settings[-1].items():
                asked.setdefault(name, []).append(value)
        for name, value in question.evidence.items():
            self._require_position(name, value)
        # A simulated study draws at a new value in every trial, and should warn only once.
        for_draws = self._is_for_draws(question)
        outside = [name for name in asked if self._lies_outside(name, asked[name], for_draws)]
        if not outside and not for_draws:
            for setting in settings:
                self._vet_combination(setting)

    def _is_for_draws(self, question: Question) -> bool:
        return self._variables.keys() == set(question.targets) and not question.evidence

    def _vet_confounding(self, question: Question, actions: Actions) -> None:
        targets, evidence = frozenset(question.targets), frozenset(question.evidence)
        form = question.crosses_worlds, len(question.worlds) == 1
        matter = targets, evidence, frozenset(actions.items()), form
        if matter in self._settled:
            return
        if self._is_for_draws(question):
            doubt = self._confounding.check_draws(actions)
        else:
            doubt = self._confounding.check_query(targets, evidence, actions, *form)
        if doubt is not None and doubt not in self._settled:
            warn(doubt)
        self._settled |= {matter, doubt}

    def _vet_overlap(self, name: str) -> None:
        if (matter := ("determined", name)) not in self._settled:
            parents = sorted(self._layout.diagram.parents[name])
            warn_if_determined(self._column(name), [self._column(parent) for parent in parents])
            self._settled.add(matter)

    def _vet_combination(self, setting: Mapping[str, Tensor]) -> None:
        values = {name: float(value) for name, value in setting.items() if value.numel() == 1}
        if len(values) > 1 and (matter := frozenset(values.items())) not in self._settled:
            warn_if_jointly_outside([self._column(name) for name in values], [*values.values()])
            self._settled.add(matter)

    def _lies_outside(self, name: str, values: Sequence[Tensor], for_draws: bool) -> bool:
        """Whether one of `values` lies outside the data, with a warning if that is news."""
        for number in (float(end) for value in values for end in value.detach().aminmax()):
            matter = ("outside", name, None if for_draws else number)
            if matter in self._settled or warn_if_outside(self._column(name), number):
                self._settled.add(matter)
                return True
        return False

    def _require_position(self, name: str, value: Tensor) -> None:
        labels = self._column(name).labels
        if labels is not None and not set(value.flatten().tolist()) <= set(range(len(labels))):
            raise CausalError(
                f"{name!r} holds text, and {value.tolist()} is not the position of one of its "
                f"labels. Choose from: {listing(labels)}."
            )

    def _column(self, name: str) -> Column:
        return self._variables[name].column
