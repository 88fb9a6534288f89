"""The structural causal model."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from pyro_causal.checks import as_count, as_mapping, as_names, as_seed, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate, Posterior
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, from_diagram
from pyro_causal.graph.diagram import Diagram
from pyro_causal.scm.inference.evidence import as_evidence
from pyro_causal.scm.inference.population import Measure, Population
from pyro_causal.scm.labels import position_of
from pyro_causal.scm.partial_runs import WithoutNoise, up_to
from pyro_causal.scm.posterior_draws import DRAW_SITE
from pyro_causal.scm.question import Question
from pyro_causal.scm.rules import Rule, rules_by_signature
from pyro_causal.scm.runs import Model
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.units import FEWEST_FOR_A_PLATE, Units
from pyro_causal.scm.worlds import Worlds

Settings = Mapping[str, Any]
Rules = Mapping[str, Rule]


class SCM:
    """A structural causal model, written as a Pyro function.

    Each `pyro.sample` and `pyro.deterministic` site is a variable. Calling the SCM runs the
    function, so it is a Pyro model too.

    Args:
        model: A function of no arguments that has the same sites in every run.
        hidden: Sites that cannot be seen or set. One that feeds several variables confounds them.
        graph: The graph over the observed variables. By default it is traced from `model`.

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
        self, model: Model, hidden: Iterable[str] = (), graph: CausalGraph | None = None
    ) -> None:
        if not callable(model):
            raise CausalError(f"model must be a Pyro function, not {model!r}; do not call it.")
        self._structure = Structure(model)
        sites = self._structure.sites.shapes
        self._hidden = as_names(hidden, "hidden")
        for name in self._hidden:
            require_known(name, sites, "hidden variable")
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
        return self._structure.model()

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
            self._graph = from_diagram(Diagram(self._structure.parents).project({*self._observed}))
        return self._graph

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
                parameters name its contexts and that returns either of those.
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

    def _vet(self, question: Question) -> None:
        """Raise or warn if this model cannot be trusted with `question`. A written one can."""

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
        vectorised = all(map(self._structure.vectorises, worlds))
        return Population(self._structure, worlds[0], question.evidence, n, inference, vectorised)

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
    return scm._structure.under(rules)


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
    structure, model, sites = scm._structure, intervene(scm, rules), scm._structure.sites
    if structure.scores_evidence:
        warn(
            "The model has observed sites or factors. Sampling keeps those values but does not "
            "update their causes; SCM.posterior and SCM.expectation do."
        )
    # Constants cannot spoil a plate, and the natural model's verdict is kept.
    verdicts = map(structure.vectorises, [rules] if wanted is None else [{}, rules])
    vectorised = n >= FEWEST_FOR_A_PLATE and any(verdicts)
    model = model if noise else WithoutNoise()(model)
    if wanted is not None:
        model, sites = up_to(model, sites, wanted)
    names = [name for name in scm._observed if wanted is None or name in wanted]
    with structure.sandbox(seed):
        worlds = (units.run(model) for units in Units.batches(sites, n, vectorised))
        parts = [[world[name] for name in names] for world in worlds]
    return dict(zip(names, map(torch.cat, zip(*parts, strict=True)), strict=True))


def _as_levels(action: str, levels: Any) -> list[Any]:
    levels = levels.tolist() if hasattr(levels, "tolist") else levels
    found = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else []
    if not found or not all(isinstance(level, Hashable) for level in found):
        raise CausalError(
            f"levels must list values of {action!r}, as in [0, 1, 2]; got {levels!r}."
        )
    return list(dict.fromkeys(found))


def require_observed(scm: SCM, name: object, role: str) -> None:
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
    shape = scm._structure.sites.shapes[name]
    if shape.numel() != 1:
        raise CausalError(
            f"The {role} {name!r} is not a scalar: its shape is {tuple(shape)}. Give the one "
            "number that matters a site of its own."
        )
