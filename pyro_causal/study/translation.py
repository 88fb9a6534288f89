"""Between a study's plain values and a model's, which holds text as its position."""

from collections.abc import Mapping

import torch

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, text_choices
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, plain
from pyro_causal.scm.model import SCM

Labels = Mapping[str, tuple[Value, ...]]


def labels_of(problem: Problem, scm: SCM) -> dict[str, tuple[Value, ...]]:
    """The variables that the model holds as positions, and what each position stands for."""
    labels: dict[str, tuple[Value, ...]] = {**scm.labels}
    for name, domain in problem.actions.items():
        choices = domain.choices if isinstance(domain, Categorical) else ()
        if name in labels and not (choices and set(choices) <= set(labels[name])):
            raise CausalError(
                f"{name!r} is text in the data, so its domain must be a Categorical of some of "
                f"{listing(labels[name])}; got {domain}."
            )
    return text_choices(problem.actions) | labels


def for_model(labels: Labels, name: str, value: Value) -> Value:
    return labels[name].index(value) if name in labels else value


def for_study(problem: Problem, labels: Labels, name: str, tensor: torch.Tensor) -> Value:
    value = plain(name, tensor)
    if name in labels:
        by_position: Mapping[Value, Value] = dict(enumerate(labels[name]))
        return by_position.get(value, value)
    domain = problem.actions.get(name)
    if isinstance(domain, Categorical) and tensor.is_floating_point():
        # 0.1 in single precision is still the choice 0.1.
        return next((c for c in domain.choices if bool(tensor == c)), value)
    return value
