"""List the scopes that could be the best."""

import argparse
from typing import Any

from pyro_causal.cli.loading import add_problem_argument, load_problem
from pyro_causal.graph.scope import Scope, in_order
from pyro_causal.problem.problem import possibly_optimal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_argument(parser)


def compute(options: argparse.Namespace) -> list[dict[str, list[str]]]:
    return [as_json(scope) for scope in possibly_optimal(load_problem(options.problem))]


def describe(result: Any) -> str:
    return "\n".join(str(Scope(scope)) for scope in result)


def as_json(scope: Scope) -> dict[str, list[str]]:
    return {action: list(in_order(contexts)) for action, contexts in scope.items()}
