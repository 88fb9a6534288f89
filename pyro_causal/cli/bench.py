"""Compare methods on simulated problems, over many seeds."""

import argparse
import sys
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_count
from pyro_causal.cli.exits import RUNS_FAILED
from pyro_causal.errors import CausalError
from pyro_causal.tables import write_table
from pyro_causal.tables.disk import as_path

if TYPE_CHECKING:
    from pyro_causal.bench.run import Peer

_WIDEST_SCOPE = 60
_GROUP = ("problem", "method", "trials")
_REGRETS = ("mean_regret", "recent_regret", "cumulative_regret", "simple_regret")
_MEDIAN = "median_simple_regret"
_OF_A_TABLE = ("best_value", "repeats")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help="a built-in model, cosine:noise=SD, random:SEED, random:FIRST-LAST, network:SEED, "
        "network:FIRST-LAST, FILE.py, or a table of measured settings as "
        "FILE.csv[:target=NAME][:context=NAME][:minimize]",
    )
    add("--methods", nargs="+", default=["auto"], metavar="NAME", help="default: auto")
    add("--trials", type=int, default=100, metavar="N", help="in each run; default: 100")
    add("--checkpoints", type=int, nargs="+", default=[], metavar="N", help="also report at these")
    add("--seeds", type=int, default=10, metavar="N", help="runs of each pair; default: 10")
    add("--first-seed", type=int, default=0, metavar="S", help="default: 0")
    add("--observations", type=int, default=0, metavar="N", help="given to each study; default: 0")
    add("--output", metavar="FILE.jsonl", help="keep each finished run here, and resume from it")
    add("--table", metavar="FILE", help="also write the table as .csv, .tsv or .xlsx")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--jobs", type=int, metavar="N", help="processes; default: one a core")
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def compute(
    options: argparse.Namespace, peers: Mapping[str, "Peer"] | None = None
) -> dict[str, Any]:
    checkpoints = _checkpoints(options)
    first = as_count(options.first_seed, "--first-seed", least=0)
    seeds = range(first, first + as_count(options.seeds, "--seeds"))
    observations = as_count(options.observations, "--observations", least=0)
    jobs = None if options.jobs is None else as_count(options.jobs, "--jobs")
    output = None if options.output is None else as_path(options.output, "--output")
    table = None if options.table is None else _table_path(options.table, output)
    import pandas as pd

    from pyro_causal.bench.catalogue import sources_of
    from pyro_causal.bench.suite import Suite
    from pyro_causal.bench.summary import COLUMNS, summarise

    methods = list(dict.fromkeys(options.methods))
    sources = sources_of(options.problems)
    suite = Suite(sources, methods, seeds, checkpoints, observations, peers or {})
    records = suite.records(output, jobs, options.scheduler, sys.stderr.isatty())
    rows = summarise(records)
    if table:
        write_table(pd.DataFrame(rows, columns=COLUMNS), table)
    return {
        "settings": suite.settings | {"first_seed": first, "seeds": len(seeds)},
        "table": rows,
        "failures": [record for record in records if "error" in record],
    }


def exit_code(result: dict[str, Any]) -> int:
    return RUNS_FAILED if result["failures"] else 0


def describe(result: dict[str, Any]) -> str:
    rows = result["table"]
    scored = {row["problem"] for row in rows if row["measure"] == "mean_regret"}
    medians = [
        row | {"measure": _MEDIAN, "mean": row["median"], "stderr": None}
        for row in rows
        if row["measure"] == "simple_regret"
    ]
    rest = ("feasible", "cost", "cpu_seconds")
    blocks = [
        _wide([row for row in rows if row["problem"] in scored], _GROUP, (*_REGRETS, *rest)),
        _wide(
            [row for row in rows if row["problem"] not in scored],
            _GROUP,
            ("mean_value", "recommended_value", *rest),
        ),
        _wide(rows + medians, _GROUP, (_MEDIAN, "covered", "optimism", *_OF_A_TABLE)),
        _wide(rows, (*_GROUP, "scope"), ("played", "recommended")),
        "\n".join(
            "Failed: {problem}, {method}, seed {seed}: {error}".format_map(failure)
            for failure in result["failures"]
        ),
    ]
    return "\n\n".join(filter(None, blocks))


def _checkpoints(options: argparse.Namespace) -> tuple[int, ...]:
    trials = as_count(options.trials, "--trials")
    counts = sorted({trials, *(as_count(n, "--checkpoints") for n in options.checkpoints)})
    if counts[-1] > trials:
        raise CausalError(
            f"The checkpoint {counts[-1]} comes after the last of {trials} trials; raise --trials."
        )
    return tuple(counts)


def _table_path(name: str, output: Path | None) -> Path:
    """Checked now, and not after hours of runs."""
    path = as_path(name, "--table")
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx") or not path.parent.is_dir():
        raise CausalError(
            f"Cannot write a table to {path}. Give a .csv, .tsv or .xlsx in a folder that exists."
        )
    if output and path.resolve() == output.resolve():
        raise CausalError(f"--table and --output are both {path}; give each its own file.")
    return path


def _wide(rows: list[dict[str, Any]], keys: tuple[str, ...], measures: tuple[str, ...]) -> str:
    """A line for each value of `keys`, and a column for each of `measures` that occurs."""
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in (row for row in rows if row["measure"] in measures):
        cells = {key: str(row[key]) for key in keys} | {"runs": str(row["runs"])}
        line = lines.setdefault(tuple(cells[key] for key in keys), cells)
        error = "" if row["stderr"] is None else f" ± {_rounded(row['stderr'], 2)}"
        line[row["measure"]] = _rounded(row["mean"], 4) + error
        if "scope" in line:
            line["scope"] = textwrap.shorten(line["scope"], _WIDEST_SCOPE, placeholder=" ...")
    names = [n for n in (*keys, "runs", *measures) if any(n in line for line in lines.values())]
    grid = [names, *([line.get(name, "") for name in names] for line in lines.values())]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in grid)


def _rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):g}"
