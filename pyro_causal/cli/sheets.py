"""What `ask`, `act` and `tell` do with a whole plate."""

import argparse
import secrets
from collections.abc import Sequence
from typing import Any

from pyro_causal.api.studies import Study
from pyro_causal.cli.instructions import assumption_lines, instructions
from pyro_causal.cli.stored import command_line, open_study, steps_of, study_of
from pyro_causal.errors import CausalError, Conflict
from pyro_causal.problem.history import Record
from pyro_causal.study import plates
from pyro_causal.study.oddities import numbered
from pyro_causal.study.study import loop_of
from pyro_causal.study.view import view_of
from pyro_causal.tables import write_table
from pyro_causal.tables.disk import as_path
from pyro_causal.wording import and_list, counted

_MOST_NAMED = 12


def ask(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    if options.output is not None:
        _require_writable(options, steps_of(study)[-1])
    trials = study.ask_many(1 if options.count is None else options.count)
    present = study_of(trials[0], study)
    records = [view_of(present).record(trial.number) for trial in trials]
    if options.output is not None:
        try:
            write_table(plates.sheet_of(records, loop_of(present).ledger), options.output)
        except CausalError as error:
            cause = str(error).replace(" Nothing was changed.", "")
            raise CausalError(f"{cause} The trials are pending: export writes them too.") from None
    return _next_steps(present, records, options.output, options)


def _require_writable(options: argparse.Namespace, study: Study) -> None:
    """Before any trial is asked for."""
    path = as_path(options.output, "--output")
    # It may be the only copy of the last plate's results.
    if path.exists() and not (options.force and path.is_file()):
        raise Conflict(f"{path} exists. Choose another name, or replace it with --force.")
    draft = path.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    try:
        write_table(plates.sheet_of([], loop_of(study).ledger), draft)
    except CausalError as error:
        raise CausalError(str(error).replace(str(draft), str(path))) from None
    draft.unlink()


def act(options: argparse.Namespace) -> dict[str, Any]:
    present = steps_of(open_study(options))[-1]
    receipt = plates.act_table(loop_of(present), options.table)
    pending = [record for record in receipt.all if record.state == "pending"]
    return _next_steps(present, pending, options.table, options) | {"acted": receipt.extended}


def _next_steps(
    study: Study, records: Sequence[Record], table: str | None, options: argparse.Namespace
) -> dict[str, Any]:
    each = [
        instructions(study, r, {n: r.values[n] for n in r.scope if n in r.values}, options)
        for r in records
    ]
    merged = {
        key: list(dict.fromkeys(name for own in each for name in own[key]))
        for key in ("measure", "then_set", "assumed", "leave", "report")
    }
    verb = "act" if merged["then_set"] else "tell"
    return {
        "trials": len(records),
        "numbers": [record.number for record in records],
        "table": table,
        "instructions": each,
        **merged,
        "next": None if table is None else command_line(verb, options, "--table", table),
    }


def describe_next_steps(result: dict[str, Any]) -> str:
    numbers, table = result["numbers"], result["table"]
    if "acted" not in result:
        span = f"{numbers[0]} to {numbers[-1]}" if len(numbers) > 1 else numbers[0]
        lines = [f"Wrote {counted(len(numbers), 'trial')}, numbered {span}, to {table}."]
    else:
        lines = [f"Chose levels for {counted(len(result['acted']), 'trial')} in {table}."]
    if result["leave"]:
        lines.append("In each row, set only what its scope names, and leave the rest alone.")
    if waiting := [own for own in result["instructions"] if own["then_set"]]:
        first, which = waiting[0], [own["trial"] for own in waiting]
        where = f" for {_trials(which)}" * (len(waiting) < len(numbers))
        task = f"{and_list(first['measure'])}{where} before you set {and_list(first['then_set'])}"
        if any(own[key] != first[key] for own in waiting for key in ("measure", "then_set")):
            task = "first what each row's scope has after a |"
        lines += assumption_lines(first)
        lines.append(f"Measure {task}. Enter that in the sheet, and this fills in the rest:")
    elif numbers:
        report = and_list(result["report"])
        lines.append(f"Run them, enter {report} and any other readings, and return the sheet:")
    else:
        return f"No trial in {table} is pending."
    return "\n".join([*lines, f"  {result['next']}"])


def tell(options: argparse.Namespace) -> dict[str, Any]:
    receipt = plates.tell_table(loop_of(steps_of(open_study(options))[-1]), options.table)
    states = {record.number: record.state for record in receipt.all}
    changed = {*receipt.finished, *receipt.extended}
    return {
        "table": options.table,
        "trials": len(receipt.finished),
        "complete": [number for number in receipt.finished if states[number] == "complete"],
        "failed": [number for number in receipt.finished if states[number] == "failed"],
        "extended": receipt.extended,
        "known": [n for n, state in states.items() if state != "pending" and n not in changed],
        "pending": [number for number, state in states.items() if state == "pending"],
    }


def describe_receipt(result: dict[str, Any]) -> str:
    lines = [f"Completed {counted(len(result['complete']), 'trial')}."]
    for key, heading in (("failed", "Failed"), ("extended", "Further readings for")):
        lines += [f"{heading}: {_trials(result[key])}."] if result[key] else []
    if result["known"]:
        lines.append(f"Already told, and unchanged: {counted(len(result['known']), 'trial')}.")
    if result["pending"]:
        lines.append(
            f"Still pending: {_trials(result['pending'])}. Send the sheet again when it has their "
            "outcomes, or 'failed' in their place."
        )
    return "\n".join(lines)


def _trials(numbers: Sequence[int]) -> str:
    return numbered("trial", numbers, _MOST_NAMED)
