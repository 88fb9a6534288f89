"""The lead of a report, in plain words. Its first sentence is the headline."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from pyro_causal.dynamic.decisions import DecisionRule
from pyro_causal.dynamic.study import BaseDynamicStudy
from pyro_causal.estimate import Estimate, in_words, remaining_words
from pyro_causal.problem.history import STATES
from pyro_causal.report.findings import Baseline, Findings, gain_of
from pyro_causal.study.recommendation import PolicyView, Recommendation
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list, counted, level_words

_MOST_NAMES = 8
_FROM_OBSERVATIONS = (
    "This comes from the observations, and is valued on rows that it was not fitted to. It holds "
    "only if the graph has every common cause, which trials can check."
)


def summary_of(found: Findings) -> list[str]:
    problem, best = found.study.problem, found.best
    if best is None:
        return _without_recommendation(found)
    sentences = [_instruction(best), f"Expect {problem.target} to average {in_words(best.value)}."]
    if best.scope and best.gain:
        verdict = " That may be chance." * (abs(best.gain.mean) < 1.96 * best.gain.stderr)
        sentences.append(f"The gain over current practice is {in_words(best.gain)}.{verdict}")
    elif best.scope:
        sentences.append(_gain_words(best.value, found.baseline, problem.direction))
    for name, mean in best.constraints.items():
        bounds = problem.constraints[name]
        expected = in_words(mean) if mean.stderr else f"{mean.mean:.4g}"
        sentences.append(f"The mean of {name} must be {bounds}; expect {expected}.")
    if best.gain:
        return [*sentences, _FROM_OBSERVATIONS]
    return [*sentences, remaining_words(best.remaining, problem.target)]


def dynamic_summary(study: BaseDynamicStudy, steps: Sequence[Findings]) -> list[str]:
    problem, done = study.problem, study.step
    if done < problem.steps:
        headline, *rest = summary_of(steps[-1])
        return [
            f"Step {done}: {headline}",
            *rest,
            f"Committed so far: {done} of {problem.steps} steps.",
        ]
    value, last = study.values[-1], study.decisions[-1]
    decision = f"set {setting_words(last)}" if last else "leave the system alone"
    sentences = [f"Every step is committed. At the last, {decision}."]
    if not math.isnan(value.mean):
        sentences.append(f"Expect {problem.target} to average {in_words(value)} at that step.")
        if last:
            sentences.append(_gain_words(value, steps[-1].baseline, problem.direction))
    return sentences


def setting_words(levels: Mapping[str, object]) -> str:
    words = (
        f"{name} according to {and_list(level.contexts, _MOST_NAMES)}"
        if isinstance(level, DecisionRule)
        else f"{name} to {level_words(level, 4)}"
        for name, level in levels.items()
    )
    return and_list(words, _MOST_NAMES)


def progress_words(steps: Sequence[Findings]) -> str:
    records = [record for found in steps for record in view_of(found.study).records]
    states = Counter(record.state for record in records)
    if not records:
        return "No trials"
    counts = ", ".join(f"{states[state]:,} {state}" for state in STATES if states[state])
    spent, budget = math.fsum(record.cost for record in records), steps[-1].study.budget
    cost = f" · cost {spent:,.6g}" if spent or budget is not None else ""
    return f"Trials: {counts}{cost}{'' if budget is None else f' of {budget:,.6g}'}"


def _instruction(best: Recommendation) -> str:
    if not best.scope:
        return "Leave the system alone."
    orders, known = [], set(best.scope)
    policy = PolicyView(best)
    for stage in policy.stages:
        if not stage.contexts:
            orders.append(f"set {setting_words(policy.choose(stage, [{}])[0])}")
            continue
        news = [name for name in stage.contexts if name not in known]
        basis = and_list(stage.contexts, _MOST_NAMES)
        if len(news) == len(stage.contexts):
            basis = "it" if len(news) == 1 else "them"
        order = f"set {and_list(stage.actions, _MOST_NAMES)} according to {basis}"
        orders.append(f"measure {and_list(news, _MOST_NAMES)}, and {order}" if news else order)
        known.update(news)
    text = "; then ".join(orders)
    return f"{text[0].upper()}{text[1:]}."


def _gain_words(value: Estimate, baseline: Baseline | None, direction: str) -> str:
    if baseline is None:
        return (
            "The gain over doing nothing is unknown, since no observation or trial shows the "
            "system left alone under the same conditions."
        )
    gain = gain_of(value, baseline, direction)
    low, high = gain.interval(0.95)
    verdict = (
        "" if low > 0 else " Doing nothing looks better." if high < 0 else " That may be chance."
    )
    return (
        f"The gain over doing nothing is {in_words(gain)}.{verdict} Left alone, the mean is "
        f"{baseline.value.mean:.4g}, by {_sources(baseline)}."
    )


def _sources(baseline: Baseline) -> str:
    counts = (baseline.observations, "observation"), (baseline.trials, "trial")
    return and_list(counted(*count) for count in counts if count[0])


def _without_recommendation(found: Findings) -> list[str]:
    states = {record.state for record in view_of(found.study).records}
    if found.is_infeasible:
        sentences = ["Nothing found so far meets the constraints.", str(found.obstacle)]
    elif found.obstacle and not view_of(found.study).completed:
        sentences = ["There is no recommendation yet.", str(found.obstacle)]
    elif found.obstacle:
        sentences = [
            "There is no recommendation yet.",
            "No complete trial belongs to a scope that the method searches. Ask for new trials.",
        ]
    elif states == {"failed"}:
        sentences = [
            "There is no recommendation, because every trial has failed.",
            "Find out why, or narrow the domains, and then ask for new trials.",
        ]
    else:
        advice = "Tell the outcome of a pending trial." if states else "Ask for the first trial."
        sentences = ["There is no recommendation yet, because no trial is complete.", advice]
    if baseline := found.baseline:
        value = baseline.value
        sentences.append(
            f"Left alone, {value.name} averages {in_words(value)}, by {_sources(baseline)}."
        )
    return sentences
