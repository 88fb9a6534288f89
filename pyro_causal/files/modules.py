"""Problems that are written in Python: the built-in models, and users' own files."""

import importlib
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.problem import Problem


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
        defined = _run(path)
        return defined | {"problem": _problem_among(defined, path)}
    if source not in built_in_models() and path.name != source:
        raise CausalError(f"{source} is not a Python file; give a path that ends in .py.")
    require_known(source, built_in_models(), "model")
    return dict(vars(importlib.import_module(f"pyro_causal.models.{source}")))


def _run(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise CausalError(f"There is no file {path}; check the path.")
    # As for `python FILE.py`, so that the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="__pyro_causal_problem__")
    except (Exception, SystemExit) as error:
        raise CausalError(_failure(path, error)) from error


def _problem_among(defined: Mapping[str, Any], path: Path) -> Problem:
    problems = {name: value for name, value in defined.items() if isinstance(value, Problem)}
    if "problem" in problems:
        return problems["problem"]
    if len(problems) != 1:
        raise CausalError(
            f"{path} must define `problem = pc.Problem(...)` at its top level. The problems that "
            f"it defines are: {listing(problems)}."
        )
    return problems.popitem()[1]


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
