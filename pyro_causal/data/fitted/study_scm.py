"""The SCM of a study. Setting a confounded action changes the mechanisms, so it holds several."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from pyro_causal.data.fitted.scm import LearnedSCM
from pyro_causal.data.fitted.trials import Query, Regime, Trials
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate, Posterior
from pyro_causal.graph.causal_graph import from_diagram
from pyro_causal.graph.scope import Scope
from pyro_causal.scm.model import SCM, Rules, Settings
from pyro_causal.scm.question import Question
from pyro_causal.scm.runs import Model, Run
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.structure import Structure


class StudySCM(LearnedSCM):
    """Hands each query to the model of a factorisation that answers it."""

    def __init__(self, trials: Trials) -> None:
        model = trials.model(trials.natural)
        super().__init__(model, from_diagram(model.layout.diagram))
        self._trials, self._model = trials, cache(self._build)
        self._natural = self._model(trials.natural)
        self._structure = _Routed(self._structure, self._for_draws)

    def __reduce__(self) -> tuple[Any, ...]:
        return StudySCM, (self._trials,)

    def __call__(self) -> object:
        return self._structure.under({}, as_written=True)()

    def posterior(
        self, given: Settings | None = None, do: Settings | None = None, *args: Any, **options: Any
    ) -> Posterior:
        question = Question(self._observed, (self._rules(do),), self._evidence(given, "given"))
        return self._for(question).posterior(given, do, *args, **options)

    def treatment_effect(
        self,
        target: str,
        treated: Settings,
        control: Settings,
        given: Settings | None = None,
        *args: Any,
        **options: Any,
    ) -> Estimate:
        try:
            return super().treatment_effect(target, treated, control, given, *args, **options)
        except CausalError:
            if given or self._rules(treated).keys() == self._rules(control).keys():
                raise
        # The two interventions may each have a factorisation of their own.
        a, b = (self.expectation(target, do, None, *args, **options) for do in (treated, control))
        return Estimate(a.mean - b.mean, math.hypot(a.stderr, b.stderr), name=target)

    def mediation(
        self,
        target: str,
        treated: Settings,
        control: Settings,
        mediators: Iterable[str],
        given: Settings | None = None,
        *args: Any,
        **options: Any,
    ) -> dict[str, Estimate]:
        question, _ = self._natural._across(target, [treated, control], given, "given")
        model = self._for(question, is_whole=True)
        return model.mediation(target, treated, control, mediators, given, *args, **options)

    def _across(self, *query: Any) -> Any:
        return self._for(self._natural._across(*query)[0])._across(*query)

    def _estimates(self, question: Question, *query: Any) -> list[Estimate]:
        return self._for(question)._estimates(question, *query)

    def _vet(self, question: Question) -> None:
        self._for(question)._vet(question)

    def _for_draws(self, rules: Rules) -> LearnedSCM:
        return self._for(Question(self._observed, (rules,)))

    def _for(self, question: Question, is_whole: bool = False) -> LearnedSCM:
        worlds = tuple(Scope({a: r.contexts for a, r in w.items()}) for w in question.worlds)
        targets, evidence = frozenset(question.targets), frozenset(question.evidence)
        query = Query(targets, evidence, worlds, question.crosses_worlds, is_whole)
        for warning in self._trials.warnings(query):
            self._warn_once(warning)
        return self._model(self._trials.regime(query))

    def _build(self, regime: Regime) -> LearnedSCM:
        model = self._trials.model(regime)
        return LearnedSCM(model, from_diagram(model.layout.diagram))


class _Routed(Structure):
    """Draws and compiled scopes run the model that answers their rules."""

    def __init__(self, natural: Structure, route: Callable[[Rules], SCM]) -> None:
        # The survey of the natural model is slow, and has been made.
        vars(self).update(vars(natural))
        self._route, self.sites = route, _AnySites(natural.sites.shapes, natural.sites.plate_depth)

    def under(self, rules: Rules, as_written: bool = False) -> Model:
        return self._route(rules)._structure.under(rules, as_written)

    def vectorises(self, rules: Rules) -> bool:
        return self._route(rules)._structure.vectorises(rules)


class _AnySites(Sites):
    """Hidden sites differ between factorisations."""

    def check(self, run: Run) -> None: ...

    check_names = check
