"""The `pyro-causal` command. Nothing here loads torch until a command needs it."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from pyro_causal import __version__
from pyro_causal.cli import run, scopes
from pyro_causal.errors import CausalError, CausalWarning

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        # Whatever a user's model prints must not get mixed into the result.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("default", CausalWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}")
            result = options.command.compute(options)
        text = json.dumps(result, indent=2) if options.json else options.command.describe(result)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except CausalError as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python must not try to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyro-causal",
        description="Decide where to intervene, what to look at first, and how much.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in {"run": run, "scopes": scopes}.items():
        own = commands.add_parser(
            name, help=command.__doc__, description=command.__doc__, allow_abbrev=False
        )
        command.add_arguments(own)
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        own.set_defaults(command=command)
    return parser
