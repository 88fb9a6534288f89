"""All that is learned about a user's function by running it."""

from collections.abc import Mapping
from functools import cached_property

import torch

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Scope, require_acyclic
from pyro_causal.scm.interventions import Interventions
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.messages import AppliedValues
from pyro_causal.scm.passes import Passes
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.runs import FingerprintedRun, Model, Sites
from pyro_causal.scm.tracing import trace_parents, unruly_sites, with_edges
from pyro_causal.scm.vectorising import vectorises

_SURVEY_RUNS = 24


class Structure:
    """A function's sites and their dependencies, hidden ones included.

    Dependencies take many runs to find, so they are traced only when first needed.
    """

    def __init__(self, function: Model) -> None:
        self.function = function
        self.sandbox = Sandbox()
        self.stated_graph: CausalGraph | None = None
        with self.sandbox(0):
            self._natural = [FingerprintedRun().of(self.model) for _ in range(_SURVEY_RUNS)]
        self.sites = Sites.of(self._natural[0])
        self.scores_evidence = bool(self._natural[0].scored)
        self.example = self._natural[0].values
        self._vectorises_under_constants: dict[frozenset[str], bool] = {}
        for run in self._natural:
            self.sites.check(run)
        if not self.sites.shapes:
            raise CausalError(
                "The model has no sites. Name its variables with pyro.sample or pyro.deterministic."
            )

    def model(self) -> object:
        with AppliedValues():
            return self.function()

    @cached_property
    def unruly(self) -> Names:
        # Not the survey's seed, or noise from outside Pyro would repeat and go unnoticed.
        with self.sandbox(1):
            return unruly_sites(self.model, self._natural)

    @cached_property
    def parents(self) -> dict[str, Names]:
        stated = self.stated_graph
        if len(self.unruly) > 1 and (
            stated is None or any({*p} <= self.unruly for p in stated.confounded)
        ):
            raise CausalError(
                f"The sites {listing(sorted(self.unruly))} use randomness from outside "
                "pyro.sample, which may be a common cause. Draw that noise with pyro.sample and "
                "list it as hidden. If they share none, SCM(..., graph=...) will do too."
            )
        with self.sandbox(1):
            parents = trace_parents(
                self.model, self.sites, self._natural, self.unruly, stated is None
            )
        return with_edges(parents, () if stated is None else stated.edges)

    def under(self, rules: Mapping[str, Rule]) -> Model:
        """The Pyro model in which `rules` replace the mechanisms of their actions."""
        position = {name: index for index, name in enumerate(self.sites.shapes)}
        if all(position[c] < position[action] for action in rules for c in rules[action].contexts):

            def intervened() -> object:
                with Interventions(rules, self.example):
                    return self.model()

            return intervened
        scope = Scope({action: rule.contexts for action, rule in rules.items()})
        parents, unruly = self.parents | dict(scope), self.unruly
        require_acyclic(parents, scope)
        return lambda: Passes(rules, parents, unruly).run(self.model)

    def vectorises(self, rules: Mapping[str, Rule]) -> bool:
        """Whether the model under `rules` can run in a plate."""
        if self.unruly:
            return False
        settings = [rule.setting for rule in rules.values()]
        # Which number a variable is set to makes no difference, so that answer is kept.
        all_numbers = all(isinstance(s, torch.Tensor) and s.dim() == 0 for s in settings)
        known = self._vectorises_under_constants if all_numbers else {}
        if frozenset(rules) not in known:
            with self.sandbox(0):
                known[frozenset(rules)] = vectorises(self.under(rules), self.sites)
        return known[frozenset(rules)]
