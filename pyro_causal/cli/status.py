"""Show a study's progress, pending trials, corrections and revisions."""

import argparse
from collections import Counter
from datetime import datetime
from typing import Any

from pyro_causal.api.studies import DynamicStudy
from pyro_causal.cli.correct import correction_words, corrections_json
from pyro_causal.cli.revise import revisions_json
from pyro_causal.cli.stored import add_study_argument, open_study, steps_of
from pyro_causal.cli.wording import decision_json, decision_words
from pyro_causal.graph.scope import Scope
from pyro_causal.storage.methods import describe_method
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.view import view_of
from pyro_causal.wording import levels_words, printable

add_arguments = add_study_argument


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    present = steps_of(study)[-1]
    view = view_of(present)
    method = view.stored_method
    states = Counter(record.state for record in view.records)
    result = {
        "target": study.problem.target,
        "direction": study.problem.direction,
        "method": method if isinstance(method, str) else describe_method(method),
        "seed": study.seed,
        "trials": len(view.records),
        "states": {state: states[state] for state in ("complete", "pending", "failed")},
        "spent": present.spent,
        "budget": present.budget,
        "pending": [
            {
                "trial": record.number,
                "scope": scope_data(record.scope),
                "asked_at": view.asked[record.number].isoformat(),
                "values": dict(record.values),
            }
            for record in view.records
            if record.state == "pending"
        ],
        "corrections": corrections_json(present),
        "revisions": revisions_json(present),
    }
    if isinstance(study, DynamicStudy):
        decisions = [decision_json(decision) for decision in study.decisions]
        result |= {"step": len(decisions), "steps": study.problem.steps, "decisions": decisions}
    return result


def describe(result: dict[str, Any]) -> str:
    lines = ["Goal: {direction} {target}, by method {method}, seed {seed}".format(**result)]
    for step, decision in enumerate(result.get("decisions", ())):
        lines.append(f"Step {step}: committed to set {decision_words(decision)}")
    of_step = f" of step {min(result['step'], result['steps'] - 1)}" if "step" in result else ""
    counts = ", ".join(f"{count:,} {state}" for state, count in result["states"].items())
    limit = "" if result["budget"] is None else f" of {result['budget']:g}"
    lines += [f"Trials{of_step}: {counts}", f"Spent: {result['spent']:g}{limit}"]
    for trial in result["pending"]:
        since = _time_words(trial["asked_at"])
        values = f", with {levels_words(trial['values'])}" if trial["values"] else ""
        lines.append(
            f"Trial {trial['trial']} is pending since {since}: {Scope(trial['scope'])}{values}"
        )
    for revision in result["revisions"]:
        changes = printable("; ".join(revision["changes"]))
        lines.append(f"Revised on {_time_words(revision['time'])}: {changes}")
    return "\n".join([*lines, *map(correction_words, result["corrections"])])


def _time_words(time: str) -> str:
    return f"{datetime.fromisoformat(time).astimezone():%Y-%m-%d %H:%M %Z}"
