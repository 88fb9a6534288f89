"""Report a trial's outcome."""

import argparse
from typing import Any

from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.stored import (
    add_trial_arguments,
    open_study,
    readings_for,
    study_of,
)
from pyro_causal.study.view import view_of
from pyro_causal.wording import levels_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_arguments(parser)
    add_values_argument(
        parser,
        "the target, anything else seen, any level that was set otherwise, and any known "
        "standard error, as in Y_stderr=0.3",
    )
    parser.add_argument(
        "--samples", type=int, default=1, metavar="N", help="the values are means of N units"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    trial = study.trial(options.trial)
    values, errors = readings_for(study, options)
    study.tell(trial, values, samples=options.samples, stderr=errors)
    record = view_of(study_of(trial, study)).record(trial.number)
    return {"trial": record.number, "state": record.state, "values": dict(record.values)}


def describe(result: dict[str, Any]) -> str:
    state = "has failed" if result["state"] == "failed" else "is complete"
    return f"Trial {result['trial']} {state}, with {levels_words(result['values'], 8)}."
