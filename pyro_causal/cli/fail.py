"""Close a trial that gave no outcome, or was abandoned."""

import argparse
from typing import Any

from pyro_causal.cli.stored import add_trial_arguments, open_study

add_arguments = add_trial_arguments


def compute(options: argparse.Namespace) -> dict[str, Any]:
    open_study(options).fail(options.trial)
    return {"trial": options.trial, "state": "failed"}


def describe(result: dict[str, Any]) -> str:
    return f"Trial {result['trial']} has failed."
