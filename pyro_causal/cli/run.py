"""Optimise a simulated problem, and print the best policy."""

import argparse
import sys
from typing import Any

from pyro_causal.checks import as_count
from pyro_causal.cli.loading import add_problem_argument, load_problem
from pyro_causal.cli.wording import estimate_json, estimate_words, policy_lines
from pyro_causal.graph.scope import Scope
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.view import view_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_argument(parser)
    parser.add_argument("--trials", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument("--seed", type=int, metavar="S", help="default: a random one, printed")
    parser.add_argument(
        "--method", default="auto", help="auto (default), coca, cobo, cbo, bo or random"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    trials = as_count(options.trials, "--trials")
    problem = load_problem(options.problem)
    from pyro_causal.api.optimize import optimize

    study = optimize(
        problem, trials, progress=sys.stderr.isatty(), method=options.method, seed=options.seed
    )
    best = study.recommend()
    return {
        "target": problem.target,
        "direction": problem.direction,
        "method": options.method,
        "trials": trials,
        "seed": study.seed,
        "scope": scope_data(best.scope),
        "value": estimate_json(best.value),
        "policy": view_of(study).examples(best),
    }


def describe(result: dict[str, Any]) -> str:
    lines = [
        f"Best scope: {Scope(result['scope'])}",
        f"Mean of {result['target']}: {estimate_words(result['value'])}",
        f"From {result['trials']} trials of method {result['method']}, seed {result['seed']}",
        "",
    ]
    return "\n".join(lines + policy_lines(result["policy"]))
