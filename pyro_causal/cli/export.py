"""Write a study's trials to a CSV, TSV or xlsx file."""

import argparse
from pathlib import Path
from typing import Any

from pyro_causal.cli.stored import add_study_argument, open_study, steps_of
from pyro_causal.errors import Conflict
from pyro_causal.study.view import view_of
from pyro_causal.tables import write_table
from pyro_causal.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("table", metavar="TABLE", help="a file ending in .csv, .tsv or .xlsx")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    # It may be the user's only copy of a spreadsheet that was meant for import.
    if Path(options.table).expanduser().is_file() and not options.force:
        raise Conflict(f"{options.table} exists. Choose another name, or replace it with --force.")
    table = study.to_dataframe()
    records = [record for step in steps_of(study) for record in view_of(step).records]
    samples = [record.samples for record in records[: len(table)]]
    if max(samples, default=1) > 1 and "samples" not in table.columns:
        table["samples"] = samples
    write_table(table, options.table)
    return {"table": options.table, "trials": len(table)}


def describe(result: dict[str, Any]) -> str:
    return f"Wrote {counted(result['trials'], 'trial')} to {result['table']}."
