"""Setting those actions of a scope whose contexts have been seen."""

from collections.abc import Callable, Mapping, Sequence

from pyro_causal.checks import as_mapping, listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Stage
from pyro_causal.problem.values import Value
from pyro_causal.study.reading import Reader

Chooser = Callable[[Stage, Mapping[str, Value]], dict[str, Value]]


def act(
    stages: Sequence[Stage],
    seen: object,
    settled: Mapping[str, Value],
    reader: Reader,
    choose: Chooser,
) -> tuple[dict[str, Value], dict[str, Value]]:
    """The actions that `seen` allows, and `settled` with them and their contexts added.

    What is already `settled` stays. `choose` gets a stage's own inputs and nothing else.
    """
    example = next((name for stage in stages for name in stage.contexts), "C")
    reported = as_mapping({} if seen is None else seen, "seen", example)
    values = dict(settled)
    actions: dict[str, Value] = {}
    for stage in stages:
        given = [name in reported or name in actions for name in stage.contexts]
        # A call may also bring just the contexts that the earlier ones lacked.
        if not all(given) and not (any(given) and {*stage.contexts} <= {*reported, *values}):
            continue
        if not all(name in values for name in stage.actions):
            for name in stage.contexts:
                if name not in values:
                    values[name] = reader.context(name, reported[name])
            values = choose(stage, {name: values[name] for name in stage.inputs}) | values
        actions |= {name: values[name] for name in stage.actions}
    if stages and not actions:
        raise _nothing_ready(stages, reported)
    return actions, values


def _nothing_ready(stages: Sequence[Stage], reported: Mapping[str, object]) -> CausalError:
    needs = "; ".join(
        f"{listing(stage.actions)} still "
        f"{'needs' if len(stage.actions) == 1 else 'need'} "
        f"{listing(name for name in stage.contexts if name not in reported)}"
        for stage in stages
    )
    return CausalError(
        f"No action can be chosen, because a context is missing: {needs}. Measure it and pass it "
        f"to act. (Given: {listing(reported)}.)"
    )
