"""The handler that replaces mechanisms by constants, distributions and policies."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch.distributions import Distribution

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import (
    Message,
    Values,
    is_deterministic,
    is_echo,
    is_pinned,
    is_randomised,
    make_deterministic,
    natural_value,
    plate_shape,
    typed_like,
    variable_name,
)
from pyro_causal.scm.rules import Rule


class Interventions(Messenger):
    """Applies rules in one pass. Children and outer handlers both see the applied value.

    An `example` value of each site tells its type, and so saves drawing from its old mechanism.
    """

    def __init__(self, rules: Mapping[str, Rule], example: Values | None = None) -> None:
        super().__init__()
        self.rules, self._example = rules, example or {}
        self.seen: dict[str, torch.Tensor] = {}

    def __enter__(self) -> Self:
        self.seen = {}
        return super().__enter__()

    def __exit__(self, error_type: Any, error: Any, traceback: Any) -> None:
        super().__exit__(error_type, error, traceback)
        if error_type is None:
            for action in self.rules:
                require_known(action, self.seen, "variable")

    def _pyro_sample(self, msg: Message) -> None:
        rule = self.rules.get(msg["name"])
        if rule is None or is_echo(msg):
            return
        if is_pinned(msg):
            raise CausalError(
                f"{rule.action!r} is already set by a pyro.do inside the model, which nothing "
                "outside can override. Remove it there, or use pyro_causal.do in its place."
            )
        for context in rule.contexts:
            if context not in self.seen:
                raise CausalError(
                    f"The policy for {rule.action!r} reads {context!r}, which has not been sampled "
                    "yet. Check the name; if it is sampled later, use do(SCM(model), ...)."
                )
        natural = _like_natural(msg, self._example.get(rule.action))
        _apply(msg, rule.decide(self.seen), natural, may_grow=bool(rule.contexts))

    def _pyro_post_sample(self, msg: Message) -> None:
        if is_randomised(msg):
            msg["value"] = typed_like(msg["value"], msg["infer"]["_natural"])
        self.seen[variable_name(msg)] = msg["value"]


def _like_natural(msg: Message, example: torch.Tensor | None) -> torch.Tensor:
    """A tensor of the shape and type that the site's children expect."""
    if example is None or msg["value"] is not None or not isinstance(msg["fn"], Distribution):
        return natural_value(msg)
    batch_shape = np.broadcast_shapes(msg["fn"].batch_shape, plate_shape())
    return example.new_zeros(()).expand(batch_shape + msg["fn"].event_shape)


def _apply(
    msg: Message, setting: torch.Tensor | Distribution, natural: torch.Tensor, may_grow: bool
) -> None:
    """Rewrite the site. It `may_grow` by dimensions that enumeration gave to its contexts."""
    plates = plate_shape()
    if is_deterministic(msg):
        event_dim = max(0, natural.dim() - len(plates))
    else:
        event_dim = getattr(msg["fn"], "event_dim", 0)
    may_grow = may_grow or bool(plates)
    if isinstance(setting, torch.Tensor):
        if natural.dim() == 0 and setting.shape == (1,):
            setting = setting[0]
        shape = _joint_shape(msg["name"], setting.shape, natural.shape, may_grow)
        make_deterministic(msg, typed_like(setting, natural).expand(shape).clone(), event_dim)
        return
    given = setting.batch_shape + setting.event_shape
    shape = _joint_shape(msg["name"], given, natural.shape, may_grow)
    own_event_dim = len(setting.event_shape)
    spread: Any = setting.expand(shape[: len(shape) - own_event_dim])
    msg["fn"] = spread.to_event(max(0, event_dim - own_event_dim))
    msg.update(value=None, is_observed=False, args=(), kwargs={}, infer={"_natural": natural})


def _joint_shape(name: str, given: torch.Size, site: torch.Size, may_grow: bool) -> torch.Size:
    with suppress(ValueError):
        shape = torch.Size(np.broadcast_shapes(given, site))
        if may_grow or shape == site:
            return shape
    raise CausalError(
        f"{name!r} has the shape {tuple(site)}, but is set to something of shape {tuple(given)}. "
        "Give it one value of its own shape."
    )
