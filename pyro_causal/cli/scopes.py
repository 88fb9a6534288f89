"""List the scopes that could be the best."""

import argparse
from typing import Any

from pyro_causal.cli.loading import add_problem_argument, load_problem
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import possibly_optimal
from pyro_causal.storage.plain import scope_data


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_argument(parser)


def compute(options: argparse.Namespace) -> list[dict[str, list[str]]]:
    return [scope_data(scope) for scope in possibly_optimal(load_problem(options.problem))]


def describe(result: Any) -> str:
    return "\n".join(str(Scope(scope)) for scope in result)
