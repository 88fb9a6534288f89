"""Averages over seeds, as a tidy table."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

COLUMNS = ("problem", "method", "trials", "measure", "scope", "mean", "stderr", "runs", "median")


def summarise(records: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each problem, method, checkpoint and measure. Failed runs are left out."""
    groups = defaultdict(list)
    for record in records:
        for checkpoint in record.get("checkpoints", ()):
            groups[record["problem"], record["method"], checkpoint["trials"]].append(checkpoint)
    return [
        dict(zip(COLUMNS, (*group, measure, scope, *_average(values)), strict=True))
        for group, checkpoints in groups.items()
        for measure, scope, values in _samples(checkpoints)
    ]


def _samples(checkpoints: list[dict[str, Any]]) -> Iterator[tuple[str, str | None, list[float]]]:
    measures = [checkpoint["measures"] for checkpoint in checkpoints]
    for name in dict.fromkeys(name for found in measures for name in found):
        yield name, None, [found[name] for found in measures if name in found]
    scopes = {scope for c in checkpoints for scope in (*c["played"], c["recommended"]) if scope}
    for scope in sorted(scopes):
        yield "played", scope, [c["played"].get(scope, 0) / c["trials"] for c in checkpoints]
        yield "recommended", scope, [float(c["recommended"] == scope) for c in checkpoints]


def _average(values: list[float]) -> tuple[float, float | None, int, float]:
    count = len(values)
    stderr = statistics.stdev(values) / math.sqrt(count) if count > 1 else None
    return statistics.fmean(values), stderr, count, statistics.median(values)
