"""Checking a table of observations. No row is ever dropped."""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.tables import TableSource, read_table
from pyro_causal.tables.labels import in_one_case
from pyro_causal.tables.times import with_seconds

MOST_CATEGORIES = 50


@dataclass(frozen=True, eq=False)
class Column:
    """One variable's values as floats. Those of a text column are positions in `labels`."""

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None = None


def as_frame(
    data: TableSource, names: Iterable[str], text: Iterable[str] = (), numbers: Iterable[str] = ()
) -> pd.DataFrame:
    """`data` as a DataFrame, so that a file is read once. The arguments are `read_table`'s."""
    if isinstance(data, pd.DataFrame):
        return data
    return read_table(data, names, text=text, numbers=numbers)


def read_columns(data: TableSource, names: Iterable[str], fewest_rows: int) -> dict[str, Column]:
    """The columns `names` of `data`, checked. Other columns are ignored."""
    names = list(names)
    frame = as_frame(data, names)
    try:
        return _checked(frame, names, fewest_rows)
    except CausalError as error:
        if source := frame.attrs.get("read_from"):
            raise CausalError(f"{source}: {error}") from None
        raise


def _checked(data: pd.DataFrame, names: list[str], fewest_rows: int) -> dict[str, Column]:
    for name in names:
        _require_column(data, name)
    if len(data) < fewest_rows:
        raise CausalError(
            f"Too few rows: the columns {listing(names)} have {len(data)}, and at least "
            f"{fewest_rows} are needed. Collect more data."
        )
    from_file, choices = bool(data.attrs.get("read_from")), data.attrs.get("choices", {})
    return {name: _read(name, data[name], from_file, choices.get(name, ())) for name in names}


def _require_column(data: pd.DataFrame, name: str) -> None:
    count = sum(heading == name for heading in data.columns)
    if count > 1:
        raise CausalError(f"The data have {count} columns named {name!r}; keep one.")
    if not count:
        given = data.attrs.get("headings", data.columns)
        headings = {str(heading).strip().lower(): heading for heading in given}
        nearest = difflib.get_close_matches(name.lower(), headings, n=1)
        hint = f"Rename {headings[nearest[0]]!r} if that is it" if nearest else "Add it"
        raise CausalError(
            f"The column {name!r} is missing from the data. {hint}, or treat the variable as "
            f"hidden. The columns are: {listing(given)}."
        )


def _read(name: str, series: pd.Series, from_file: bool, choices: Collection[object]) -> Column:
    series = with_seconds(name, series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        choices = [*choices, *series.cat.categories]
    is_text = not pd.api.types.is_numeric_dtype(series)
    if is_text:
        series = series.astype(object).map(
            lambda v: (v.strip() or None) if isinstance(v, str) else v
        )
    _refuse(name, series, series.isna(), "has missing values", "Fill them in, or drop those rows")
    numbers = pd.to_numeric(series, errors="coerce") if is_text else series
    if numbers.isna().mean() > 0.5:
        # In a file, a label such as 1 beside A and B has been read as a number.
        labels = series.map(str) if from_file else series
        if all(isinstance(label, str) for label in labels):
            return _categories(name, in_one_case(name, labels, choices))
    _refuse(name, series, numbers.isna(), "has text among its numbers", "Correct them")
    if pd.api.types.is_complex_dtype(numbers):
        raise CausalError(f"The column {name!r} holds complex numbers; give real ones.")
    values = numbers.to_numpy(dtype=float, copy=True)
    _refuse(name, series, np.isinf(values), "has infinite values", "Correct them")
    return Column(name, values)


def _categories(name: str, series: pd.Series) -> Column:
    positions, labels = pd.factorize(series, sort=True)
    if len(labels) > MOST_CATEGORIES:
        raise CausalError(
            f"The column {name!r} holds text with {len(labels):,} different values, such as "
            f"{labels[0]!r}; the limit for categories is {MOST_CATEGORIES}. If these are numbers, "
            "convert them; otherwise merge the rare ones."
        )
    return Column(name, positions.astype(float), tuple(labels))


def _refuse(name: str, series: pd.Series, bad: object, fault: str, remedy: str) -> None:
    rows = np.flatnonzero(np.asarray(bad))
    if len(rows):
        raise CausalError(
            f"The column {name!r} {fault}: {len(rows):,} in all, the first being "
            f"{series.tolist()[rows[0]]!r} in row {series.index[rows[0]]}. {remedy}."
        )
