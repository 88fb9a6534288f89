"""Finding the problem that a command line names."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pyro_causal.errors import CausalError
from pyro_causal.files.modules import (
    built_in_models,
    definitions_of,
    is_python_file,
    only_one,
    run_file,
)
from pyro_causal.problem.problem import Problem

if TYPE_CHECKING:
    from pyro_causal.data.prior import Prior


def add_problem_argument(parser: argparse.ArgumentParser) -> None:
    models = ", ".join(built_in_models())
    parser.add_argument(
        "problem",
        metavar="NAME|FILE",
        help=f"a built-in model ({models}), a .py file that makes a Problem, or a .toml file",
    )


def load_problem(source: str) -> Problem:
    """A built-in model's problem, or the one that a file defines. A Python file is run."""
    from pyro_causal.files.problems import read_problem

    is_toml = source.lower().endswith(".toml")
    problem = read_problem(source) if is_toml else definitions_of(source)["problem"]
    if not isinstance(problem, Problem):
        raise CausalError(f"{source} has steps, which this command does not take. Use new.")
    return problem


def read_prior(source: str) -> "Prior":
    """The one that a Python file defines. The file is run."""
    from pyro_causal.data.prior import Prior

    if not is_python_file(source):
        raise CausalError(
            f"--prior needs a Python file, not {source}. Give a path that ends in .py."
        )
    return only_one(Prior, run_file(Path(source)), Path(source))
