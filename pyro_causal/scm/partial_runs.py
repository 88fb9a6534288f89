"""Running only part of a model: its first sites, or its equations without their noise."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import torch
from pyro.poutine.messenger import Messenger

from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import Message, is_variable
from pyro_causal.scm.runs import Model
from pyro_causal.scm.sites import Sites


def up_to(model: Model, sites: Sites, wanted: Collection[str]) -> tuple[Model, Sites]:
    """The model that stops as soon as it has sampled all of `wanted`, and its sites."""
    unneeded = set(takewhile(lambda name: name not in wanted, reversed(list(sites.shapes))))
    shapes = {name: shape for name, shape in sites.shapes.items() if name not in unneeded}

    def shortened() -> None:
        with suppress(_Enough), _StopAfter(list(shapes)[-1]):
            model()

    return shortened, replace(sites, shapes=shapes)


class _Enough(BaseException):
    """Not an Exception, so that a model's own handlers let it through."""


class _StopAfter(Messenger):
    def __init__(self, last: str) -> None:
        super().__init__()
        self._last = last

    def _pyro_post_sample(self, msg: Message) -> None:
        if msg["name"] == self._last:
            raise _Enough


class WithoutNoise(Messenger):
    """Gives each site that is still random its mean, or if it is discrete its mode."""

    def _pyro_sample(self, msg: Message) -> None:
        if msg["value"] is not None or not is_variable(msg):
            return
        with suppress(NotImplementedError, AttributeError):
            value = msg["fn"].mode if msg["fn"].support.is_discrete else msg["fn"].mean
            if torch.isfinite(value).all():
                msg["value"] = value
                return
        raise CausalError(f"The site {msg['name']!r} has no known mean to take; use noise=True.")
