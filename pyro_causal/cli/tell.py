"""Report a trial's outcome."""

import argparse
from typing import Any

from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.stored import (
    add_trial_arguments,
    open_study,
    study_of,
    values_for,
    warn_of_levels,
)
from pyro_causal.study.view import view_of
from pyro_causal.wording import levels_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_arguments(parser)
    add_values_argument(
        parser, "the target, anything else seen, and any level that was set otherwise"
    )
    parser.add_argument(
        "--samples", type=int, default=1, metavar="N", help="the values are means of N units"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    trial = study.trial(options.trial)
    study.tell(trial, values_for(study, options), samples=options.samples)
    present = study_of(trial, study)
    record = view_of(present).record(trial.number)
    if record.state == "complete":
        warn_of_levels(present.problem.actions, [record.actions])
    return {"trial": record.number, "state": record.state, "values": dict(record.values)}


def describe(result: dict[str, Any]) -> str:
    state = "has failed" if result["state"] == "failed" else "is complete"
    return f"Trial {result['trial']} {state}, with {levels_words(result['values'], 8)}."
