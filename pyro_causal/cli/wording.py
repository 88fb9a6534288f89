"""Results as JSON and in words."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyro_causal.estimate import Estimate


def strict(result: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(result, dict):
        return {key: strict(value) for key, value in result.items()}
    if isinstance(result, list | tuple):
        return [strict(item) for item in result]
    return None if isinstance(result, float) and not math.isfinite(result) else result


def estimate_json(estimate: Estimate) -> dict[str, Any]:
    has_error = math.isfinite(estimate.stderr)
    return {
        "mean": estimate.mean,
        "stderr": estimate.stderr if has_error else None,
        "interval": estimate.interval(0.95) if has_error else None,
    }


def estimate_words(value: Mapping[str, Any]) -> str:
    if not value["interval"]:
        return f"{value['mean']:.4g} (too few trials for an interval)"
    mean, low, high = _to_precision([value["mean"], *value["interval"]], value["stderr"])
    return f"{mean} (95% interval {low} to {high})"


def and_list(items: Iterable[object]) -> str:
    *others, last = [*map(str, items)] or ["nothing"]
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def level_words(value: object, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def levels_words(levels: Mapping[str, object], digits: int = 6) -> str:
    return and_list(f"{name} = {level_words(value, digits)}" for name, value in levels.items())


def printable(text: str) -> str:
    """Stored text must not be able to send commands to a terminal."""
    return text if text.isprintable() else repr(text)


def _to_precision(numbers: list[float], error: float) -> list[str]:
    """The numbers, down to the second digit of their error."""
    size = max(map(abs, numbers))
    digits = (
        2 + math.floor(math.log10(size)) - math.floor(math.log10(error)) if error and size else 4
    )
    return [f"{number:#.{min(max(digits, 3), 15)}g}".rstrip(".") for number in numbers]
