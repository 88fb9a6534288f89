"""An SCM of learned mechanisms. It knows its data, and so what it cannot be trusted with."""

from collections.abc import Hashable, Mapping, Sequence

from torch import Tensor

from pyro_causal.checks import listing
from pyro_causal.data.fitted.confounding import Actions, Confounding
from pyro_causal.data.fitted.model import FittedModel
from pyro_causal.data.mechanisms.continuous import Continuous
from pyro_causal.data.support import (
    Overlaps,
    warn_if_determined,
    warn_if_jointly_outside,
    warn_if_outside,
)
from pyro_causal.errors import CausalError, NotIdentifiable, warn
from pyro_causal.estimate import Posterior
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.scm.fitted import FittedSCM
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.posterior_draws import DRAW_SITE
from pyro_causal.scm.question import Question
from pyro_causal.scm.runs import Run

# The draws are independent. They are split only because ArviZ's summary wants several chains.
_CHAINS = 4


class LearnedSCM(FittedSCM):
    """Its columns are checked against each other only if they are those of one table."""

    def __init__(self, model: FittedModel, graph: CausalGraph) -> None:
        self._variables = {name: each.variable for name, each in model.mechanisms.items()}
        self._columns = model.covered or {n: each.column for n, each in self._variables.items()}
        self._mechanisms, self._layout = model.mechanisms, model.layout
        self._unlearned = model.unlearned
        self._is_table = model.covered is None
        self._confounding = Confounding(graph, model.layout)
        self._settled: set[Hashable] = set()
        self._determined: dict[str, bool] = {}
        self._overlaps = Overlaps(self._columns)
        draws = {
            f"{name}.{part}": values.unflatten(0, (_CHAINS, len(values) // _CHAINS)).numpy().copy()
            for name, mechanism in model.mechanisms.items()
            if name not in model.unlearned
            for part, values in mechanism.parameters(model.layout.diagram.parents[name]).items()
        }
        with Sandbox()(0):
            hidden = [n for n in Run().of(model).values if n not in (DRAW_SITE, *graph.nodes)]
        super().__init__(model, hidden, graph, Posterior(draws))

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each text column. The model holds a label as its position here."""
        return {name: column.labels for name, column in self._columns.items() if column.labels}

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
                self._vet_label(name, value)
            for name in (name for name, rule in rules.items() if rule.is_shift):
                actions[name] |= self._causes_of_shifted(name)
            self._vet_confounding(question, actions)
            # An action that reaches nothing wanted needs no support from the data.
            reached = diagram.under(actions).ancestors(wanted) - rules.keys()
            active = [name for name in rules if diagram.children[name] & reached]
            for name in active if self._is_table else ():
                self._vet_overlap(name)
            setting = {name: constants[name] for name in active if name in constants}
            settings.append((actions, setting))
            for name, value in setting.items():
                asked.setdefault(name, []).append(value)
        for name, value in question.evidence.items():
            self._require_position(name, value)
            self._vet_label(name, value)
            self._vet_noise(name, question)
        # A simulated study draws at a new value in every trial, and should warn only once.
        for_draws = self._is_for_draws(question)
        outside = [name for name in asked if self._lies_outside(name, asked[name], for_draws)]
        for actions, setting in settings if self._is_table else ():
            for name, value in setting.items():
                if name not in outside and not self._determined[name]:
                    self._vet_groups(name, value, actions, question)
            if not outside and not for_draws:
                self._vet_combination(setting)

    def _causes_of_shifted(self, name: str) -> frozenset[str]:
        """A shift is a random policy of these, if nothing hidden moves the natural value."""
        if self._layout.diagram.siblings[name] or name in self._unlearned:
            raise NotIdentifiable(
                f"A shift of {name!r} needs its natural value, which is confounded or was not seen "
                "in these data. Set it to a level, or by a policy of other variables."
            )
        return self._layout.diagram.parents[name]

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
        if doubt is not None:
            self._warn_once(doubt)
        self._settled.add(matter)

    def _warn_once(self, message: str) -> None:
        if message not in self._settled:
            warn(message)
            self._settled.add(message)

    def _vet_overlap(self, name: str) -> None:
        if name not in self._determined:
            parents = [self._columns[each] for each in sorted(self._layout.diagram.parents[name])]
            self._determined[name] = warn_if_determined(self._columns[name], parents)

    def _vet_groups(self, name: str, value: Tensor, actions: Actions, question: Question) -> None:
        """Warn if the answer averages over units like which none has `name` at this `value`."""
        world = self._layout.diagram.under(actions)
        moved = world.descendants(actions)
        used = world.ancestors({*question.targets, *question.evidence}) - actions.keys()
        # What is read beside its effects. A cause of the action alone needs no overlap.
        readers = [self._layout.factors[n] for n in used if name in world.ancestors([n])]
        groups = tuple(sorted({group for factor in readers for group in factor.inputs} - moved))
        # Only evidence of the untouched world tells which rows the question is about.
        facts = {
            n: float(seen)
            for n, seen in question.evidence.items()
            if question.crosses_worlds or n not in moved
        }
        column, levels = self._columns[name], value.detach().unique()
        is_dose = self._variables[name].levels is None
        for number in (levels[[0, -1]] if is_dose else levels).tolist():
            # A simulated study tries a new dose in every trial, and should warn only once.
            matter = ("overlap", name, None if is_dose and self._is_for_draws(question) else number)
            checked = ("overlap", name, number, groups, frozenset(facts.items()))
            if not groups or matter in self._settled:
                return
            if checked not in self._settled:
                if self._overlaps.warn(column, number, [self._columns[g] for g in groups], facts):
                    self._settled.add(matter)
                    return
                self._settled.add(checked)

    def _vet_label(self, name: str, value: Tensor) -> None:
        if self._variables[name].codes is not None:
            self._warn_once(
                f"The labels of {name!r} are pooled: the model knows each by its rows' means, and "
                "takes those as exact. An answer for one label is less sure than its error says; "
                "use estimate_effect with among."
            )

    def _vet_noise(self, name: str, question: Question) -> None:
        """Warn if the evidence on `name` is read through noise that the data reject."""
        mechanism = self._mechanisms[name]
        if not isinstance(mechanism, Continuous) or not mechanism.misfit:
            return
        # Within one world, it tells nothing if it is set or all its inputs are known.
        inputs = {each.name for each in mechanism.inputs} - question.evidence.keys()
        if not question.crosses_worlds and all(
            name in rules
            or all(n in rules and isinstance(rules[n].setting, Tensor) for n in inputs)
            for rules in question.worlds
        ):
            return
        self._warn_once(
            f"The noise fitted for {name!r} does not match the data at some values of "
            f"{mechanism.misfit!r}, so an answer from evidence on {name!r} can be further off than "
            f"its error says. Transform {name!r}, cut it into categories, or fit groups apart."
        )

    def _vet_combination(self, setting: Mapping[str, Tensor]) -> None:
        values = {name: float(value) for name, value in setting.items() if value.numel() == 1}
        if len(values) > 1 and (matter := frozenset(values.items())) not in self._settled:
            warn_if_jointly_outside([self._columns[name] for name in values], [*values.values()])
            self._settled.add(matter)

    def _lies_outside(self, name: str, values: Sequence[Tensor], for_draws: bool) -> bool:
        """Whether one of `values` lies outside the data, with a warning if that is news."""
        for number in (float(end) for value in values for end in value.detach().aminmax()):
            matter = ("outside", name, None if for_draws else number)
            if matter in self._settled or warn_if_outside(self._columns[name], number):
                self._settled.add(matter)
                return True
        return False

    def _require_position(self, name: str, value: Tensor) -> None:
        column, labels = self._columns[name], self._columns[name].labels
        if column.is_nominal and not set(value.flatten().tolist()) <= set(column.levels):
            raise CausalError(
                f"{name!r} holds categories, and {value.tolist()} is not one of them. Choose from: "
                f"{listing(map(int, column.levels))}."
            )
        if labels is not None and not set(value.flatten().tolist()) <= set(range(len(labels))):
            raise CausalError(
                f"{name!r} holds text, and {value.tolist()} is not the position of one of its "
                f"labels. Choose from: {listing(labels)}."
            )
