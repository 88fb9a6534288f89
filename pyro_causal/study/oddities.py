"""Warnings of values that are allowed, but are not what they should be."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyro_causal.checks import is_finite_number, listing
from pyro_causal.graph.scope import contexts_of
from pyro_causal.problem.domains import holds
from pyro_causal.problem.formulas import computed
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, causes_in, formulas_of, regions_of
from pyro_causal.problem.region import broken_rules
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.wording import and_list, counted, level_words

# A context is far outside those of the trials at this share of their range beyond it, for many
# trials and for one. Few trials leave out more of what is usual.
_FAR, _FAR_FOR_FEW = 0.25, 4.0
_LAST_TRIALS = 10
_SLACK = 0.002


def stray_levels(records: Sequence[Record], problem: Problem) -> Iterator[str]:
    """A level outside its domain is allowed, but is more often a slip of the finger."""
    for name, domain in problem.actions.items():
        strays = [r for r in records if name in r.scope and not holds(domain, r.values[name])]
        if strays:
            others = f", as it is in {counted(len(strays) - 1, 'other trial')}" * (len(strays) > 1)
            yield (
                f"{name!r} is {strays[0].values[name]}, outside its domain {domain}, in trial "
                f"{strays[0].number}{others}. It is kept as given. If that is a slip or another "
                "unit, correct it."
            )
    # Levels that were weighed out are seldom exact, so only a clear breach is worth a word.
    faults = ((r, broken_rules(regions_of(problem), r.actions, _SLACK)) for r in records)
    if breaches := [(record, rules) for record, rules in faults if rules]:
        (first, rules), more = breaches[0], len(breaches) - 1
        yield (
            f"The levels of trial {first.number} break the rule {rules[0]!r}"
            f"{f', and those of {more:,} more break a rule' * bool(more)}. They are kept as given. "
            "If that is a slip, correct it."
        )


def miscalculations(records: Sequence[Record], problem: Problem) -> Iterator[str]:
    """A value that was told in spite of its formula may differ by rounding, or as a mean does."""
    for name, formula in formulas_of(problem).items():
        for record in (record for record in records if record.samples == 1):
            told: Any = record.values.get(name)
            right: Any = computed({name: formula}, record.without(name).values).get(name)
            are_numbers = is_finite_number(told) and is_finite_number(right)
            if are_numbers and not math.isclose(told, right, rel_tol=0.01, abs_tol=1e-6):
                yield (
                    f"{name!r} is {told:.6g} in trial {record.number}, but its formula gives "
                    f"{right:.6g}. Correct the trial or the formula; if {name!r} is left out of "
                    "an outcome, it is computed."
                )
                break


def gaps_in(
    records: Sequence[Record], completed: Sequence[Record], problem: Problem
) -> Iterator[str]:
    """A variable that is left out is a gap only if most of the other trials have it."""
    if not records:
        return
    causes = causes_in(problem)
    wanted = (causes - problem.actions.keys()).union(problem.constraints)
    lately = completed[-len(records) - _LAST_TRIALS :]
    told = Counter(
        n for r in lately for n, v in r.values.items() if n not in r.scope and is_usable(v)
    )
    free = {name: sum(name not in record.scope for record in lately) for name in told}
    usual = {name for name in told if told[name] > max(2, free[name] / 2)}
    lacking = {
        name: record.number
        for record in records
        for name in sorted(
            (wanted & record.values.keys()) | (usual & causes) | contexts_of(record.scope)
        )
        if not is_usable(record.values.get(name))
    }
    if lacking:
        counts = {n: sum(not is_usable(r.values.get(n)) for r in completed) for n in lacking}
        start = f"Trial {records[0].number} has" if len(records) == 1 else "Some trials have"
        yield (
            f"{start} no value for {listing(lacking)}. {_counts(counts, len(completed), 'trial')} "
            "If a value turns up, add it with correct."
        )


def withheld_words(records: Sequence[Record]) -> Iterator[str]:
    """For complete trials, as a revised problem has them."""
    if numbers := sorted(record.number for record in records if record.state == "withheld"):
        yield (
            f"The search leaves out {numbered('trial', numbers)}, which the revised problem could "
            "not have run, as after a choice is dropped. They are kept, and count again if it is "
            "put back."
        )


def numbered(noun: str, numbers: Sequence[int], most: int = 5) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {and_list(numbers, most)}"


def gaps_among(observations: Mapping[str, Sequence[Value]]) -> Iterator[str]:
    if counts := {n: gaps for n, column in observations.items() if (gaps := column.count(None))}:
        rows = len(next(iter(observations.values())))
        yield f"The observations have gaps. {_counts(counts, rows, 'row')}"


def _counts(counts: Mapping[str, int], total: int, noun: str) -> str:
    each = and_list((f"{name!r} in {count:,}" for name, count in counts.items()), 8)
    return (
        f"Missing values in {counted(total, noun)}: {each}. The rest of each {noun} is used, which "
        "is sound if a gap does not depend on the value that is missing."
    )


def odd_contexts(seen: Mapping[str, Value], labels: Mapping[str, Collection[str]]) -> Iterator[str]:
    """For a trial, in which a new label or a far number is to be expected."""
    for name, value in seen.items():
        if value is None:
            yield _averaged(name, "")
        elif twin := _respelt(value, labels.get(name, ())):
            yield (
                f"The context {name!r} is {value!r}, which counts as another label than {twin!r} "
                f"of earlier trials. If they are the same, tell the trial with {name} = {twin!r}."
            )


def unfamiliar(
    rows: Sequence[Mapping[str, Value]], met: Mapping[str, Sequence[Any]]
) -> Iterator[str]:
    """For a policy, whose trials `met` these values of its contexts."""

    def where(count: int) -> str:
        return f" in {count:,} of {len(rows):,} rows" * (len(rows) > 1)

    for name, known in met.items():
        values: list[Any] = [row[name] for row in rows if row[name] is not None]
        if len(values) < len(rows):
            yield _averaged(name, where(len(rows) - len(values)))
        if not values or not known:
            continue
        if isinstance(known[0], str) or isinstance(values[0], str):
            if strangers := [value for value in values if value not in known]:
                twin = _respelt(strangers[0], known)
                hint = f"Did you mean {twin!r}?" if twin else f"It knows {listing(known)}."
                yield (
                    f"The context {name!r} is a label that the policy has not learned"
                    f"{where(len(strangers))}: {strangers[0]!r}. Its answer is a guess. {hint}"
                )
            continue
        table, given = (np.array(v, dtype=float).reshape(len(v), -1) / 2 for v in (known, values))
        low, high = table.min(0), table.max(0)
        room = (_FAR + _FAR_FOR_FEW / len(known)) * (high - low) + 1e-6 * np.abs(high)
        if len(far := np.argwhere((given < low - room) | (given > high + room))):
            (row, element), count = far[0], len({*far[:, 0]})
            ends = " to ".join(level_words(2 * float(end[element]), 4) for end in (low, high))
            yield (
                f"The context {name!r} is far outside the {ends} that the trials met"
                f"{where(count)}: {2 * given[row, element]:.6g}. The answer is a guess. Check the "
                "unit, or run trials in such contexts."
            )


def _averaged(name: str, where: str) -> str:
    return (
        f"The context {name!r} is missing{where}, so the answer is for the average over its values "
        "in the trials. Measure it to do better."
    )


def _respelt(value: Value, labels: Collection[Value]) -> Value:
    """The label that it differs from only in case or spaces."""
    if not isinstance(value, str) or value in labels:
        return None
    plain = "".join(value.split()).casefold()
    return next((old for old in labels if "".join(str(old).split()).casefold() == plain), None)
