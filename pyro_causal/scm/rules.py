"""What an intervention puts in a mechanism's place: a constant, a distribution or a policy."""

import inspect
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from pyro_causal.checks import as_names, listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.diagram import Adjacency, Names
from pyro_causal.graph.scope import in_order
from pyro_causal.scm.labels import Labels, for_policy, position_of
from pyro_causal.scm.messages import Values, natural_name
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.vectorising import Mixing


@dataclass(frozen=True)
class Rule:
    """How `action` is set. `setting` is a function of `contexts`, or else is used as it is.

    A rule that `is_shift` also reads the value that its action would have taken.
    """

    action: str
    setting: torch.Tensor | Distribution | Callable[..., object]
    contexts: tuple[str, ...] = ()
    labels: Labels = field(default_factory=dict)
    is_shift: bool = False

    @property
    def reads(self) -> tuple[str, ...]:
        return (*self.contexts, self.action) if self.is_shift else self.contexts

    def decide(self, seen: Values) -> torch.Tensor | Distribution:
        if isinstance(self.setting, torch.Tensor | Distribution):
            return self.setting
        chosen = self.setting(
            **{name: for_policy(name, seen[name], self.labels) for name in self.reads}
        )
        return _value(
            position_of(self.action, chosen, self.labels),
            f"The policy for {self.action!r} returned",
        )


def rules_by_signature(do: object, variables: Collection[str], labels: Labels) -> dict[str, Rule]:
    """Read a `do` mapping, in which a function's parameters name its contexts.

    A parameter with a default is a context only if it is one of `variables`.
    """
    rules = {}
    for action, setting in _settings(do, "do").items():
        if not _is_policy(setting):
            rules[action] = _constant_rule(action, position_of(action, setting, labels))
            continue
        signature = _signature(setting)
        parameters = [] if signature is None else list(signature.parameters.values())
        if signature is None or any(
            p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters
        ):
            raise CausalError(
                f"The policy for {action!r} does not name its contexts. Give it one named "
                "parameter for each, as in lambda C: -C, or use compile_scope."
            )
        contexts = [p.name for p in parameters if p.default is p.empty or p.name in variables]
        others = tuple(name for name in contexts if name != action)
        rules[action] = Rule(action, setting, others, labels, is_shift=action in contexts)
    return rules


def for_each_unit(rule: Rule, sites: Sites, only: int | None = None) -> Rule:
    """A policy for a plate of units, even if it takes one at a time.

    With `only`, all are treated as that one is.
    """

    def decide(row: int, seen: Values) -> Any:
        return rule.decide({n: sites.by_unit(n, value[None])[row] for n, value in seen.items()})

    takes_rows: bool | None = None

    def policy(**seen: torch.Tensor) -> object:
        nonlocal takes_rows
        if only is not None:
            return decide(only, seen)
        if takes_rows:
            return rule.decide(seen)
        if takes_rows is None:
            # A branch, or a function from `math`, raises. A sum over the rows would not.
            with suppress(RuntimeError, TypeError, ValueError), Mixing(sites.rows) as mixing:
                setting, takes_rows = rule.decide(seen), not mixing.is_found
            if takes_rows:
                return setting
            takes_rows = False
        settings = [decide(row, seen) for row in range(sites.rows)]
        if any(isinstance(setting, Distribution) for setting in settings):
            raise CausalError(
                f"The policy for {rule.action!r} returns a distribution, so it must work on the "
                "whole plate of units at once. Use torch.where and dim=-1 in it."
            )
        return sites.by_run(rule.action, torch.stack(settings))[0]

    return replace(rule, setting=policy, labels={}) if rule.reads else rule


def parents_under(parents: Adjacency, rules: Mapping[str, Rule]) -> dict[str, Names]:
    """Those of each site, and of each natural value that a shift reads."""
    found = dict(parents)
    for action, rule in rules.items():
        found[action] = frozenset(rule.contexts)
        if rule.is_shift:
            found[natural_name(action)] = parents[action]
            found[action] |= {natural_name(action)}
    return found


def rules_by_scope(
    scope: Mapping[str, Collection[str]], policy: object, labels: Labels
) -> dict[str, Rule]:
    """Read a `policy` mapping, in which each function gets exactly its action's contexts."""
    settings = _settings(policy, "policy")
    if settings.keys() != scope.keys():
        raise CausalError(
            f"The policy sets {listing(settings)}, but the actions of the scope are "
            f"{listing(scope)}. Give one entry for each action."
        )
    rules = {}
    for action, setting in settings.items():
        if not _is_policy(setting):
            rules[action] = _constant_rule(action, position_of(action, setting, labels))
            continue
        contexts = in_order(scope[action])
        try:
            if (signature := _signature(setting)) is not None:
                signature.bind(**dict.fromkeys(contexts))
        except TypeError as error:
            raise CausalError(
                f"The policy for {action!r} must take its contexts ({listing(contexts)}) as "
                f"keyword arguments, and need nothing else: {error}."
            ) from None
        rules[action] = Rule(action, setting, contexts, labels)
    return rules


def _settings(settings: object, argument: str) -> Mapping[str, Any]:
    if not isinstance(settings, Mapping):
        raise CausalError(
            f"{argument} must map variables to values, as in {{'X': 1.0}}; got {settings!r}."
        )
    as_names(settings, argument)
    return settings


def _is_policy(setting: object) -> bool:
    return callable(setting) and not isinstance(setting, Distribution)


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def _constant_rule(action: str, setting: object) -> Rule:
    value = _value(setting, f"{action!r} is set to")
    if isinstance(value, torch.Tensor) and not value.isfinite().all():
        raise CausalError(f"{action!r} is set to {setting!r}; give it a finite number.")
    return Rule(action, value)


def _value(value: Any, subject: str) -> torch.Tensor | Distribution:
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, Distribution):
        # Plates and pyro.sample need Pyro's kind of distribution.
        return value if callable(value) else dist.TransformedDistribution(value, [])
    try:
        # Through NumPy, so that a Python float keeps its precision until the site's is known.
        return torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise CausalError(
            f"{subject} {value!r}, which is not a number, a tensor or a distribution. A model "
            "holds a category as its number."
        ) from None
