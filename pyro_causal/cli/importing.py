"""Add past trials from a CSV, TSV or xlsx file: all its rows, or none."""

import argparse
from typing import Any

from pyro_causal.checks import listing
from pyro_causal.cli.stored import add_study_argument, open_study, steps_of
from pyro_causal.errors import warn
from pyro_causal.study.view import view_of
from pyro_causal.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("table", metavar="TABLE", help="a column a variable, and a column 'scope'")
    parser.add_argument("--scope", help="what was set in rows that do not say, such as 'X, Z'")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    numbers = study.add_trials(options.table, scope=options.scope)
    present = steps_of(study)[-1]
    asked = [number for number in numbers if number in view_of(present).asked]
    records = [view_of(present).record(n) for n in numbers if n not in view_of(present).asked]
    scopes = dict.fromkeys(record.scope for record in records)
    if others := [scope for scope in scopes if scope not in present.scopes]:
        warn(
            f"The method does not search {listing(others)}. Those trials are kept, but may tell "
            f"it little about {listing(present.scopes)}."
        )
    return {"trials": len(numbers), "numbers": numbers} | ({"completed": asked} if asked else {})


def describe(result: dict[str, Any]) -> str:
    asked = result.get("completed", [])
    numbers = result["numbers"][len(asked) :]
    span = f", numbered {numbers[0]} to {numbers[-1]}" if len(numbers) > 1 else ""
    lines = [f"Filled in {counted(len(asked), 'trial')} that had been asked for."] * bool(asked)
    lines += [f"Imported {counted(len(numbers), 'trial')}{span}."] * bool(numbers or not asked)
    return "\n".join(lines)
