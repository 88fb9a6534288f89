"""The one reader of tables."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from pyro_causal.checks import as_names, require_known
from pyro_causal.errors import CausalError
from pyro_causal.tables import limits
from pyro_causal.tables.columns import LARGEST_EXACT, typed_columns
from pyro_causal.tables.decoding import decode
from pyro_causal.tables.delimited import read_delimited
from pyro_causal.tables.disk import as_path, read_bytes
from pyro_causal.tables.headers import Names
from pyro_causal.tables.labels import in_one_case
from pyro_causal.tables.sheet import Sheet
from pyro_causal.tables.times import in_seconds, with_seconds
from pyro_causal.tables.workbook import is_workbook, read_workbook

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]"


def read_table(
    source: TableSource,
    names: Iterable[str],
    *,
    text: Iterable[str] = (),
    numbers: Iterable[str] = (),
    unitless: Iterable[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """The columns of `source` that are among `names`, in that order. Any may be absent.

    A file's rows are indexed by their numbers in a spreadsheet. Text among numbers is kept, for
    the caller to complain of. `attrs["headings"]` lists all the headings, and `attrs["read_from"]`
    names the file, or is None. A file's summary rows are left out, with a warning. A DataFrame or
    mapping keeps its rows, and needs exact names, and its durations and dates become seconds.
    Labels that differ only in case are given one spelling.

    Args:
        source: The path of a CSV, TSV or xlsx file, a DataFrame, or a mapping of columns.
        names: The names that the caller knows of.
        text: Columns of labels, in which only an empty cell is missing. If it maps them to their
            known labels, those are the spellings that are used; if not, their case is kept.
        numbers: Columns that cannot hold labels, so that "yes" and "no" are booleans.
        unitless: Names that a heading with a unit, such as "Samples (mL)", does not stand for.
        decimal: "." or ",", to settle numbers such as 1,234.
        encoding: The code page of a text file.
        sheet: The title of a workbook's sheet.
    """
    names, choices = as_names(names, "names"), dict(text) if isinstance(text, Mapping) else {}
    text, numbers = as_names(text, "text"), as_names(numbers, "numbers")
    if decimal is not None:
        require_known(decimal, (".", ","), "decimal mark")
    if isinstance(source, str | os.PathLike):
        found = _read_sheet(source, Names(names, as_names(unitless, "unitless")), encoding, sheet)
        frame = _from_sheet(found, text, numbers, decimal)
    else:
        frame = _from_memory(source, names)
    for name in frame.columns:
        if name in choices or name not in text:
            frame[name] = in_one_case(name, frame[name], choices.get(name, ()))
    frame.attrs["choices"] = choices
    return frame


def _from_sheet(
    found: Sheet, text: tuple[str, ...], numbers: tuple[str, ...], decimal: str | None
) -> "pd.DataFrame":
    import pandas as pd

    # Imported here, since it loads numpy.
    from pyro_causal.tables.summaries import without_summaries

    found = without_summaries(found)
    columns = typed_columns(found, text, numbers, decimal)
    index = pd.Index(found.rows, dtype="int64")
    frame = pd.DataFrame(
        {name: pd.Series(values, index, _dtype(values)) for name, values in columns.items()}, index
    )
    frame.attrs = {"read_from": found.place, "headings": tuple(filter(None, found.headings))}
    return frame


def _read_sheet(source: object, names: Names, encoding: str | None, sheet: str | None) -> Sheet:
    path = as_path(source, "A table")
    content, place = read_bytes(path, limits.MOST_BYTES), str(path)
    if is_workbook(content):
        found = read_workbook(content, names, place, sheet)
    else:
        found = read_delimited(decode(content, place, names.names, encoding), names, place)
    if not any(found.headings):
        raise CausalError(f"{place} is empty. Start it with a row of column names.")
    return found


def _dtype(values: list[Any]) -> str | None:
    kinds = set(map(type, values))
    if kinds <= {int, float, type(None)}:
        if int in kinds and any(type(v) is int and abs(v) > LARGEST_EXACT for v in values):
            return "object"
        return "int64" if kinds == {int} else "float64"
    return None if kinds == {bool} or kinds <= {str, type(None)} else "object"


def _from_memory(source: object, names: tuple[str, ...]) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        headings = list(source.columns)
        for name in names:
            if (count := headings.count(name)) > 1:
                raise CausalError(f"The data have {count} columns named {name!r}; keep one.")
        frame = source[[name for name in names if name in headings]].copy()
    elif isinstance(source, Mapping):
        headings = list(source)
        columns = {name: _as_column(name, source[name]) for name in names if name in source}
        lengths = {len(column): name for name, column in columns.items()}
        if len(lengths) > 1:
            counts = " and ".join(f"{name!r} has {count:,}" for count, name in lengths.items())
            raise CausalError(f"The columns differ in length: {counts}. Give a value a row.")
        frame = pd.DataFrame(columns)
    else:
        raise CausalError(
            "A table must be a pandas DataFrame, a mapping from names to columns, or the path of "
            f"a CSV, TSV or xlsx file, not {type(source).__name__}."
        )
    for name in frame.columns:
        frame[name] = with_seconds(name, frame[name])
    frame.attrs = {"read_from": None, "headings": tuple(headings)}
    return frame


def _as_column(name: str, column: Any) -> list[Any]:
    values = _as_python(name, column)
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise CausalError(f"The column {name!r} is {column!r}. Give a list with a value a row.")
    return [value if type(value) is float else _as_python(name, value) for value in values]


def _as_python(name: str, value: Any) -> Any:
    value = in_seconds(name, value)
    return value.tolist() if hasattr(value, "tolist") else value
