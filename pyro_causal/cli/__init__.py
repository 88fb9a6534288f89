"""The `pyro-causal` command. Nothing here loads torch until a command needs it."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import NoReturn

from pyro_causal.cli import (
    act,
    ask,
    bench,
    best,
    budget,
    check,
    commit,
    correct,
    effect,
    exits,
    export,
    fail,
    importing,
    new,
    report,
    revise,
    run,
    scopes,
    status,
    tell,
    template,
)
from pyro_causal.cli.examples import examples_of
from pyro_causal.cli.wording import in_commands, strict, without_passwords
from pyro_causal.errors import CausalError, CausalWarning
from pyro_causal.version import __version__

_COMMANDS = {
    "template": template,
    "new": new,
    "ask": ask,
    "act": act,
    "tell": tell,
    "fail": fail,
    "correct": correct,
    "revise": revise,
    "status": status,
    "best": best,
    "check": check,
    "report": report,
    "import": importing,
    "export": export,
    "budget": budget,
    "commit": commit,
    "effect": effect,
    "run": run,
    "scopes": scopes,
    "bench": bench,
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    try:
        # Whatever a user's model prints must not get mixed into the result.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", CausalWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {without_passwords(in_commands(str(message)))}"
            )
            result = options.command.compute(options)
        describe = _as_json if options.json else options.command.describe
        text = describe(result)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except CausalError as error:
        print(f"error: {without_passwords(in_commands(str(error)))}", file=sys.stderr)
        return exits.BAD_INPUT if options.command is run else exits.code_of(error)
    except KeyboardInterrupt:
        return exits.INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python must not try to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return bench.exit_code(result) if options.command is bench else 0


def _as_json(result: object) -> str:
    return json.dumps(strict(result), indent=2)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse stops collecting NAME=VALUE at the first option.
    if hasattr(options, "values") and not any(word.startswith("--") for word in rest):
        options.values = [*options.values, *rest]
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return options


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pyro-causal",
        description="Decide where to intervene, what to look at first, and how much.",
        epilog=f"Start with template, then new. Each command's --help has an example. {exits.HELP}",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.__doc__,
            description=command.__doc__,
            epilog=examples_of(name),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(own)
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        own.set_defaults(command=command)
    return parser
