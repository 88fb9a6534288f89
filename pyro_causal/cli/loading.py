"""Finding the problem that a command line names."""

import argparse

from pyro_causal.files.modules import built_in_models, definitions_of
from pyro_causal.problem.problem import Problem


def add_problem_argument(parser: argparse.ArgumentParser) -> None:
    models = ", ".join(built_in_models())
    parser.add_argument(
        "problem",
        metavar="NAME|FILE.py",
        help=f"a built-in model ({models}), or a Python file that makes a Problem",
    )


def load_problem(source: str) -> Problem:
    """A built-in model's problem, or the one that a Python file defines. The file is run."""
    problem: Problem = definitions_of(source)["problem"]
    return problem
