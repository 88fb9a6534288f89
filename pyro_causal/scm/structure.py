"""All that is learned about a user's function by running it."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from pyro_causal.errors import CausalError
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Scope, require_acyclic
from pyro_causal.scm.interventions import Interventions
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.messages import AppliedValues
from pyro_causal.scm.passes import Passes
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.runs import FingerprintedRun, Model, Sites
from pyro_causal.scm.sampling import vectorises
from pyro_causal.scm.tracing import trace_parents, with_edges

_SURVEY_RUNS = 24


class Structure:
    """A function's sites and their dependencies, hidden ones included.

    Dependencies take many runs to find, so they are traced only when first needed.
    """

    def __init__(self, function: Model) -> None:
        self.function = function
        self.sandbox = Sandbox()
        self.stated_edges: Sequence[tuple[str, str]] = ()
        with self.sandbox(0):
            self._natural = [FingerprintedRun().of(self.model) for _ in range(_SURVEY_RUNS)]
        self.sites = Sites.of(self._natural[0])
        self.scores_evidence = self._natural[0].scores_evidence
        for run in self._natural:
            self.sites.check(run)
        if not self.sites.shapes:
            raise CausalError(
                "The model has no sites. Name its variables with pyro.sample or pyro.deterministic."
            )

    def model(self) -> object:
        with AppliedValues():
            return self.function()

    @property
    def parents(self) -> dict[str, Names]:
        return self._traced[0]

    @cached_property
    def _traced(self) -> tuple[dict[str, Names], Names]:
        # Not the survey's seed, or noise from outside Pyro would repeat and go unnoticed.
        with self.sandbox(1):
            parents, unruly = trace_parents(self.model, self.sites, self._natural)
        return with_edges(parents, self.stated_edges), unruly

    def under(self, rules: Mapping[str, Rule]) -> Model:
        """The Pyro model in which `rules` replace the mechanisms of their actions."""
        position = {name: index for index, name in enumerate(self.sites.shapes)}
        if all(position[c] < position[action] for action in rules for c in rules[action].contexts):

            def intervened() -> object:
                with Interventions(rules):
                    return self.model()

            return intervened
        scope = Scope({action: rule.contexts for action, rule in rules.items()})
        natural_parents, unruly = self._traced
        parents = natural_parents | dict(scope)
        require_acyclic(parents, scope)
        return lambda: Passes(rules, parents, unruly).run(self.model)

    def vectorises(self, model: Model) -> bool:
        with self.sandbox(0):
            return vectorises(model, self.sites)
