"""Start a stored study from a problem file."""

import argparse
from typing import Any

from pyro_causal.api.studies import DynamicStudy, Study
from pyro_causal.cli.scopes import hint_of_contexts, scope_lines
from pyro_causal.cli.stored import add_study_argument, command_line, prior_of, steps_of
from pyro_causal.errors import CausalError
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.view import view_of
from pyro_causal.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the graph, target and actions")
    parser.add_argument("--observations", metavar="TABLE", help="units that were left alone")
    parser.add_argument("--method", help="default: auto, or dcbo for a problem with steps")
    parser.add_argument("--seed", type=int, metavar="S", help="default: a random one")
    parser.add_argument("--budget", type=float, help="the most that all trials may cost")
    parser.add_argument(
        "--audit", type=float, default=0.0, metavar="SHARE", help="of the trials, to test the graph"
    )
    parser.add_argument(
        "--no-repair",
        dest="repair",
        action="store_false",
        help="keep to the graph even if the trials contradict it",
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    from pyro_causal.files.problems import read_problem
    from pyro_causal.problem.problem import Problem

    if options.study.lower().endswith(".toml") or "://" in options.problem:
        raise CausalError("The study comes first, as in: pyro-causal new study.db problem.toml")
    problem = read_problem(options.problem)
    rest = options.seed, options.observations, options.study
    study: Study | DynamicStudy
    if isinstance(problem, Problem):
        study = Study(
            problem,
            options.method or "auto",
            *rest,
            budget=options.budget,
            prior=prior_of(options),
            repair=options.repair,
            audit=options.audit,
        )
    elif options.prior or options.audit:
        raise CausalError("A problem with steps takes no prior and no audit. Leave that out.")
    elif options.budget is None:
        study = DynamicStudy(problem, options.method or "dcbo", *rest)
    else:
        raise CausalError(
            "A problem with steps has a budget a step; set it with the command budget."
        )
    steps = steps_of(study)
    hint_of_contexts(options, steps[-1].scopes)
    return {
        "target": problem.target,
        "direction": problem.direction,
        "seed": study.seed,
        "trials": sum(len(view_of(step).records) for step in steps),
        "scopes": [scope_data(scope) for scope in steps[-1].scopes],
        "next": command_line("ask", options),
    }


def describe(result: dict[str, Any]) -> str:
    goal = f"to {result['direction']} {result['target']}, with seed {result['seed']}"
    start = f"The study is ready {goal}."
    if result["trials"]:
        kept = counted(result["trials"], "trial")
        start = f"This study {goal}, is already there, and keeps its {kept}."
    scopes = scope_lines(result["scopes"])
    return "\n".join([start, *scopes, "For a trial, run:", f"  {result['next']}"])
