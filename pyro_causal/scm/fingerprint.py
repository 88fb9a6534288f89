"""Telling whether a site's mechanism got other inputs, without drawing from it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.distributions import Distribution, Transform

from pyro_causal.scm.messages import Message

Fingerprint = list[object]

_CACHES = ("_inv", "_cached_x_y")


def fingerprint(msg: Message) -> Fingerprint:
    """The classes, numbers and tensors that make up the site's distribution."""
    return list(_parts([msg["fn"], msg["args"], msg["kwargs"], msg["value"]], set()))


def same(first: Fingerprint, second: Fingerprint) -> bool:
    return len(first) == len(second) and all(map(_same_part, first, second))


def _parts(item: object, visited: set[int]) -> Iterator[object]:
    if isinstance(item, torch.Tensor | str):
        yield item
    elif isinstance(item, int | float | np.ndarray | np.number):
        yield torch.from_numpy(np.array(item))
    elif isinstance(item, list | tuple | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _parts(part, visited)
    elif _has_parameters(item) and id(item) not in visited:
        visited.add(id(item))
        yield type(item).__name__
        inverted = type(item).__name__ == "_InverseTransform"
        for name, part in vars(item).items():
            is_flag_or_shape = isinstance(part, bool | torch.Size) and name.startswith("_")
            if not is_flag_or_shape and (inverted or name not in _CACHES):
                yield from _parts(part, visited)


def _has_parameters(item: object) -> bool:
    return isinstance(item, Distribution | Transform) or hasattr(item, "log_prob")


def _same_part(first: object, second: object) -> bool:
    if not isinstance(first, torch.Tensor) or not isinstance(second, torch.Tensor):
        return type(first) is type(second) and first == second
    if first.shape != second.shape:
        return False
    return torch.equal(first, second) or bool(
        ((first == second) | (first.isnan() & second.isnan())).all()
    )
