"""What to do next in a trial: what to set now, and what to measure before the rest."""

import argparse
from collections.abc import Mapping
from typing import Any

from pyro_causal.api.studies import Study
from pyro_causal.cli.stored import command_line
from pyro_causal.graph.scope import contexts_of, in_order
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import formulas_of
from pyro_causal.problem.values import Value
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list, levels_words


def instructions(
    study: Study, record: Record, chosen: Mapping[str, Value], options: argparse.Namespace
) -> dict[str, Any]:
    problem = study.problem
    waiting = [s for s in view_of(study).stages(record.scope) if not record.has(s)]
    measure = [n for n in waiting[0].contexts if n not in record.values] if waiting else []
    wanted = (sources(formulas_of(problem), n) for n in (problem.target, *problem.constraints))
    needed = dict.fromkeys(name for names in wanted for name in in_order(names))
    known = {*record.scope, *(contexts_of(record.scope) if problem.formulas else ())}
    report = [name for name in needed if name not in known]
    verb, typed = ("act", measure) if waiting else ("tell", report)
    # Unless the problem says otherwise, everything but the target counts as known in time.
    is_by_default = {*problem.contexts, *problem.formulas, problem.target} == {*problem.graph.nodes}
    return {
        "trial": record.number,
        "scope": scope_data(record.scope),
        "set": dict(chosen),
        "measure": measure,
        "then_set": list(waiting[0].actions) if waiting else [],
        "assumed": measure if is_by_default else [],
        "leave": [name for name in problem.actions if name not in record.scope],
        "report": report,
        "next": command_line(verb, options, record.number, *(f"{n}=VALUE" for n in typed)),
    }


def assumption_lines(result: dict[str, Any]) -> list[str]:
    return [
        f"This assumes that {and_list(result['assumed'])} can be known before "
        f"{and_list(result['then_set'])} must be chosen. If not, list what can under contexts in "
        "the problem file, or write contexts = [], and use the command revise."
    ] * bool(result["assumed"])


def describe_instructions(result: dict[str, Any]) -> str:
    steps = [f"Leave {and_list(result['leave'])} alone."] if result["leave"] else []
    if result["set"]:
        steps.append(f"Set {levels_words(result['set'])}.")
    if result["then_set"]:
        steps += assumption_lines(result)
        steps.append(
            f"Measure {and_list(result['measure'])} before you set {and_list(result['then_set'])}."
            " Then this command says how:"
        )
    else:
        steps.append(f"Run the trial, measure {and_list(result['report'])}, and report it:")
    return "\n".join([f"Trial {result['trial']}", *steps, f"  {result['next']}"])
