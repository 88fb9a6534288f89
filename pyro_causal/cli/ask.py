"""Start a trial, and say what to measure first and what to set."""

import argparse
from typing import Any

from pyro_causal.cli.instructions import describe_instructions, instructions
from pyro_causal.cli.stored import add_study_argument, open_study, study_of
from pyro_causal.study.view import view_of

add_arguments, describe = add_study_argument, describe_instructions


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    trial = study.ask()
    # Actions that wait for no context can be given at once.
    chosen = {} if all(trial.scope.values()) else trial.act()
    present = study_of(trial, study)
    return instructions(present, view_of(present).record(trial.number), chosen, options)
