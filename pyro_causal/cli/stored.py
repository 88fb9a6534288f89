"""What the commands on a stored study share."""

import argparse
import shlex
from typing import TYPE_CHECKING, Any, TypeAlias

from pyro_causal.api.studies import DynamicStudy, Study, load
from pyro_causal.cli.assignments import read_assignments
from pyro_causal.cli.loading import read_prior
from pyro_causal.errors import CausalError
from pyro_causal.problem.values import Value
from pyro_causal.study.acting import in_full
from pyro_causal.study.frames import error_headings
from pyro_causal.study.loop import Trial
from pyro_causal.study.view import view_of

if TYPE_CHECKING:
    from pyro_causal.data.prior import Prior

AnyStudy: TypeAlias = Study | DynamicStudy


def add_study_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help="the study's file, or a database URL")
    parser.add_argument(
        "--prior", metavar="MODEL.py", help="run this file, and use the Prior that it defines"
    )


def add_trial_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    parser.add_argument("trial", type=int, metavar="TRIAL", help="the number that ask printed")


def add_trial_or_table(parser: argparse.ArgumentParser, table: str) -> None:
    add_study_argument(parser)
    parser.add_argument(
        "trial", type=int, nargs="?", metavar="TRIAL", help="the number that ask printed"
    )
    parser.add_argument("--table", metavar="FILE", help=f"in place of a trial: {table}")


def is_for_a_table(options: argparse.Namespace) -> bool:
    # argparse passes over an optional argument that comes after a flag.
    if options.trial is None and options.values and options.values[0].isdecimal():
        options.trial, options.values = int(options.values[0]), options.values[1:]
    is_for_one = options.trial is not None
    if is_for_one == (options.table is not None) or (options.values and not is_for_one):
        raise CausalError("Give either a trial's number with its values, or --table with a sheet.")
    return not is_for_one


def open_study(options: argparse.Namespace) -> AnyStudy:
    return load(options.study, will_search=False, prior=prior_of(options))


def prior_of(options: argparse.Namespace) -> "Prior | None":
    return None if options.prior is None else read_prior(options.prior)


def steps_of(study: AnyStudy) -> list[Study]:
    """The ordinary study itself, or those of a dynamic one's steps so far."""
    return [study] if isinstance(study, Study) else study.studies


def study_of(trial: Trial, study: AnyStudy) -> Study:
    """That of the trial's step, which another worker may have committed since."""
    return next(step for step in steps_of(study) if view_of(step).has(trial))


def values_for(study: AnyStudy, options: argparse.Namespace) -> dict[str, Value]:
    """The typed values, by full names. A dynamic study's may be spelt `Y` or `Y[t-1]`."""
    return readings_for(study, options, with_errors=False)[0]


def readings_for(
    study: AnyStudy, options: argparse.Namespace, with_errors: bool = True
) -> tuple[dict[str, Value], dict[str, Any]]:
    """The same, and the standard errors that were typed as `Y_stderr`."""
    present = steps_of(study)[-1]
    view = view_of(present)
    nodes, domains = dict.fromkeys(view.names), view.domains
    full = {short: name for short, name in view.aliases.items() if name in nodes}
    full |= {name: name for name in nodes}
    labelled = [typed for typed, name in full.items() if view.kinds.get(name) == "text"]
    by_spelling = {typed: domains[name] for typed, name in full.items() if name in domains}
    is_typed = with_errors and any("stderr" in word.casefold() for word in options.values)
    of_errors = error_headings(full) if is_typed else {}
    values = read_assignments(options.values, full | of_errors, by_spelling, labelled)
    errors = {typed: values.pop(typed) for typed in of_errors if typed in values}
    return in_full(values, full, "the command"), in_full(errors, of_errors, "the command")


def command_line(verb: str, options: argparse.Namespace, *words: object) -> str:
    """One for the user to run next. A server's URL may hold a password, and is not repeated."""
    is_server = "://" in options.study and not options.study.startswith("sqlite:")
    study = "URL" if is_server else options.study
    # The other commands never search, and start faster without it.
    prior = ["--prior", options.prior] if options.prior and verb in ("ask", "act", "best") else []
    return shlex.join(["pyro-causal", verb, study, *map(str, words), *prior])
