"""What a query asks of a model, for models that cannot answer everything."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch

from pyro_causal.scm.rules import Rule


@dataclass(frozen=True)
class Question:
    """One query.

    Attributes:
        targets: The variables whose distribution is wanted.
        worlds: The interventions under which it is wanted; an empty one leaves the model alone.
        evidence: The values that are conditioned on.
        crosses_worlds: False if the evidence belongs to the one intervened world. True if it
            belongs to the untouched world, or if worlds are mixed, as in mediation.
    """

    targets: tuple[str, ...]
    worlds: tuple[Mapping[str, Rule], ...]
    evidence: Mapping[str, torch.Tensor] = field(default_factory=dict)
    crosses_worlds: bool = False
