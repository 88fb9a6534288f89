"""Problems that are written in Python: the built-in models, and users' own files."""

import importlib
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.problem import Problem

_Kind = TypeVar("_Kind")


def built_in_models() -> list[str]:
    package = importlib.import_module("pyro_causal.models")
    modules = pkgutil.iter_modules(package.__path__)
    return sorted(name for _, name, is_package in modules if not is_package and name[0] != "_")


def is_python_file(source: str) -> bool:
    return Path(source).suffix.lower() == ".py"


def definitions_of(source: str) -> dict[str, Any]:
    """The top-level names of a built-in model or a file, `problem` among them. The file is run."""
    path = Path(source)
    if is_python_file(source):
        defined = run_file(path)
        return defined | {"problem": only_one(Problem, defined, path)}
    if source not in built_in_models() and path.name != source:
        raise CausalError(f"{source} is not a Python file; give a path that ends in .py.")
    require_known(source, built_in_models(), "model")
    return dict(vars(importlib.import_module(f"pyro_causal.models.{source}")))


def run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise CausalError(f"There is no file {path}; check the path.")
    # As for `python FILE.py`, so that the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="__pyro_causal_problem__")
    except (Exception, SystemExit) as error:
        raise CausalError(_failure(path, error)) from error


def only_one(kind: type[_Kind], defined: Mapping[str, Any], path: Path) -> _Kind:
    """The one that a file names after its `kind`, or else the only one that it defines."""
    found, usual = {n: v for n, v in defined.items() if isinstance(v, kind)}, kind.__name__.lower()
    if usual in found:
        return found[usual]
    if len(found) != 1:
        raise CausalError(
            f"{path} must define `{usual} = pc.{kind.__name__}(...)` at its top level. The "
            f"{usual}s that it defines are: {listing(found)}."
        )
    return found.popitem()[1]


def _failure(path: Path, error: BaseException) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    where = f"{path}, line {frames[-1].lineno}" if frames else str(path)
    if isinstance(error, CausalError):
        return f"{where}: {error}"
    is_unreadable = isinstance(error, SyntaxError) and any(
        sign in str(error) for sign in ("null bytes", "unicode error", "UTF-8", "encoding")
    )
    remedy = " Save the file as UTF-8." if is_unreadable else ""
    return f"{where}: {type(error).__name__}: {error}.{remedy}"
