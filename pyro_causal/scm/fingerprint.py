"""Telling whether a site's mechanism got other inputs, without drawing from it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from pyro_causal.scm.messages import Message

Fingerprint = list[object]

_CACHES = ("_inv", "_cached_x_y")


def fingerprint(msg: Message) -> Fingerprint:
    """The classes, numbers and tensors that make up the site's distribution."""
    return fingerprint_of([msg["fn"], msg["args"], msg["kwargs"], msg["value"]])


def fingerprint_of(item: object) -> Fingerprint:
    return list(_parts(item, set()))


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
        yield from _parts(_defining(item), visited)


def _defining(item: object) -> list[object]:
    """The attributes of `item`, less those that it fills in as it is used."""
    kind, attributes = type(item), vars(item)
    # Of `probs` and `logits` and the like, the first was given and the others derived from it.
    derived = [name for name in attributes if isinstance(getattr(kind, name, None), lazy_property)][
        1:
    ]
    caches = () if kind.__name__ == "_InverseTransform" else _CACHES
    return [
        part
        for name, part in attributes.items()
        if name not in (*derived, *caches)
        and not (name.startswith("_") and isinstance(part, bool | torch.Size))
    ]


def _has_parameters(item: object) -> bool:
    return isinstance(item, Distribution | Transform | Constraint) or hasattr(item, "log_prob")


def _same_part(first: object, second: object) -> bool:
    if not isinstance(first, torch.Tensor) or not isinstance(second, torch.Tensor):
        return type(first) is type(second) and first == second
    if first.shape != second.shape:
        return False
    if 0 in first.stride() and first.stride() == second.stride() and first.numel():
        # A plate has only repeated their elements.
        corner = tuple(slice(None if step else 1) for step in first.stride())
        first, second = first[corner], second[corner]
    return torch.equal(first, second) or bool(
        ((first == second) | (first.isnan() & second.isnan())).all()
    )
