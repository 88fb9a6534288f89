"""All that is learned about a user's function by running it."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.causal_graph import CausalGraph, from_diagram
from pyro_causal.graph.diagram import Diagram, Names
from pyro_causal.graph.scope import Scope, require_acyclic
from pyro_causal.scm.fingerprint import same
from pyro_causal.scm.inner_handlers import (
    AppliedValues,
    ObservedArguments,
    PlainSites,
    is_scaled,
    is_subsampled,
)
from pyro_causal.scm.interventions import Interventions
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.messages import is_variable
from pyro_causal.scm.passes import Passes
from pyro_causal.scm.rules import Rule, for_each_unit, parents_under
from pyro_causal.scm.runs import FingerprintedRun, Model, Run
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.tracing import OutsideNoise, trace_parents, with_edges
from pyro_causal.scm.units import Units
from pyro_causal.scm.vectorising import imprint_of, vectorises

_SURVEY_RUNS, _ROWS_TRIED = 24, 4
# No site has the empty name.
ROW = ""


class Structure:
    """A function's sites and their dependencies, hidden ones included.

    Dependencies take many runs to find, so they are traced only when first needed.
    """

    def __init__(
        self, function: Model, units: str | None = None, sandbox: Sandbox | None = None
    ) -> None:
        self.function, self.units = function, units
        self.sandbox = sandbox or Sandbox()
        self.stated_graph: CausalGraph | None = None
        self.scores_evidence = False
        with self.sandbox(0):
            self.scores_evidence = bool(Run().of(self.model).scored)
        with self.sandbox(0):
            self._natural = [FingerprintedRun().of(self.model) for _ in range(_SURVEY_RUNS)]
        self.first_run = first = self._natural[0]
        self.sites = Sites.of(first, units)
        self.example = {n: self.sites.by_unit(n, v[None])[0] for n, v in first.values.items()}
        self._vectorises_under_constants: dict[frozenset[str], bool] = {}
        for run in self._natural:
            self.sites.check(run)
        if not self.sites.shapes:
            raise CausalError(
                "The model has no sites. Name its variables with pyro.sample or pyro.deterministic."
            )

    def model(self) -> object:
        """The function as queries run it."""
        with PlainSites(), AppliedValues(), self._arguments():
            return self.function()

    def as_written(self) -> object:
        """The function for the user's own handlers and inference."""
        with self.sandbox.lending(), AppliedValues(), self._arguments():
            return self.function()

    def _arguments(self) -> AbstractContextManager[object]:
        return ObservedArguments() if self.scores_evidence else nullcontext()

    def check_data(self) -> None:
        """Raise or warn if the model's own data would not count as the user may think."""
        for name, msg in self.first_run.scored.items():
            if any(map(is_subsampled, msg["cond_indep_stack"])):
                raise CausalError(
                    f"Each run has only some rows of {name!r}, whose likelihood is "
                    "scaled up to stand for all. That suits only SVI. Take subsample_size out "
                    "of the plate, or train the model in Pyro and pass SCM(..., posterior=guide)."
                )
            if is_scaled(msg):
                warn(
                    f"The likelihood of {name!r} is scaled, so each of its values counts as that "
                    "many observations. If the scale is meant only for training, remove it, or "
                    "pass the trained guide as SCM(..., posterior=...)."
                )
            values = (run.values.get(name) for run in self._natural)
            if is_variable(msg) and not all(same([value], [msg["value"]]) for value in values):
                warn(
                    f"The observed value of {name!r} changes between runs, and each counts as "
                    "evidence, weighed by the site's own distribution. If these are posterior "
                    "draws, pass them as SCM(..., posterior=...) instead."
                )

    def check_seed(self) -> None:
        first, last = self._natural[0], self._natural[-1]
        for name, msg in first.messages.items():
            is_drawn = msg["value"] is None and not _may_repeat(msg["fn"])
            if is_drawn and all(same([r.values[name]], [last.values[name]]) for r in self._natural):
                warn(
                    f"{name!r} has the same value in every run, so the model seems to set a seed. "
                    "Its units are then not independent, and errors are too small. Remove the seed "
                    "from the model, and pass seed= to the query."
                )
                return

    @cached_property
    def _outside_noise(self) -> OutsideNoise:
        # Not the survey's seed, or noise from outside Pyro would repeat and go unnoticed.
        with self.sandbox(1):
            return OutsideNoise.of(self.model, self._natural, self.function)

    @property
    def unruly(self) -> Names:
        """The sites that draw noise of their own, outside `pyro.sample`."""
        return self._outside_noise.sites

    @cached_property
    def parents(self) -> dict[str, Names]:
        stated = self.stated_graph
        if len(self.unruly) > 1 and (
            stated is None or any({*p} <= self.unruly for p in stated.confounded)
        ):
            raise CausalError(
                f"The sites {listing(sorted(self.unruly))} use randomness from outside "
                "pyro.sample, which may be a common cause. Draw that noise with pyro.sample and "
                "list it as hidden. If they share none, SCM(..., graph=...) will do too. For the "
                "draws of a trained guide, use SCM(..., posterior=...)."
            )
        with self.sandbox(1):
            parents = trace_parents(
                self.model, self.sites, self._natural, self._outside_noise, stated is None
            )
        return with_edges(parents, () if stated is None else stated.edges)

    def under(self, rules: Mapping[str, Rule], as_written: bool = False) -> Model:
        """The Pyro model in which `rules` replace the mechanisms of their actions."""
        model, position = self.as_written if as_written else self.model, [*self.sites.shapes].index
        if self.units is not None:
            rules = {action: for_each_unit(rule, self.sites) for action, rule in rules.items()}
        if all(position(c) < position(action) for action in rules for c in rules[action].contexts):

            def intervened() -> object:
                with Interventions(rules, self.example):
                    return model()

            return intervened
        parents, unruly = parents_under(self.parents, rules), self.unruly
        require_acyclic(parents, Scope({action: rule.contexts for action, rule in rules.items()}))
        return lambda: Passes(rules, parents, unruly).run(model)

    def moves_data(self, actions: Collection[str]) -> bool:
        """Whether setting `actions` would change the likelihood of the model's own data."""
        scored = self.first_run.scored.keys()
        if not scored or not actions:
            return False
        # The causes of a factor are not traced.
        has_factor = not scored <= self.sites.shapes.keys()
        return has_factor or not Diagram(self.parents).descendants(actions).isdisjoint(scored)

    def causes_of_data(self) -> list[str]:
        """The drawn sites that the model's own data bear on."""
        messages, scored = self.first_run.messages, self.first_run.scored.keys()
        has_factor = not scored <= messages.keys()
        causes = messages if has_factor else Diagram(self.parents).ancestors(scored)
        return [name for name, msg in messages.items() if msg["value"] is None and name in causes]

    def unit_graph(self, shared: Names, observed: Collection[str]) -> CausalGraph:
        """A parameter that all units share is no confounder. What a row's arguments bring is."""
        parents = {n: ups - shared for n, ups in self.unit_parents.items() if n not in shared}
        return from_diagram(Diagram(parents).project({*observed}))

    @cached_property
    def unit_parents(self) -> dict[str, Names]:
        """As `parents`. With a plate of units, `ROW` stands for what the arguments give each."""
        if self.units is None:
            return self.parents
        varying = self._varying_by_row(self.parents.keys() - self.sites.shared)
        return {ROW: frozenset(), **self.parents} | {n: self.parents[n] | {ROW} for n in varying}

    def _varying_by_row(self, names: Collection[str]) -> set[str]:
        """The sites whose mechanisms differ between rows that are alike in every site."""
        units, found = Units(self.sites, 1, plated=False), set()
        with self.sandbox(0):
            for row in torch.randperm(units.size)[:_ROWS_TRIED]:
                world = units.run(self.model)
                alike = units.run(self.model, units.repeated({n: world[n][row] for n in names}))
                for name in names:
                    imprint = imprint_of(alike, name)
                    if not torch.allclose(imprint, imprint[row], 1e-5, 1e-7, equal_nan=True):
                        found.add(name)
        return found

    def vectorises_round(self, parameters: Collection[str]) -> bool:
        """Whether the model can run in a plate that its `parameters` stay out of."""
        with self.sandbox(0):
            return not self._outside_noise.is_drawn and vectorises(
                self.model, self.sites, parameters
            )

    def vectorises(self, rules: Mapping[str, Rule]) -> bool:
        """Whether the model under `rules` can run in a plate."""
        if self._outside_noise.is_drawn:
            return False
        settings = [rule.setting for rule in rules.values()]
        # The verdict does not rest on the number that a variable is set to, so it is kept.
        all_numbers = all(isinstance(s, torch.Tensor) and s.dim() == 0 for s in settings)
        known = self._vectorises_under_constants if all_numbers else {}
        if frozenset(rules) not in known:
            with self.sandbox(0):
                known[frozenset(rules)] = vectorises(self.under(rules), self.sites)
        return known[frozenset(rules)]


def _may_repeat(fn: Any) -> bool:
    """A distribution that states no support may well be discrete."""
    try:
        return bool(fn.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return True
