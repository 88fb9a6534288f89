"""What a model's own handlers do to its sites, put into the few forms that queries know."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.util import site_is_subsample
from torch.overrides import TorchFunctionMode

from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import (
    Message,
    is_data,
    is_deterministic,
    is_variable,
    make_deterministic,
    score_natural,
)
from pyro_causal.scm.posterior_draws import any_position
from pyro_causal.scm.transport import unwrapped

MINIBATCH_SITE, _MINIBATCHES = "_minibatch", 4096


class AppliedValues(Messenger):
    """Shows outer handlers the value that a `pyro.do` inside the model applied.

    `pyro.do` sends the natural draw outward, and gives the applied value to children alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last_passed: str | None = None

    def _pyro_sample(self, msg: Message) -> None:
        if "_intervener_id" not in msg:
            self._last_passed = msg["name"]
        elif msg["name"] != self._last_passed:
            with block_messengers(lambda m: str(id(m)) == msg["_intervener_id"]) as found:
                value = torch.as_tensor(vars(found[0])["data"][msg["name"]])
            if is_data(msg):
                score_natural(msg, msg["value"])
            make_deterministic(msg, value, value.dim())
            msg["infer"]["_pinned"] = True


class PlainSites(Messenger):
    """Leaves each site drawn, observed or computed, and without the scales that only suit SVI.

    A plate that subsamples takes its rows from `MINIBATCH_SITE`, so other runs can have the same.
    """

    def __init__(self) -> None:
        super().__init__()
        self._common_scale: float | None = None

    def _pyro_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            size, count = msg["fn"].size, msg["fn"].subsample_size
            if msg["value"] is None and (count or size) < size:
                seed = any_position(MINIBATCH_SITE, _MINIBATCHES)
                rng = torch.Generator().manual_seed(int(seed))
                # The product lets tracing see where the rows come from.
                msg["value"] = torch.randperm(size, generator=rng)[:count] + 0 * seed.reshape(())
            return
        if is_variable(msg):
            _settle_point_mass(msg)
        if is_data(msg):
            # A scale round the whole model only keeps a loss small.
            if self._common_scale and not _is_one(msg["scale"]):
                msg["scale"] = msg["scale"] / self._common_scale
            return
        is_whole = not any(map(is_subsampled, msg["cond_indep_stack"]))
        if self._common_scale is None and is_whole and not is_deterministic(msg):
            self._common_scale = float(torch.as_tensor(msg["scale"]).double().mean())
        msg["scale"] = 1.0

    def _pyro_post_sample(self, msg: Message) -> None:
        if msg["continuation"] is None:
            msg["continuation"] = partial(_require_unchanged, msg["value"])


class ObservedArguments(Messenger, TorchFunctionMode):
    """After `sample("A", ..., obs=a)`, the model reads the site's value wherever it reads `a`.

    Most models go on with `a` itself, which no intervention would reach.
    """

    def __init__(self) -> None:
        Messenger.__init__(self)
        self._given: dict[str, torch.Tensor] = {}
        # Holding each tensor keeps its id from being reused.
        self._values: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}

    def __enter__(self) -> Self:
        TorchFunctionMode.__enter__(self)
        return Messenger.__enter__(self)

    def __exit__(self, *error: Any) -> None:
        Messenger.__exit__(self, *error)
        TorchFunctionMode.__exit__(self, *error)

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        return func(
            *self._replaced(args), **{k: self._replaced(v) for k, v in (kwargs or {}).items()}
        )

    def _replaced(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._replaced, item))
        return self._values[id(item)][1] if id(item) in self._values else item

    def _pyro_sample(self, msg: Message) -> None:
        value = msg["value"]
        if is_data(msg) and is_variable(msg) and isinstance(value, torch.Tensor):
            # A constant, such as a tensor of ones, may well serve for something else too.
            is_constant = not value.numel() or bool((value == value.flatten()[0]).all())
            if not is_constant and self._values.pop(id(value), None) is None:
                self._given[msg["name"]], msg["value"] = value, value.clone()

    def _pyro_post_sample(self, msg: Message) -> None:
        if (given := self._given.pop(msg["name"], None)) is not None:
            self._values[id(given)] = given, msg["value"]


def is_subsampled(plate: Message) -> bool:
    return bool(plate.full_size is not None and 0 < plate.size < plate.full_size)


def is_scaled(msg: Message) -> bool:
    return not _is_one(msg["scale"])


def _is_one(scale: float | torch.Tensor) -> bool:
    return bool((torch.as_tensor(scale).double() - 1).abs().max() < 1e-6)


def _settle_point_mass(msg: Message) -> None:
    """A `Delta`, and a site that `replay` or `reparam` has filled in, are computed."""
    fn, value = msg["fn"], msg["value"]
    base, event_dim = unwrapped(fn), getattr(fn, "event_dim", 0)
    if not isinstance(base, dist.Delta):
        if value is not None and not msg["is_observed"]:
            make_deterministic(msg, torch.as_tensor(value), event_dim)
    elif value is None:
        make_deterministic(msg, fn(), event_dim)
    elif is_deterministic(msg) or getattr(fn, "_mask", None) is False:
        if not _is_part_of(torch.as_tensor(value), base.v):
            raise CausalError(
                f"The model conditions on {msg['name']!r}, which is computed, so Pyro gives that "
                "evidence no weight. Take it out of the model, and pass it to the query as given= "
                "or observed=."
            )
        if not is_deterministic(msg):
            make_deterministic(msg, value, event_dim)


def _is_part_of(value: torch.Tensor, expanded: torch.Tensor) -> bool:
    """Plates expand a point mass, but not the value that comes with it."""
    if value.data_ptr() == expanded.data_ptr():
        return True
    spare = max(0, expanded.dim() - value.dim())
    return _agree(value, expanded[(0,) * spare])


def _require_unchanged(recorded: torch.Tensor, msg: Message) -> None:
    value = msg["value"]
    if value is not recorded and not (value.shape == recorded.shape and _agree(value, recorded)):
        raise CausalError(
            f"A handler inside the model, such as ChiRho's do, replaces {msg['name']!r} after it "
            "is drawn, so queries cannot follow it. Give SCM the model without that handler, and "
            "set the variable with do= or pyro_causal.do."
        )


def _agree(first: torch.Tensor, second: torch.Tensor) -> bool:
    try:
        return bool(((first == second) | (first.isnan() & second.isnan())).all())
    except RuntimeError:
        return False
