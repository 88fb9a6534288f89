"""Give what was measured in a trial or a plate, and get the levels to set."""

import argparse
from typing import Any

from pyro_causal.cli import sheets
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.instructions import describe_instructions, instructions
from pyro_causal.cli.stored import (
    add_trial_or_table,
    is_for_a_table,
    open_study,
    study_of,
    values_for,
)
from pyro_causal.errors import warn
from pyro_causal.graph.scope import contexts_of
from pyro_causal.problem.values import is_usable
from pyro_causal.study.view import view_of


def describe(result: dict[str, Any]) -> str:
    return (sheets.describe_next_steps if "table" in result else describe_instructions)(result)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_or_table(parser, "a sheet from ask with its contexts entered; it gets the levels")
    add_values_argument(parser, "the contexts; with none, the instructions are repeated")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if is_for_a_table(options):
        return sheets.act(options)
    study = open_study(options)
    trial, seen = study.trial(options.trial), values_for(study, options)
    present = study_of(trial, study)
    earlier = view_of(present).record(trial.number).values
    chosen = (
        trial.act({**earlier, **seen}) if seen or earlier or not all(trial.scope.values()) else {}
    )
    record = view_of(present).record(trial.number)
    for name, value in seen.items():
        if name not in record.values:
            use = "a later act" if name in contexts_of(trial.scope) else "tell"
            warn(f"{name!r} is not needed now, and was not kept. Give it again to {use}.")
        elif value != record.values[name] and is_usable(value):
            warn(
                f"{name!r} is already {record.values[name]!r} in this trial, and the levels stay. "
                "If that was wrong, use the command correct to get new levels; or, if they are "
                "already applied, give its true value to tell."
            )
    return instructions(present, record, chosen, options)
