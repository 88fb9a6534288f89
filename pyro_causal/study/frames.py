"""A study's trials and corrections as tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyro_causal.problem.dynamic import relative, split
from pyro_causal.problem.history import Record
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.reading import ERROR_SUFFIX

if TYPE_CHECKING:
    import pandas as pd

OWN_COLUMNS = ("number", "state", "scope")
CORRECTION_COLUMNS = ("number", "variable", "old", "new", "time")


def headings_of(nodes: Sequence[str]) -> dict[str, str]:
    """Each variable's column. One with the name of an own column gets an underscore."""
    found = {}
    for name in nodes:
        heading = name
        while heading in OWN_COLUMNS or (heading != name and heading in nodes):
            heading += "_"
        found[name] = heading
    return found


def step_heading(name: str, step: int) -> str:
    """As seen from a step of a dynamic study. It must differ from a table's own columns."""
    if name.endswith(ERROR_SUFFIX) and split(name.removesuffix(ERROR_SUFFIX))[1] is not None:
        return step_heading(name.removesuffix(ERROR_SUFFIX), step) + ERROR_SUFFIX
    short = relative(name, step)
    return f"{short}[t]" if short != name and short in ("step", *OWN_COLUMNS) else short


def variables_of(ledger: Ledger) -> dict[str, str]:
    """By their headings. A dynamic step's have two, and the one to write comes last."""
    found = {heading: name for name, heading in headings_of(ledger.reader.names).items()}
    return found | {step_heading(h, ledger.step): n for h, n in found.items() if ledger.aliases}


def error_headings(variables: Mapping[str, str]) -> dict[str, str]:
    """From the variables by their headings, to them by the headings of their standard errors."""
    found = {heading + ERROR_SUFFIX: name for heading, name in variables.items()}
    return {heading: name for heading, name in found.items() if heading not in variables}


def trials_frame(records: Sequence[Record], nodes: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[str, list[Any]] = {
        "number": [record.number for record in records],
        "state": [record.state for record in records],
        "scope": [str(record.scope) for record in records],
    }
    for name, heading in headings_of(nodes).items():
        values = (record.values.get(name) for record in records)
        columns[heading] = [float("nan") if value is None else value for value in values]
    measured = {name for record in records for name in record.errors}
    for heading, name in error_headings({h: n for n, h in headings_of(nodes).items()}).items():
        if name in measured:
            columns[heading] = [record.errors.get(name, float("nan")) for record in records]
    return pd.DataFrame(columns)


def changed_values(ledger: Ledger) -> Iterator[dict[str, Any]]:
    """Each value that a correction changed, oldest first. None stands for no value."""
    for amendment in ledger.amendments:
        before, after = (
            {**record.values, **{n + ERROR_SUFFIX: e for n, e in record.errors.items()}}
            for record in (amendment.old, amendment.new)
        )
        for name, new in after.items():
            # By their text, so that NaN equals NaN.
            if repr(old := before.get(name)) != repr(new):
                cells = amendment.new.number, name, old, new, amendment.time
                yield dict(zip(CORRECTION_COLUMNS, cells, strict=True))


def corrections_frame(ledger: Ledger) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(list(changed_values(ledger)), columns=list(CORRECTION_COLUMNS))
