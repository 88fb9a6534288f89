"""The structural causal model."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyro
import torch

from pyro_causal.checks import as_count, as_mapping, as_names, as_seed, listing, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate, Posterior
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram
from pyro_causal.scm.inference.evidence import as_evidence
from pyro_causal.scm.inference.population import (
    Measure,
    Population,
    after_data,
    infer_causes,
    units_for,
)
from pyro_causal.scm.inner_handlers import MINIBATCH_SITE
from pyro_causal.scm.labels import position_of
from pyro_causal.scm.messages import Values, action_name, conditioned_value
from pyro_causal.scm.partial_runs import WithoutNoise, up_to
from pyro_causal.scm.posterior_draws import DRAW_SITE
from pyro_causal.scm.question import Question
from pyro_causal.scm.rules import Rule, for_each_unit, rules_by_signature
from pyro_causal.scm.runs import Model
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.training import trained
from pyro_causal.scm.units import FEWEST_FOR_A_PLATE, Units
from pyro_causal.scm.worlds import Worlds

Settings = Mapping[str, Any]
Rules = Mapping[str, Rule]


class SCM:
    """A structural causal model, written as a Pyro function.

    Each `pyro.sample` and `pyro.deterministic` site is a variable. Calling the SCM runs the
    function, so it is a Pyro model too.

    Args:
        model: A function or `PyroModule` that has the same sites in every run.
        hidden: Sites that cannot be seen or set. One that feeds several variables confounds them.
        graph: The graph over the observed variables. By default it is traced from `model`.
        args, kwargs: What `model` is called with.
        units: The name of the plate whose elements are the units. The sites outside it are hidden
            parameters that all units share. By default a run is one unit.
        posterior: A trained guide, an `MCMC` that has run, or a mapping of draws, for the
            parameters. With `units` and without this, they are fitted to the model's own data.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def model():
        ...     u = pyro.sample("U", dist.Normal(0.0, 1.0))
        ...     x = pyro.sample("X", dist.Normal(u, 1.0))
        ...     pyro.sample("Y", dist.Normal(2 * x + u, 1.0))
        >>> scm = SCM(model, hidden=["U"])
        >>> scm.graph
        CausalGraph([('X', 'Y')], confounded=[('X', 'Y')])
        >>> round(scm.expectation("Y", do={"X": 1.5}, seed=0).mean, 1)
        3.0
    """

    def __init__(
        self,
        model: Callable[..., object],
        hidden: Iterable[str] = (),
        graph: CausalGraph | None = None,
        *,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        units: str | None = None,
        posterior: object = None,
    ) -> None:
        if not callable(model):
            raise CausalError(f"model must be a Pyro function, not {model!r}; do not call it.")
        if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
            raise CausalError(
                "args must be a tuple, as in args=(x,), and kwargs a mapping, as in {'x': x}."
            )
        arguments, keywords = tuple(args), dict(kwargs or {})
        function = partial(model, *arguments, **keywords) if arguments or keywords else model
        self._structure = Structure(function, units)
        self._structure.check_seed()
        hidden = as_names(hidden, "hidden")
        for name in hidden:
            require_known(name, self._structure.sites.shapes, "hidden variable")
        self._shared = self._unread = halves = NOTHING
        self._parameters: Posterior | None = None
        if units is None and posterior is None:
            self._structure.check_data()
        else:
            self._structure, self._shared, self._parameters, halves, self._unread = trained(
                self._structure, posterior, lambda guide: guide(*arguments, **keywords)
            )
        sites = self._structure.sites.shapes
        unseen = self._shared | halves | {MINIBATCH_SITE}
        implied = (name for name in sites if name in unseen or name != action_name(name))
        self._hidden = tuple(dict.fromkeys([*hidden, *implied]))
        self._observed = tuple(name for name in sites if name not in self._hidden)
        if graph is not None:
            for name in diagram_of(graph).parents:
                require_observed(self, name, "graph node")
            order = list(sites)
            if backward := [e for e in graph.edges if order.index(e[0]) > order.index(e[1])]:
                warn(
                    f"The graph says that {backward[0][0]!r} causes {backward[0][1]!r}, but the "
                    "model samples it later. Check that the edge is the right way round."
                )
            self._structure.stated_graph = graph
        self._graph = graph

    def __call__(self) -> object:
        return self._structure.as_written()

    def __repr__(self) -> str:
        return f"SCM(observed={list(self._observed)}, hidden={list(self._hidden)})"

    @property
    def hidden(self) -> tuple[str, ...]:
        """The sites that cannot be seen or set."""
        return self._hidden

    @property
    def graph(self) -> CausalGraph:
        """The causal graph over the observed variables."""
        if self._graph is None:
            self._graph = self._structure.unit_graph(self._shared, self._observed)
        return self._graph

    @property
    def parameters(self) -> Posterior:
        """The posterior of the parameters, in a model that was trained or fitted."""
        if self._parameters is None:
            raise CausalError(
                "This SCM has no posterior of its parameters. Pass posterior= to SCM, or use "
                "fit_parameters; for draws of its sites, call its method posterior."
            )
        return self._parameters

    def to_arviz(self) -> Any:
        """Its `parameters`, as ArviZ's posterior group."""
        return self.parameters.to_arviz()

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of variables that hold a position among them. Only `fit_scm` gives any."""
        return {}

    def sample(
        self, n: int, do: Mapping[str, object] | None = None, seed: int | None = None
    ) -> dict[str, torch.Tensor]:
        """`n` draws of each observed variable, as tensors whose first dimension is `n`.

        Args:
            n: The number of draws.
            do: Maps each variable to set to a constant, a distribution, or a function whose
                parameters name its contexts and that returns either of those. One that names its
                own action reads the value that this would have taken.
            seed: Makes the draws repeatable. The caller's random state is never used.
        """
        return draw(self, self._rules(do), as_count(n, "n"), as_seed(seed))

    def expectation(
        self,
        target: str,
        do: Settings | None = None,
        given: Settings | None = None,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> Estimate:
        """The mean of `target` under `do`, among the units that then show the values `given`.

        Args:
            target: A scalar variable.
            do: As for `sample`.
            given: Values of observed variables in the intervened world.
            n: The number of units to simulate. By default 100,000; or 5,000 if the model does
                not vectorise; or 2,000 with NUTS.
            seed: Makes the result repeatable.
            inference: How evidence is used: "importance", "nuts" or "svi".
        """
        require_scalar(self, target, "target")
        question = Question((target,), (self._rules(do),), self._evidence(given, "given"))
        return self._estimates(
            question, [target], lambda world: [world[target]], n, seed, inference
        )[0]

    def posterior(
        self,
        given: Settings | None = None,
        do: Settings | None = None,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> Posterior:
        """Draws of all other variables, hidden ones too. The arguments are as for `expectation`."""
        question = Question(self._observed, (self._rules(do),), self._evidence(given, "given"))
        settled = {*question.evidence, DRAW_SITE}
        names = [name for name in self._structure.sites.shapes if name not in settled]
        with self._structure.sandbox(as_seed(seed)):
            return self._population(question, n, inference).posterior(names)

    def counterfactual(
        self,
        target: str,
        observed: Settings,
        do: Settings,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> Estimate:
        """The mean that `target` would have had under `do`, for the unit that was `observed`.

        What `observed` leaves open is inferred. The other arguments are as for `expectation`.
        """
        question, worlds = self._across(target, [do], observed, "observed")
        return self._estimates(question, [target], worlds.outcomes, n, seed, inference)[0]

    def treatment_effect(
        self,
        target: str,
        treated: Settings,
        control: Settings,
        given: Settings | None = None,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> Estimate:
        """The mean of `target` under the intervention `treated`, less that under `control`.

        `given` picks units by what they show when left alone: their covariates, or the treatment
        that they really got. The other arguments are as for `expectation`.
        """
        question, worlds = self._across(target, [treated, control], given, "given")
        return self._estimates(question, [target], worlds.difference, n, seed, inference)[0]

    def dose_response(
        self,
        target: str,
        action: str,
        levels: Iterable[Any],
        given: Settings | None = None,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> dict[Any, Estimate]:
        """The mean of `target` at each level of `action`, for the same units at every level.

        The other arguments are as for `treatment_effect`.
        """
        doses = _as_levels(action, levels)
        question, worlds = self._across(target, [{action: d} for d in doses], given, "given")
        estimates = self._estimates(
            question, [target] * len(doses), worlds.outcomes, n, seed, inference
        )
        return dict(zip(doses, estimates, strict=True))

    def mediation(
        self,
        target: str,
        treated: Settings,
        control: Settings,
        mediators: Iterable[str],
        given: Settings | None = None,
        n: int | None = None,
        seed: int | None = None,
        *,
        inference: str = "importance",
    ) -> dict[str, Estimate]:
        """The natural "direct" and "indirect" effects, and their "total".

        The direct effect is that of `treated` while each unit's `mediators` stay as they would be
        under `control`. The indirect effect is that of then letting them respond. The other
        arguments are as for `treatment_effect`.
        """
        question, worlds = self._across(target, [treated, control], given, "given")
        mediators = as_names(mediators, "mediators")
        for name in mediators:
            require_observed(self, name, "mediator")
            if name == target or any(name in rules for rules in question.worlds):
                raise CausalError(
                    f"The mediator {name!r} is the target or a treatment; name one between them."
                )
        question = replace(question, crosses_worlds=True)
        parts = self._estimates(
            question, [target] * 3, partial(worlds.mediated, mediators), n, seed, inference
        )
        return dict(zip(("direct", "indirect", "total"), parts, strict=True))

    @cached_property
    def _causes_of_data(self) -> Values:
        return infer_causes(self._structure)

    def _vet(self, question: Question) -> None:
        """Raise or warn if this model cannot be trusted with `question`."""
        for name in self._unread.intersection(NOTHING.union(*question.worlds)):
            warn(
                f"No site reads {name!r}, so setting it has no effect. If the model goes on with a "
                "copy or a slice of its data, use the value that pyro.sample returns instead."
            )

    def _rules(self, do: Settings | None) -> Rules:
        rules = rules_by_signature({} if do is None else do, self._observed, self.labels)
        require_observed_scope(self, {action: rule.contexts for action, rule in rules.items()})
        return rules

    def _evidence(self, values: Settings | None, argument: str) -> dict[str, torch.Tensor]:
        evidence = {}
        for name, value in as_mapping({} if values is None else values, argument, "X").items():
            require_observed(self, name, "evidence")
            evidence[name] = as_evidence(
                name, position_of(name, value, self.labels), self._structure.example[name]
            )
        return evidence

    def _across(
        self, target: str, interventions: Sequence[Settings], facts: Settings | None, argument: str
    ) -> tuple[Question, Worlds]:
        require_scalar(self, target, "target")
        worlds = tuple(map(self._rules, interventions))
        evidence = self._evidence(facts, argument)
        has_facts = bool(evidence) or self._structure.scores_evidence
        question = Question((target,), worlds, evidence, crosses_worlds=has_facts)
        return question, Worlds(self._structure, target, worlds, question.evidence)

    def _population(self, question: Question, n: int | None, inference: str) -> Population:
        self._vet(question)
        # Units start in the first world, unless the facts about them come from the untouched one.
        worlds = ({}, *question.worlds) if question.crosses_worlds else question.worlds
        has_data = self._structure.scores_evidence
        vectorised = all(map(self._structure.vectorises, ({}, *worlds) if has_data else worlds))
        has_one_sequel = question.crosses_worlds and len(question.worlds) == 1
        return Population(
            self._structure, worlds[0], question.evidence, n, inference, vectorised, has_one_sequel
        )

    def _estimates(
        self,
        question: Question,
        names: Sequence[str],
        measure: Measure,
        n: int | None,
        seed: int | None,
        inference: str,
    ) -> list[Estimate]:
        with self._structure.sandbox(as_seed(seed)):
            return self._population(question, n, inference).estimates(names, measure)


def require_observed_scope(scm: SCM, scope: Mapping[str, Iterable[str]]) -> None:
    for action, contexts in scope.items():
        require_observed(scm, action, "action")
        for context in contexts:
            require_observed(scm, context, "context")


def intervene(scm: SCM, rules: Rules) -> Model:
    """The Pyro model of `scm` under `rules`."""
    scm._vet(Question(scm._observed, (rules,)))
    structure = scm._structure
    model = structure.under(rules, as_written=True)

    def intervened() -> object:
        if pyro.poutine.get_mask() is False:
            _warn_of_frozen_effects(structure, rules)
        return model()

    return intervened


def _warn_of_frozen_effects(structure: Structure, rules: Rules) -> None:
    """`Predictive` holds every site that it has draws of."""
    held = [
        n for n in structure.sites.shapes if n not in rules and conditioned_value(n) is not None
    ]
    first = min(map([*structure.sites.shapes].index, rules), default=len(structure.sites.shapes))
    if {*held}.isdisjoint([*structure.sites.shapes][first:]):
        return
    if frozen := Diagram(structure.parents).descendants(rules).intersection(held):
        warn(
            f"The draws given to Predictive hold {listing(sorted(frozen))}, which the intervention "
            "should move. Give it the draws of the parameters alone."
        )


def draw(
    scm: SCM,
    rules: Rules,
    n: int,
    seed: int | None,
    wanted: Collection[str] | None = None,
    noise: bool = True,
) -> dict[str, torch.Tensor]:
    """`n` draws of the observed variables of `scm` under `rules`.

    With `wanted`, the rules must be constants, and the model stops once it has those variables.
    """
    scm._vet(Question(scm._observed, (rules,)))
    structure, sites, row = scm._structure, scm._structure.sites, None
    if n == 1 < sites.rows:
        # A study's policy must be asked about one unit alone.
        row = int(np.random.default_rng(seed).integers(sites.rows))
        rules = {action: for_each_unit(rule, sites, row) for action, rule in rules.items()}
    model = structure.under(rules)
    # Constants cannot spoil a plate, and the natural model's verdict is kept.
    verdicts = map(structure.vectorises, [rules] if wanted is None else [{}, rules])
    vectorised = n >= FEWEST_FOR_A_PLATE and any(verdicts)
    vectorised = vectorised and (not structure.scores_evidence or structure.vectorises({}))
    model = model if noise else WithoutNoise()(model)
    if wanted is not None:
        model, sites = up_to(model, sites, wanted)
    names = [name for name in scm._observed if wanted is None or name in wanted]
    count = n if row is not None else units_for(sites, n, fewest_runs=n if scm._shared else 1)
    causes = scm._causes_of_data if structure.scores_evidence else None
    with structure.sandbox(seed):
        worlds = (
            units.run(model) if causes is None else after_data(structure, units, model, causes)
            for units in Units.batches(sites, count, vectorised)
        )
        parts = [[world[name] for name in names] for world in worlds]
        columns = [torch.cat(column) for column in zip(*parts, strict=True)]
        if sites.rows > 1:
            kept = torch.randperm(len(columns[0]))[:n] if row is None else torch.tensor([row])
            columns = [column[kept] for column in columns]
    return dict(zip(names, columns, strict=True))


def _as_levels(action: str, levels: Any) -> list[Any]:
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    found = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else []
    if not found or not all(isinstance(level, Hashable) for level in found):
        raise CausalError(
            f"levels must list values of {action!r}, as in [0, 1, 2]; got {levels!r}."
        )
    return list(dict.fromkeys(found))


def require_observed(scm: SCM, name: object, role: str) -> None:
    if name in scm._shared:
        units, remedy = scm._structure.units, "If it is a variable, give no draws of it."
        if units is not None:
            remedy = f"If it is a variable, sample it inside the plate {units!r}."
        raise CausalError(
            f"{name!r} is a parameter that all units share, so it cannot be used as {role}. "
            f"{remedy}"
        )
    if name in scm.hidden:
        raise CausalError(
            f"{name!r} is hidden, so it cannot be used as {role}. Choose an observed variable, or "
            "remove it from hidden."
        )
    require_known(name, scm._observed, role)


def require_scalar(scm: SCM, name: str, role: str) -> None:
    require_observed(scm, name, role)
    if role in ("target", "constrained variable") and name in scm.labels:
        raise CausalError(
            f"The {role} {name!r} is text, so it has no mean. Fit a column that is 1 for the label "
            "of interest and 0 otherwise."
        )
    structure, remedy = scm._structure, "Give the one number that matters a site of its own."
    if (shape := structure.sites.unit_shape(name)).numel() == 1:
        return
    plates = [
        p.name for p in structure.first_run.messages[name]["cond_indep_stack"] if p.vectorized
    ]
    if len(plates) > 1:
        remedy = (
            "Put all the units in one plate, index what a group shares by each unit's group, and "
            "pass SCM(..., units=...)."
        )
    elif plates and structure.units is None:
        remedy = f"If the plate {plates[0]!r} holds the units, pass SCM(..., units={plates[0]!r})."
    raise CausalError(f"The {role} {name!r} is not a scalar: its shape is {tuple(shape)}. {remedy}")
