"""Counts, levels and lists in words."""

import math
from collections.abc import Iterable, Mapping, Sequence


def mean_words(mean: float, stderr: float | None, interval: Sequence[float] | None) -> str:
    if not interval or stderr is None or not math.isfinite(stderr):
        return f"{mean:.4g} (too few trials for an interval)"
    middle, low, high = to_precision([mean, *interval], stderr)
    return f"{middle} (95% interval {low} to {high})"


def and_list(items: Iterable[object], most: int | None = None) -> str:
    words = [*map(str, items)] or ["nothing"]
    if most is not None and len(words) > most + 1:
        words[most:] = [f"{len(words) - most} more"]
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def level_words(value: object, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def levels_words(levels: Mapping[str, object], digits: int = 6) -> str:
    return and_list(f"{name} = {level_words(value, digits)}" for name, value in levels.items())


def cell_words(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(cell_words, value))}]"
    return f"{value:#.4g}".rstrip(".") if isinstance(value, float) else printable(str(value))


def printable(text: str) -> str:
    """Stored text must not be able to send commands to a terminal, or to break a picture."""
    return text if text.isprintable() else repr(text)


def shortened(text: str, most: int) -> str:
    """Printable, and with its middle left out, since names often differ only at the end."""
    text, tail = printable(text), most // 3
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[-tail:]}"


def to_precision(numbers: Sequence[float], error: float) -> list[str]:
    """The numbers, down to the second digit of their error."""
    size = max(map(abs, numbers))
    is_measurable = 0 < error < math.inf and 0 < size < math.inf
    digits = (
        2 + math.floor(math.log10(size)) - math.floor(math.log10(error)) if is_measurable else 4
    )
    # Thousands and millions read better in full than with an exponent.
    least = len(f"{size:.0f}") if 100 <= size < 1e9 else 3
    return [f"{number:#.{min(max(digits, least), 15)}g}".rstrip(".") for number in numbers]
