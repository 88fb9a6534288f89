"""Close the present step of a study with steps, and move to the next."""

import argparse
from typing import Any

from pyro_causal.api.studies import DynamicStudy
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.exits import NoOutcomeYet
from pyro_causal.cli.stored import (
    add_study_argument,
    command_line,
    open_study,
    values_for,
)
from pyro_causal.cli.wording import decision_json, decision_words
from pyro_causal.dynamic.study import DynamicView
from pyro_causal.errors import CausalError
from pyro_causal.study.view import view_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    add_values_argument(parser, "what is set for good; by default the best so far")
    parser.add_argument("--nothing", action="store_true", help="leave this step alone")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    if not isinstance(study, DynamicStudy):
        raise CausalError(
            "This study has no steps to commit. For its policy, use the command best."
        )
    levels = values_for(study, options)
    if levels and options.nothing:
        raise CausalError("Give either levels or --nothing, and not both.")
    is_chosen = bool(levels) or options.nothing
    DynamicView(study).require_open()
    if not is_chosen and not view_of(study.studies[-1]).completed:
        raise NoOutcomeYet("No trial of this step is complete. Tell one, or give the levels.")
    decision = study.commit(levels if is_chosen else None)
    constants = {name: level for name, level in decision.items() if not callable(level)}
    step = study.step - 1
    result = {"step": step, "steps": study.problem.steps, "set": decision_json(decision)}
    if len(constants) < len(decision):
        wanted = dict.fromkeys(n for v in decision.values() if callable(v) for n in v.contexts)
        words = (f"{name}=VALUE" for name in wanted)
        result["next"] = command_line("best", options, "--step", step, *words)
    return result


def describe(result: dict[str, Any]) -> str:
    following = result["step"] + 1
    after = (
        f"Trials now explore step {following}."
        if following < result["steps"]
        else "It was the last."
    )
    text = f"Step {result['step']} is committed: set {decision_words(result['set'])}. {after}"
    return text + (
        f"\nFor that policy's levels, run:\n  {result['next']}" if "next" in result else ""
    )
