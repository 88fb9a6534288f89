"""Checking a table of observations. No row is ever dropped."""

import difflib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError
from pyro_causal.tables import TableSource, read_table
from pyro_causal.tables.labels import in_one_case
from pyro_causal.tables.times import with_seconds
from pyro_causal.wording import and_list

# Up to this many labels each stand alone. More are pooled, if they have some rows each.
MOST_CATEGORIES, MOST_LABELS, _ROWS_A_POOLED_LABEL = 50, 1000, 2


@dataclass(frozen=True, eq=False)
class Column:
    """One variable's values as floats, with NaN in a gap.

    Attributes:
        labels: Those of a text column, whose values are positions in them.
        is_nominal: The values are whole numbers that only name categories.
    """

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None = None
    is_nominal: bool = False

    @classmethod
    def of(cls, name: str, cells: Sequence[Any]) -> "Column":
        """From cells that have been checked, with None in a gap."""
        if not any(isinstance(cell, str) for cell in cells):
            return cls(name, np.array(cells, dtype=float))
        texts = pd.Series([None if cell is None else str(cell) for cell in cells], dtype=object)
        positions, labels = pd.factorize(texts, sort=True)
        return cls(name, np.where(positions < 0, np.nan, positions), tuple(labels))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, values=self.values[rows])

    @property
    def is_label(self) -> bool:
        return bool(self.labels) or self.is_nominal

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.values)

    @cached_property
    def levels(self) -> np.ndarray:
        """The different values, in order."""
        return np.unique(self.values[~self.gaps])

    def matches(self, value: float) -> np.ndarray:
        """Which rows have `value`, allowing for numbers that passed through single precision."""
        slack = 0.0 if self.is_label else 1e-6 * (np.ptp(self.levels) or abs(value))
        return np.asarray(np.abs(self.values - value) <= slack)

    def cells(self) -> list[Any]:
        """As a user would write them."""
        as_cell = int if self.is_nominal else float
        return [
            None if value != value else self.labels[int(value)] if self.labels else as_cell(value)
            for value in self.values.tolist()
        ]


def as_frame(
    data: TableSource, names: Iterable[str], text: Iterable[str] = (), numbers: Iterable[str] = ()
) -> pd.DataFrame:
    """`data` as a DataFrame, so that a file is read once. The arguments are `read_table`'s."""
    if isinstance(data, pd.DataFrame):
        return data
    return read_table(data, names, text=text, numbers=numbers)


def read_columns(
    data: TableSource, names: Iterable[str], fewest_rows: int, *, allows_gaps: bool = False
) -> dict[str, Column]:
    """The columns `names` of `data`, checked. Other columns are ignored."""
    names = list(names)
    frame = as_frame(data, names)
    try:
        return _checked(frame, names, fewest_rows, allows_gaps)
    except CausalError as error:
        if source := frame.attrs.get("read_from"):
            raise CausalError(f"{source}: {error}") from None
        raise


def _checked(
    data: pd.DataFrame, names: list[str], fewest_rows: int, allows_gaps: bool
) -> dict[str, Column]:
    for name in names:
        _require_column(data, name)
    if len(data) < fewest_rows:
        raise CausalError(
            f"Too few rows: the columns {listing(names)} have {len(data)}, and at least "
            f"{fewest_rows} are needed. Collect more data."
        )
    from_file, choices = bool(data.attrs.get("read_from")), data.attrs.get("choices", {})
    found = {}
    for name in names:
        series = with_seconds(name, data[name])
        gaps = empty_cells(series)
        if not allows_gaps or (gaps.any() and (~gaps).sum() < fewest_rows):
            remedy = (
                f"At least {fewest_rows} must be filled; add some, or treat the variable as hidden"
            )
            remedy = remedy if allows_gaps else "Fill them in, or drop those rows"
            _refuse(name, series, gaps, "has missing values", remedy)
        column = _read(name, series[~gaps], from_file, choices.get(name, ()))
        values = np.full(len(gaps), np.nan)
        values[~gaps] = column.values
        found[name] = replace(column, values=values)
    return found


def gap_counts(columns: Iterable[Column]) -> str:
    """The start of a warning, or nothing if there is no gap."""
    with_gaps = [column for column in columns if column.gaps.any()]
    if not with_gaps:
        return ""
    each = and_list(f"{column.name!r} in {column.gaps.sum():,}" for column in with_gaps)
    return f"The data have gaps. Missing values in {len(with_gaps[0].values):,} rows: {each}."


def read_clusters(data: pd.DataFrame, name: str) -> np.ndarray:
    """Each row's group, numbered from 0. Any number of groups will do."""
    _require_column(data, name)
    _refuse(
        name, data[name], empty_cells(data[name]), "has missing values", "Give each row its cluster"
    )
    cells = data[name].astype(object).map(lambda v: v.strip() if isinstance(v, str) else v)
    return np.asarray(pd.factorize(cells)[0])


def empty_cells(series: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(series):
        return np.asarray(series.isna())
    is_blank = [isinstance(cell, str) and not cell.strip() for cell in series.tolist()]
    return np.asarray(series.isna().to_numpy() | np.array(is_blank, dtype=bool))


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
    if is_category := isinstance(series.dtype, pd.CategoricalDtype):
        choices = [*choices, *series.cat.categories]
    is_text = not pd.api.types.is_numeric_dtype(series)
    if is_text:
        series = series.astype(object).map(lambda v: v.strip() if isinstance(v, str) else v)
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
    column = Column(name, values)
    # Two values have no order to be misled by.
    if is_category and len(column.levels) > 2 and not (values % 1).any():
        _require_few(name, [*map(int, column.levels)], len(values), "categories")
        return replace(column, is_nominal=True)
    return column


def _categories(name: str, series: pd.Series) -> Column:
    positions, labels = pd.factorize(series, sort=True)
    _require_few(name, labels, len(series), "text")
    return Column(name, positions.astype(float), tuple(labels))


def _require_few(name: str, labels: Sequence[object], rows: int, kind: str) -> None:
    if len(labels) > max(MOST_CATEGORIES, min(MOST_LABELS, rows // _ROWS_A_POOLED_LABEL)):
        raise CausalError(
            f"The column {name!r} holds {kind} with {len(labels):,} different values, such as "
            f"{labels[0]!r}, in {rows:,} rows. The limit is {MOST_CATEGORIES}, or {MOST_LABELS:,} "
            f"with {_ROWS_A_POOLED_LABEL} rows for each. If these are numbers, convert them; "
            "otherwise merge the rare ones."
        )


def _refuse(name: str, series: pd.Series, bad: object, fault: str, remedy: str) -> None:
    rows = np.flatnonzero(np.asarray(bad))
    if len(rows):
        raise CausalError(
            f"The column {name!r} {fault}: {len(rows):,} in all, the first being "
            f"{series.tolist()[rows[0]]!r} in row {series.index[rows[0]]}. {remedy}."
        )
