"""Benchmark problems, each written as a user would write it.

Each module has a Pyro `model`, its `scm`, a `problem`, and the `optimum` of the target's mean.
"""

import importlib
import pkgutil
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """Load a model on first use, as in `pc.models.toy`."""
    if name not in {module.name for module in pkgutil.iter_modules(__path__)}:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
