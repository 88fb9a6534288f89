"""Change a study's problem, and keep all its trials."""

import argparse
from typing import Any

from pyro_causal.api.studies import Study
from pyro_causal.cli.assignments import add_values_argument, read_assignments
from pyro_causal.cli.scopes import hint_of_contexts, scope_lines
from pyro_causal.cli.stored import add_study_argument, open_study
from pyro_causal.errors import CausalError
from pyro_causal.problem.problem import Problem
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.revising import changes_between
from pyro_causal.study.view import view_of
from pyro_causal.wording import counted, levels_words, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the whole problem, as it is now")
    add_values_argument(parser, "the level at which a new variable stood in the earlier trials")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    from pyro_causal.files.problems import read_problem

    if options.study.lower().endswith(".toml") or "://" in options.problem:
        raise CausalError("The study comes first, as in: pyro-causal revise study.db problem.toml")
    study, problem = open_study(options), read_problem(options.problem)
    if not isinstance(study, Study) or not isinstance(problem, Problem):
        raise CausalError("A study with steps cannot be revised. Start a new one.")
    past = read_assignments(options.values, problem.graph.nodes, problem.actions)
    before = len(revisions_json(study))
    study.revise(problem, past=past)
    hint_of_contexts(options, study.scopes)
    return {
        "changes": [line for new in revisions_json(study)[before:] for line in new["changes"]],
        "trials": len(view_of(study).records),
        "scopes": [scope_data(scope) for scope in study.scopes],
    }


def describe(result: dict[str, Any]) -> str:
    if not result["changes"]:
        return "The study already has this problem. Nothing was changed."
    lines = [f"The study is revised, and keeps its {counted(result['trials'], 'trial')}:"]
    lines += [f"  {printable(change)}" for change in result["changes"]]
    return "\n".join([*lines, *scope_lines(result["scopes"])])


def revisions_json(study: Study) -> list[dict[str, Any]]:
    return [
        {
            "time": revision.time.isoformat(),
            "changes": changes_between(revision.before, revision.after)
            + [f"earlier trials had {levels_words(revision.past)}"] * bool(revision.past),
        }
        for revision in view_of(study).revisions
    ]
