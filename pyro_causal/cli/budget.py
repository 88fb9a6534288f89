"""Change the most that a study's trials may cost."""

import argparse
from typing import Any

from pyro_causal.cli.stored import add_study_argument, open_study, steps_of
from pyro_causal.errors import Conflict
from pyro_causal.study.view import view_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("total", type=amount, metavar="AMOUNT", help="a number, or none")


def amount(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def compute(options: argparse.Namespace) -> dict[str, Any]:
    present = steps_of(open_study(options))[-1]
    if view_of(present).is_committed:
        raise Conflict("All steps are committed, so no trial is left to pay for.")
    present.budget = options.total
    return {"budget": options.total, "spent": present.spent}


def describe(result: dict[str, Any]) -> str:
    total = "unlimited" if result["budget"] is None else f"{result['budget']:g}"
    return f"The budget is {total}, and {result['spent']:g} is spent."
