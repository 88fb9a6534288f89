"""The handler that replaces mechanisms by constants, distributions and policies."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self

import numpy as np
import pyro
import torch
from pyro.poutine.messenger import Messenger, block_messengers
from torch.distributions import Distribution

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import (
    Message,
    Values,
    conditioned_value,
    conditions_on,
    is_data,
    is_deterministic,
    is_echo,
    is_pinned,
    is_randomised,
    make_deterministic,
    natural_name,
    natural_value,
    plate_shape,
    score_natural,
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
        self._shield = ExitStack()

    def __enter__(self) -> Self:
        self.seen = {}
        return super().__enter__()

    def __exit__(self, error_type: Any, error: Any, traceback: Any) -> None:
        self._shield.close()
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
        name, before, is_predicting = rule.action, msg.copy(), pyro.poutine.get_mask() is False
        evidence = msg["value"] if is_data(msg) else conditioned_value(name)
        seen = self.seen | ({name: _natural_draw(msg, evidence)} if rule.is_shift else {})
        natural = _like_natural(msg, self._example.get(name))
        _apply(msg, rule.decide(seen), natural, may_grow=bool(rule.reads))
        # A randomised action can be observed like any site, but not by draws for Predictive.
        if is_randomised(msg) and not is_predicting and not rule.is_shift:
            return
        # Evidence that only repeats the applied value says nothing.
        is_scored = not (is_predicting or is_deterministic(before) or rule.is_shift)
        if evidence is not None and is_scored and not _repeats(evidence, msg):
            score_natural(before, evidence)
        # ChiRho's condition heeds this mark. Pyro's is kept from seeing the site.
        msg["infer"]["_do_not_observe"] = True
        self._shield.enter_context(block_messengers(conditions_on(name)))

    def _pyro_post_sample(self, msg: Message) -> None:
        self._shield.close()
        if is_randomised(msg):
            msg["value"] = typed_like(msg["value"], msg["infer"]["_natural"])
        self.seen[variable_name(msg)] = msg["value"]


def _natural_draw(msg: Message, evidence: torch.Tensor | None) -> torch.Tensor:
    """It is a site of its own, so that inference and other worlds can reach its noise."""
    if msg["value"] is not None and not is_data(msg):
        return torch.as_tensor(msg["value"])
    name = natural_name(msg["name"])
    return pyro.sample(name, msg["fn"], *msg["args"], obs=evidence, **msg["kwargs"])


def _repeats(evidence: torch.Tensor, msg: Message) -> bool:
    with suppress(RuntimeError):
        return torch.allclose(evidence.double(), msg["value"].double(), rtol=1e-6, atol=0.0)
    return False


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
