"""Start a trial, and say what to measure first and what to set."""

import argparse
from typing import Any

from pyro_causal.cli.instructions import describe_instructions, instructions
from pyro_causal.cli.stored import add_study_argument, open_study

add_arguments, describe = add_study_argument, describe_instructions


def compute(options: argparse.Namespace) -> dict[str, Any]:
    trial = open_study(options).ask()
    # Actions that wait for no context can be given at once.
    chosen = {} if all(trial.scope.values()) else trial.act()
    return instructions(trial._study, trial._study._ledger.record(trial.number), chosen, options)
