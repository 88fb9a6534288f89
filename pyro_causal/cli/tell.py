"""Report a trial's outcome, or a plate's."""

import argparse
from typing import Any

from pyro_causal.cli import sheets
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.stored import (
    add_trial_or_table,
    is_for_a_table,
    open_study,
    readings_for,
    study_of,
)
from pyro_causal.errors import CausalError
from pyro_causal.study.view import view_of
from pyro_causal.wording import levels_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_or_table(parser, "a sheet from ask with outcomes entered; it is safe to send twice")
    add_values_argument(
        parser,
        "the target, anything else seen, any level that was set otherwise, and any known "
        "standard error, as in Y_stderr=0.3",
    )
    parser.add_argument(
        "--samples", type=int, default=1, metavar="N", help="the values are means of N units"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if is_for_a_table(options):
        if options.samples != 1:
            raise CausalError("With --table, give the count of replicates in a column 'samples'.")
        return sheets.tell(options)
    study = open_study(options)
    trial = study.trial(options.trial)
    values, errors = readings_for(study, options)
    study.tell(trial, values, samples=options.samples, stderr=errors)
    record = view_of(study_of(trial, study)).record(trial.number)
    return {"trial": record.number, "state": record.state, "values": dict(record.values)}


def describe(result: dict[str, Any]) -> str:
    if "table" in result:
        return sheets.describe_receipt(result)
    state = "has failed" if result["state"] == "failed" else "is complete"
    return f"Trial {result['trial']} {state}, with {levels_words(result['values'], 8)}."
