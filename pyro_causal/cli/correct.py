"""Replace mistyped values of a finished trial. The old ones are kept."""

import argparse
from collections.abc import Mapping
from typing import Any

from pyro_causal.api.studies import Study
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.stored import (
    add_trial_arguments,
    open_study,
    steps_of,
    values_for,
    warn_of_levels,
)
from pyro_causal.errors import CausalError
from pyro_causal.study.view import view_of
from pyro_causal.wording import level_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_trial_arguments(parser)
    add_values_argument(parser, "the true values; a target of nan withdraws the trial")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if not options.values:
        raise CausalError("There is nothing to correct. Give the true values, as NAME=VALUE.")
    study = open_study(options)
    present = steps_of(study)[-1]
    before = len(corrections_json(present))
    study.correct(options.trial, values_for(study, options))
    record = view_of(present).record(options.trial)
    if record.state == "complete":
        warn_of_levels(present.problem.actions, [record.actions])
    return {
        "trial": options.trial,
        "state": record.state,
        "corrections": corrections_json(present)[before:],
    }


def describe(result: dict[str, Any]) -> str:
    lines = [correction_words(change) for change in result["corrections"]]
    return "\n".join(lines) or f"Trial {result['trial']} already has those values."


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
