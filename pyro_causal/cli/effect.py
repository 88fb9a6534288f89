"""Estimate the mean under an intervention, from a problem file and observations."""

import argparse
from typing import Any

from pyro_causal.cli.assignments import add_values_argument, read_assignments
from pyro_causal.cli.wording import estimate_json, estimate_words
from pyro_causal.errors import CausalError
from pyro_causal.problem.dynamic import DynamicProblem, timed
from pyro_causal.wording import levels_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the file with the graph")
    parser.add_argument("table", metavar="TABLE", help="units that were left alone")
    add_values_argument(parser, "what to set")
    parser.add_argument("--outcome", metavar="NAME", help="default: the problem's target")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    from pyro_causal.files.problems import read_problem

    problem = read_problem(options.problem)
    target, domains = problem.target, problem.actions
    if isinstance(problem, DynamicProblem):
        target = timed(target, problem.steps - 1)
        domains = {timed(n, step): d for n, d in domains.items() for step in range(problem.steps)}
    levels = read_assignments(options.values, problem.graph.nodes, domains)
    if not levels:
        raise CausalError(f"Say what to set, as in {next(iter(domains))}=VALUE.")
    from pyro_causal.data.estimation.effects import estimate_effect

    outcome = options.outcome or target
    estimate = estimate_effect(problem.graph, options.table, outcome, levels, options.seed)
    return {"outcome": outcome, "set": levels, "value": estimate_json(estimate)}


def describe(result: dict[str, Any]) -> str:
    condition = f"if you set {levels_words(result['set'])}"
    return f"Mean of {result['outcome']} {condition}: {estimate_words(result['value'])}"
