"""How large a table may be. The rows and columns are as many as an Excel sheet holds."""

from pyro_causal.errors import CausalError

MOST_BYTES = 200_000_000
MOST_UNPACKED_BYTES = 250_000_000
MOST_ROWS = 1_048_576
MOST_COLUMNS = 16_384
MOST_CELLS = 20_000_000
MOST_CHARACTERS = 32_767


def require_within(place: str, count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise CausalError(
            f"{place} has more than the limit of {limit:,} {unit}. Check that it is the right "
            "file, and keep only the part that you need."
        )


def require_shape(place: str, rows: int, columns: int) -> None:
    require_within(place, rows, MOST_ROWS, "rows")
    require_within(place, columns, MOST_COLUMNS, "columns")
    require_within(place, rows * columns, MOST_CELLS, "cells")
