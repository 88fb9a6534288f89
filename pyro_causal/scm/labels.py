"""Text labels, for variables that a model holds as positions."""

from collections.abc import Mapping
from typing import Any

import torch

from pyro_causal.checks import require_known

Labels = Mapping[str, tuple[Any, ...]]


def position_of(name: str, value: object, labels: Labels) -> object:
    """The position of a label of `name`; any other value as it is."""
    if name not in labels or not isinstance(value, str):
        return value
    require_known(value.strip(), labels[name], f"{name!r} label")
    return labels[name].index(value.strip())


def for_policy(name: str, value: torch.Tensor, labels: Labels) -> torch.Tensor:
    """`value`, able to be compared with labels. A plain tensor would silently differ from all."""
    if name not in labels:
        return value
    labelled = value.as_subclass(_Labelled)
    labelled.variable, labelled.labels = name, labels
    return labelled


class _Labelled(torch.Tensor):
    variable: str
    labels: Labels

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Whatever is computed from it is a plain tensor.
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(position_of(self.variable, other, self.labels))

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __hash__(self) -> int:
        return id(self)
