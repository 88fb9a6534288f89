"""List the scopes that could be the best."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

from pyro_causal.cli.loading import add_problem_argument, load_problem
from pyro_causal.errors import warn
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.problem import possibly_optimal, slips_in, with_graph
from pyro_causal.storage.plain import scope_data
from pyro_causal.tables.disk import as_path
from pyro_causal.wording import and_list


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_argument(parser)


def compute(options: argparse.Namespace) -> list[dict[str, list[str]]]:
    problem = load_problem(options.problem)
    for slip in slips_in(problem):
        warn(slip)
    each = (possibly_optimal(with_graph(problem, graph)) for graph in problem.graphs)
    scopes = list(dict.fromkeys(scope for listed in each for scope in listed))
    if options.problem.lower().endswith(".toml"):
        hint_of_contexts(options, scopes)
    return [scope_data(scope) for scope in scopes]


def hint_of_contexts(options: argparse.Namespace, scopes: Sequence[Scope]) -> None:
    """For a person whose problem file does not say what is known in time."""
    from pyro_causal.files.document import read_document

    seen = in_order({name for scope in scopes for name in contexts_of(scope) - scope.keys()})
    is_wanted = seen and not options.json
    if is_wanted and "contexts" not in read_document(as_path(options.problem, "A problem")):
        warn(
            f"{options.problem} has no contexts, so any variable is taken to be known before "
            f"the actions that do not affect it, and trials will wait for {and_list(seen, 8)}. "
            'List only what is really measured first, as in contexts = ["NAME"], or write '
            "contexts = [] if nothing is."
        )


def scope_lines(scopes: Sequence[Mapping[str, Sequence[str]]]) -> list[str]:
    heading = "It chooses among these scopes, written <what to set | what to measure first>:"
    return [heading, *(f"  {Scope(scope)}" for scope in scopes)]


def describe(result: Any) -> str:
    return "\n".join(str(Scope(scope)) for scope in result)
