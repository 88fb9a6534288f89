"""Durations and dates as seconds. As they are stored, they are ticks of whatever unit."""

from datetime import UTC, date, datetime, timedelta
from typing import Any

from pyro_causal.errors import CausalError


def in_seconds(name: str, value: Any) -> Any:
    """A duration in seconds, or a date in seconds since 1970 UTC. Anything else is unchanged.

    numpy's arrays and pandas' Series of either are converted too. NaT becomes NaN.
    """
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if isinstance(value, date):
        if value != value:
            return float("nan")
        moment = value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind not in ("m", "M"):
        return value
    import numpy as np

    if not isinstance(value, np.ndarray | np.generic):
        return np.array([in_seconds(name, each) for each in value], dtype=float)
    ticks: Any = value
    unit, _ = np.datetime_data(ticks.dtype)
    if kind == "m" and unit in ("Y", "M", "generic") and not np.isnat(ticks).all():
        raise CausalError(
            f"{name!r} is a duration in months, in years or without a unit, so its length in "
            "seconds is unknown. Give it as a number."
        )
    # Subtracting a day, and not a tick, turns months and years into days.
    return (ticks - np.datetime64(0, "D") if kind == "M" else ticks) / np.timedelta64(1, "s")


def with_seconds(name: str, series: Any) -> Any:
    """A pandas Series, with any durations and dates in it as seconds."""
    import pandas as pd

    if series.dtype.kind not in "mMO" or isinstance(series.dtype, pd.StringDtype):
        return series
    cells = series.tolist()
    converted = [cell if isinstance(cell, str) else in_seconds(name, cell) for cell in cells]
    is_same = all(new is old for new, old in zip(converted, cells, strict=True))
    return series if is_same else pd.Series(converted, series.index, name=series.name)
