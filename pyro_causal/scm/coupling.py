"""The handler that gives a second world the noise of a first."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Literal

import torch
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger

from pyro_causal.errors import CausalError
from pyro_causal.scm.fingerprint import fingerprint_of, same
from pyro_causal.scm.messages import (
    Message,
    action_name,
    conditioned_value,
    is_data,
    is_deterministic,
    is_randomised,
    is_variable,
    natural_name,
)
from pyro_causal.scm.transport import transport


def replay_noise(fn: Callable[..., Any] | None = None, trace: Trace | None = None) -> Any:
    """A Pyro handler that runs a model with the noise that produced `trace`.

    Where `poutine.replay` repeats each site's value, this recovers the site's noise and passes it
    through the site's new distribution. With `do` it gives a counterfactual. It wraps `fn`, or
    without one is a context manager and decorator.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> from pyro_causal import do
        >>> def model():
        ...     x = pyro.sample("X", dist.Normal(0.0, 1.0))
        ...     return pyro.sample("Y", dist.Normal(2 * x, 1.0))
        >>> facts = {"X": torch.tensor(1.0), "Y": torch.tensor(2.5)}
        >>> factual = pyro.poutine.trace(pyro.condition(model, facts)).get_trace()
        >>> replay_noise(do(model, {"X": 3.0}), factual)()
        tensor(6.5000)
    """
    if not isinstance(trace, Trace):
        raise CausalError(
            f"replay_noise needs a trace, not {trace!r}. Get one from "
            "pyro.poutine.trace(model).get_trace()."
        )
    handler = NoiseReplay(trace.nodes, data="arguments")
    return handler if fn is None else handler(fn)


class NoiseReplay(Messenger):
    """Sets each sampled site from the noise that it had in `factual`.

    Args:
        factual: The finished message of each site.
        uniforms: Holds what noise the values of discrete sites leave open, so that several
            worlds can share it. With None it is drawn anew in every run.
        free: Sites whose noise nothing has revealed. They may be drawn afresh if need be.
        data: What becomes of an observed site whose distribution has changed. With "noise" it
            keeps its noise like any other, and with "anew" it is drawn again. "arguments" is as
            "noise", except that a `pyro.condition`, or a value unlike the factual one, holds.
    """

    def __init__(
        self,
        factual: Mapping[str, Message],
        uniforms: dict[str, torch.Tensor] | None = None,
        free: Collection[str] = (),
        data: Literal["noise", "anew", "arguments"] = "noise",
    ) -> None:
        super().__init__()
        self._factual, self._shared_uniforms, self._free = factual, uniforms, free
        self._data = data

    def _pyro_sample(self, msg: Message) -> None:
        name = action_name(msg["name"])
        natural = None if is_randomised(msg) else self._factual.get(natural_name(name))
        before = natural or self._factual.get(name)
        if before is None or is_deterministic(before):
            return
        is_released = is_data(msg) and is_variable(msg) and not self._holds(msg, before)
        if (msg["value"] is not None and not is_released) or (
            is_randomised(msg) != is_randomised(before)
        ):
            return
        if same(fingerprint_of(before["fn"]), fingerprint_of(msg["fn"])):
            msg["value"] = before["value"].clone()
            return
        if is_released:
            msg.update(value=None, is_observed=False)
            if self._data == "anew":
                return
        try:
            msg["value"] = transport(
                before["value"], before["fn"], msg["fn"], partial(self._uniforms, name)
            )
        except NotImplementedError:
            if name not in self._free:
                raise CausalError(
                    f"The noise of {name!r} cannot be recovered from a "
                    f"{type(before['fn']).__name__}, so it has no counterfactual. Sample its noise "
                    "as a hidden site, and compute it from that."
                ) from None

    def _holds(self, msg: Message, before: Message) -> bool:
        return self._data == "arguments" and (
            conditioned_value(msg["name"]) is not None
            or not same([msg["value"]], [before["value"]])
        )

    def _uniforms(self, name: str, shape: torch.Size) -> torch.Tensor:
        kept = {} if self._shared_uniforms is None else self._shared_uniforms
        if name not in kept or kept[name].shape != shape:
            kept[name] = torch.rand(shape, dtype=torch.float64).clamp(min=1e-300)
        return kept[name]
