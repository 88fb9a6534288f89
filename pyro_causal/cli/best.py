"""Show the best policy so far, and perhaps save it."""

import argparse
from typing import Any

from pyro_causal.api.studies import DynamicStudy, Study
from pyro_causal.checks import listing
from pyro_causal.cli.assignments import add_values_argument
from pyro_causal.cli.exits import NoOutcomeYet
from pyro_causal.cli.stored import AnyStudy, add_study_argument, open_study, steps_of, values_for
from pyro_causal.cli.wording import estimate_json, estimate_words, policy_lines
from pyro_causal.dynamic.study import DynamicView
from pyro_causal.errors import CausalError
from pyro_causal.estimate import UNBOUNDED, Estimate, remaining_words
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.storage.plain import scope_data
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.view import view_of
from pyro_causal.wording import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_argument(parser)
    add_values_argument(parser, "the context to act in; by default a few that trials met")
    parser.add_argument("--save", metavar="FILE.json", help="write the policy to this file")
    parser.add_argument("--step", type=int, metavar="N", help="show what step N committed to")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    study = open_study(options)
    if options.step is not None:
        present, best = _committed(study, options.step)
        given = values_for(present, options)
    else:
        present, given = steps_of(study)[-1], values_for(study, options)
        if not view_of(present).has_data:
            raise NoOutcomeYet(
                "No trial is complete yet. Tell or import at least one outcome first."
            )
        try:
            best = study.recommend()
        except CausalError as error:
            if view_of(present).completed or type(error) is not CausalError:
                raise
            raise NoOutcomeYet(str(error)) from None
    seen = {name: value for name, value in given.items() if name in contexts_of(best.scope)}
    policy = [{"seen": seen, "set": best.act(given)}] if given else view_of(present).examples(best)
    if options.save:
        best.save(options.save)
    return {
        "target": present.problem.target,
        "trials": len(view_of(present).completed),
        "scope": scope_data(best.scope),
        "value": estimate_json(best.value),
        "remaining": estimate_json(best.remaining) if options.step is None else None,
        "gain": best.gain and estimate_json(best.gain),
        "constraints": {name: estimate_json(mean) for name, mean in best.constraints.items()},
        "policy": policy,
        "saved": options.save,
    }


def _committed(study: AnyStudy, step: int) -> tuple[Study, Recommendation]:
    if not isinstance(study, DynamicStudy):
        raise CausalError("This study has no steps. Leave out --step.")
    if not 0 <= step < study.step:
        raise CausalError(
            f"Step {step} is not committed; the committed steps are {listing(range(study.step))}. "
            "For the present step's best so far, leave out --step."
        )
    return study.studies[step], DynamicView(study).committed(step)


def _remaining_lines(result: dict[str, Any]) -> list[str]:
    if result["remaining"] is None:
        return []
    mean, stderr = result["remaining"]["mean"], result["remaining"]["stderr"]
    return [
        remaining_words(UNBOUNDED if stderr is None else Estimate(mean, stderr), result["target"])
    ]


def _source_lines(result: dict[str, Any]) -> list[str]:
    trials = counted(result["trials"], "complete trial")
    if result["gain"] is None:
        return [f"From {trials}", *_remaining_lines(result)]
    return [
        f"Gain over current practice: {estimate_words(result['gain'])}",
        "From the observations, valued on rows that it was not fitted to"
        + f"; {trials} so far do not overrule it" * bool(result["trials"]),
    ]


def describe(result: dict[str, Any]) -> str:
    means = {result["target"]: result["value"], **result["constraints"]}
    lines = [
        f"Best scope: {Scope(result['scope'])}",
        *(f"Mean of {name}: {estimate_words(mean)}" for name, mean in means.items()),
        *_source_lines(result),
        "",
        *policy_lines(result["policy"]),
    ]
    return "\n".join([*lines, *(["", f"Saved to {result['saved']}"] if result["saved"] else [])])
