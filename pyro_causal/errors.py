"""What the library raises and warns."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class CausalError(Exception):
    """Something the user can put right. The message names the cause and the remedy."""


class NotIdentifiable(CausalError):
    """No amount of observational data determines the effect, because of hidden confounding."""


class BudgetExhausted(CausalError):
    """What is left of a study's budget pays for no further trial."""


class Infeasible(CausalError):
    """Nothing that the study knows of meets the problem's constraints."""


class StorageError(CausalError):
    """A stored study cannot be reached, read or written."""


class Conflict(CausalError):
    """What was asked clashes with what a study already holds, perhaps from another worker."""


class CausalWarning(UserWarning):
    """A result may be less trustworthy than it looks."""


def warn(message: str) -> None:
    """Issue a `CausalWarning` that points at the nearest line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CausalWarning, stacklevel=level)
