"""Replace mistyped values of a finished trial, or a context of a pending one."""

import argparse
from collections.abc import Mapping
from typing import Any

from pyro_causal.api.studies import Study
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.stored import (
    add_trial_arguments,
    command_line,
    open_study,
    readings_for,
    steps_of,
)
from pyro_causal.errors import CausalError
from pyro_causal.problem.history import is_same
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list, level_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_arguments(parser)
    add_values_argument(parser, "the true values; a target of nan withdraws the trial")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if not options.values:
        raise CausalError("There is nothing to correct. Give the true values, as NAME=VALUE.")
    study = open_study(options)
    present = steps_of(study)[-1]
    before = len(corrections_json(present))
    values, errors = readings_for(study, options)
    old, was_wild = view_of(present).record(options.trial), view_of(present).is_wild(options.trial)
    study.correct(options.trial, values, stderr=errors)
    record = view_of(present).record(options.trial)
    return {
        "trial": options.trial,
        "state": record.state,
        "confirmed": was_wild
        and is_same(record, old)
        and not view_of(present).is_wild(record.number),
        "corrections": corrections_json(present)[before:],
        "withdrawn": (withdrawn := [name for name in old.values if name not in record.values]),
        "next": command_line("act", options, options.trial) if withdrawn else None,
    }


def describe(result: dict[str, Any]) -> str:
    lines = [correction_words(change) for change in result["corrections"]]
    if result["withdrawn"]:
        lines.append(
            f"The levels of {and_list(result['withdrawn'])} are withdrawn. If they are already "
            f"applied, give them to tell. For new ones, run:\n  {result['next']}"
        )
    same = "is confirmed, and counts" if result["confirmed"] else "already has those values"
    return "\n".join(lines) or f"Trial {result['trial']} {same}."


def corrections_json(study: Study) -> list[dict[str, Any]]:
    return [
        {"trial": change.pop("number"), **change, "time": change["time"].isoformat()}
        for change in view_of(study).corrections()
    ]


def correction_words(change: Mapping[str, Any]) -> str:
    old, new = (
        "missing" if v is None else level_words(v, 12) for v in (change["old"], change["new"])
    )
    return f"Trial {change['trial']}: {change['variable']} was {old}, and is now {new}."
