"""Finding the problem that a command line names."""

import argparse

from pyro_causal.errors import CausalError
from pyro_causal.files.modules import built_in_models, definitions_of
from pyro_causal.problem.problem import Problem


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
