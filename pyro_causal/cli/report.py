"""Write a report of a study, as one HTML file that works offline."""

import argparse
from pathlib import Path
from typing import Any

from pyro_causal.cli.stored import add_study_argument, open_study
from pyro_causal.errors import Conflict
from pyro_causal.wording import printable

_DEFAULT = "report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("-o", "--output", metavar="FILE.html", help=f"default: {_DEFAULT}")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    from pyro_causal.report.page import is_report, write_report

    path = _DEFAULT if options.output is None else options.output
    if options.output is None and Path(path).exists() and not is_report(Path(path)):
        raise Conflict(f"{path} exists, and is not a report. Name the file to write with --output.")
    return {"report": path, **write_report(study, path)._asdict()}


def describe(result: dict[str, Any]) -> str:
    lines = [*result["summary"], *(f"Warning: {warning}" for warning in result["warnings"])]
    return "\n".join([*map(printable, lines), f"Wrote {result['report']}."])
