"""Start a trial or a plate of them, and say what to measure first and what to set."""

import argparse
from typing import Any

from pyro_causal.cli import sheets
from pyro_causal.cli.instructions import describe_instructions, instructions
from pyro_causal.cli.stored import add_study_argument, open_study, study_of
from pyro_causal.study.view import view_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("--count", type=int, metavar="N", help="choose N trials as one batch")
    parser.add_argument("-o", "--output", metavar="FILE", help="write a .csv, .tsv or .xlsx sheet")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")


def describe(result: dict[str, Any]) -> str:
    if result.get("table") is not None:
        return sheets.describe_next_steps(result)
    return "\n\n".join(map(describe_instructions, result.get("instructions", [result])))


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if options.count is not None or options.output is not None:
        return sheets.ask(options)
    study = open_study(options)
    trial = study.ask()
    # Actions that wait for no context can be given at once.
    chosen = {} if all(trial.scope.values()) else trial.act()
    present = study_of(trial, study)
    return instructions(present, view_of(present).record(trial.number), chosen, options)
