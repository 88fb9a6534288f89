"""Policies that read a context which the model samples only after the action."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from pyro.poutine.messenger import Messenger

from pyro_causal.errors import CausalError
from pyro_causal.graph.diagram import Adjacency, Names
from pyro_causal.scm.fingerprint import Fingerprint, fingerprint, same
from pyro_causal.scm.interventions import Interventions
from pyro_causal.scm.messages import (
    Message,
    action_name,
    is_echo,
    is_variable,
    natural_name,
    natural_value,
    variable_name,
)
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.runs import Model
from pyro_causal.scm.sites import changing_sites


class Passes(Interventions):
    """Runs the model again and again until every site is settled.

    A site is settled in the first pass in which its parents are. Only then do outer handlers
    see it, so they see each site once, with its right distribution, and conditioning, plates
    and inference all work. Until then it takes a stand-in value; afterwards it is replayed.

    Args:
        rules: The interventions.
        parents: Each variable's parents under them.
        unruly: Sites that draw noise of their own, and so differ from pass to pass.
    """

    def __init__(self, rules: Mapping[str, Rule], parents: Adjacency, unruly: Names) -> None:
        super().__init__(rules)
        self._parents, self._unruly = parents, unruly
        self._waiting: set[str] = set()
        self._mechanisms: dict[str, Fingerprint] = {}

    def run(self, model: Model) -> object:
        while True:
            settled_before = len(self.seen)
            with self:
                result = model()
            if not self._waiting:
                return result
            if len(self.seen) == settled_before:
                raise changing_sites(f"the parents of {min(self._waiting)!r}")

    def __enter__(self) -> Self:
        self._waiting = set()
        return Messenger.__enter__(self)

    def __exit__(self, error_type: Any, error: Any, traceback: Any) -> None:
        self._shield.close()
        Messenger.__exit__(self, error_type, error, traceback)

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if is_echo(msg) or name != action_name(name):
            return
        if name in self.seen:
            self._check_unmoved(msg)
            msg.update(value=self.seen[name].clone(), stop=True)
        elif not self._is_ready(msg):
            self._waiting.add(name)
            msg.update(value=natural_value(msg), stop=True)
        else:
            if is_variable(msg) and name not in self.rules and name not in self._unruly:
                self._mechanisms[name] = fingerprint(msg)
            super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        if variable_name(msg) not in self._waiting:
            super()._pyro_post_sample(msg)
            # A copy, since the model may change its own in place before the next pass.
            self.seen[variable_name(msg)] = torch.as_tensor(msg["value"]).clone()

    def _is_ready(self, msg: Message) -> bool:
        if not is_variable(msg):
            # A factor may depend on anything before it; a plate's indices on nothing.
            return not (msg["is_observed"] and self._waiting)
        if msg["name"] not in self._parents:
            raise changing_sites(repr(msg["name"]))
        parents, natural = self._parents[msg["name"]], natural_name(msg["name"])
        if natural in parents:
            parents = (parents - {natural}) | self._parents[natural]
        return parents <= self.seen.keys()

    def _check_unmoved(self, msg: Message) -> None:
        settled_with = self._mechanisms.get(msg["name"])
        if settled_with is not None and not same(settled_with, fingerprint(msg)):
            raise CausalError(
                f"{msg['name']!r} depends on an action in a way that the graph does not show. "
                "Pass the true graph as SCM(..., graph=...)."
            )
