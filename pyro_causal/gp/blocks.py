"""What a kernel's inputs stand for, and the length scales that suit each kind."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

# Between two indicators these give correlations of about 0.6 and 0.9. So a numeric choice mostly
# goes by its rank, until the trials show that its levels differ in no order.
_OF_A_LABEL, _OF_A_RANKED_LABEL = 1.5, 4.0


class Role(Enum):
    NUMBER = "a coordinate"
    LABEL = "an indicator for each label"
    RANKED_LABEL = "an indicator for each choice, which also has a rank"


class Block(NamedTuple):
    """`width` neighbouring inputs of the variable `name`, which share a length scale."""

    name: str
    role: Role
    width: int = 1


def lengthscales_for(blocks: Sequence[Block], of_a_number: float) -> list[float]:
    """The centres of their priors."""
    by_role = {Role.LABEL: _OF_A_LABEL, Role.RANKED_LABEL: _OF_A_RANKED_LABEL}
    return [by_role.get(block.role, of_a_number) for block in blocks]
