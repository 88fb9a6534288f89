"""Write a commented problem file to start from."""

import argparse
import shlex
from typing import Any

from pyro_causal.errors import CausalError, Conflict
from pyro_causal.tables.disk import as_path, replace_file

_TEXT = """\
# A problem for pyro-causal. Put your own variables in place of this reaction's.
# A line that starts with # is ignored; remove the # from an option to use it.

# What you measure at the end, and whether to "maximize" or "minimize" it.
target = "Yield"
direction = "maximize"

# What affects what. Name all that you set or measure. If in doubt, draw the arrow.
graph = [
    "{Temperature, Catalyst, Solvent, Hours} -> Conversion -> Yield",
    "{Temperature, Solvent} -> Impurity -> Yield",
    # "Humidity -> Conversion",
    # "Conversion <-> Impurity",          # a common cause that you do not measure
]

# What you cannot set, but know BEFORE you choose a trial's conditions, such as
# "Humidity". The conditions may then depend on it. With [], one recipe is sought.
contexts = []

# Combinations that must never be run, and what every trial must set.
# rules = ["not (Solvent == 'THF' and Temperature > 65)"]
# required = ["Temperature"]

# What you can set, and how far. Keep the units the same everywhere.
[actions]
Temperature = { low = 20, high = 100, step = 5 }           # degrees C, in steps of 5
Catalyst = { low = 0.1, high = 10, log = true }            # mol %; log suits a wide range
Solvent = { choices = ["THF", "toluene", "DMF"] }
Hours = { choices = [1, 2, 4, 16] }

# Limits on the average of other things that you measure.
[constraints]
# Impurity = { high = 2.0 }

# What it costs to set each, in any unit. The default is 1. A study may have a budget.
[costs]
# Catalyst = { fixed = 1, per_unit = 0.5 }
# Solvent = { THF = 1, toluene = 1, DMF = 2 }
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem",
        nargs="?",
        default="problem.toml",
        metavar="PROBLEM.toml",
        help="the file to write; default: %(default)s",
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    path = as_path(options.problem, "A problem")
    if path.suffix.lower() != ".toml":
        raise CausalError(f"{path} would be a TOML file, so end its name in .toml.")
    if path.exists():
        raise Conflict(f"{path} exists. Choose another name.")
    replace_file(path, _TEXT.encode())
    words = ["pyro-causal", "new", "study.db", options.problem]
    return {"problem": options.problem, "next": shlex.join(words)}


def describe(result: dict[str, Any]) -> str:
    return f"Wrote {result['problem']}. Edit it, and then start a study:\n  {result['next']}"
