"""The examples at the end of each command's help. They fit the problem that `template` writes."""

import textwrap

_WIDTH = 78
# For each command: what the user wants, and what to type.
EXAMPLES = {
    "template": {"Get a problem file for a reaction, to edit into your own": "reaction.toml"},
    "scopes": {"See which conditions are worth setting, before any is run": "reaction.toml"},
    "check": {
        "See whether the runs so far contradict the graph": "study.db",
        "Test the graph against the plant's records, before any run": "reaction.toml records.csv",
    },
    "new": {
        "Start optimising the reaction. study.db will hold all its runs": "study.db reaction.toml",
    },
    "ask": {
        "Get the conditions for one run": "study.db",
        "Get a sheet with the conditions for a 24-well plate": (
            "study.db --count 24 --output plate.xlsx"
        ),
    },
    "act": {
        "The conditions of run 3 depend on the humidity, and it is 41%": "study.db 3 Humidity=41",
        "You entered each well's humidity in the sheet. Fill in their conditions": (
            "study.db --table plate.xlsx"
        ),
    },
    "tell": {
        "Run 3 gave a yield of 71.5%, with 1.2% of impurity": "study.db 3 Yield=71.5 Impurity=1.2",
        "The bath of run 4 was really at 62 degrees": "study.db 4 Yield=55 Temperature=62",
        "Return a plate's sheet. Wells without a yield wait, so you can send it again later; "
        "write 'failed' for one that was lost": "study.db --table plate.xlsx",
    },
    "fail": {"The vial of run 5 broke, or the mixture turned to tar": "study.db 5"},
    "correct": {
        "You typed 715 for the yield of run 3": "study.db 3 Yield=71.5",
        "You typed 410 for the humidity of run 6, which has not started": "study.db 6 Humidity=41",
    },
    "revise": {
        "You raised the highest temperature in the file, or dropped a solvent": (
            "study.db reaction.toml"
        ),
        "You added the amount of base to the file. All runs so far had 2 equivalents": (
            "study.db reaction.toml Base=2"
        ),
    },
    "status": {"See which runs still await a result, and what has been spent": "study.db"},
    "best": {
        "See the best conditions so far, and the yield to expect": "study.db",
        "See those for a day with 60% humidity": "study.db Humidity=60",
    },
    "report": {"Make a page with plots for the group meeting": "study.db --output week3.html"},
    "import": {
        "Add runs from your notebook: a row a run, with columns for the conditions and the yield": (
            'study.db notebook.xlsx --scope "Temperature, Catalyst, Solvent, Hours"'
        ),
    },
    "export": {"Get all the runs as a spreadsheet": "study.db runs.xlsx"},
    "budget": {"Allow 500 in all, in the units of the problem's costs": "study.db 500"},
    "commit": {
        "In a process with several stages, fix the present one at 60 degrees and go on": (
            "study.db Temperature=60"
        ),
    },
    "effect": {
        "From the plant's batch records, estimate the yield if every batch ran at 80 degrees": (
            "reaction.toml batches.csv Temperature=80"
        ),
        "How much more than at 60 degrees, among the batches that ran at 50 to 70": (
            "reaction.toml batches.csv Temperature=80 --versus Temperature=60 "
            "--among Temperature=50..70"
        ),
    },
    "run": {"Watch it work on a simulated greenhouse, with no bench": "greenhouse --trials 40"},
    "bench": {
        "See how much it gains over picking conditions at random, on a simulation": (
            "greenhouse --methods auto random --trials 40 --seeds 5"
        ),
    },
}


def examples_of(command: str) -> str:
    lines = [f"example{'s' * (len(EXAMPLES[command]) > 1)}:"]
    for purpose, arguments in EXAMPLES[command].items():
        lines += textwrap.wrap(f"{purpose}:", _WIDTH, initial_indent="  ", subsequent_indent="  ")
        lines.append(f"    pyro-causal {command} {arguments}")
    return "\n".join(lines)
