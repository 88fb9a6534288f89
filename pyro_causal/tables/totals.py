"""Noticing a last row that sums up the others, and would pass for one more observation."""

import math
import re
from collections.abc import Mapping
from typing import Any

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.tables.sheet import Sheet

_LABEL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|avg)\s*:?", re.IGNORECASE)
# A saved total is rounded as it was shown.
_TOLERANCE = 0.01


def refuse_totals(sheet: Sheet, columns: Mapping[str, list[Any]]) -> None:
    """A label alone is not enough, since "total" can be a category; the numbers must agree."""
    label = next(filter(None, (str(cell).strip() for cell in sheet.last_row)), "")
    if not _LABEL.fullmatch(label) or any(label in values[:-1] for values in columns.values()):
        return
    for name, (*values, last) in columns.items():
        above = [float(value) for value in values if is_finite_number(value)]
        if len(set(above)) > 1 and is_finite_number(last):
            summaries = sum(above), sum(above) / len(above)
            if any(math.isclose(last, summary, rel_tol=_TOLERANCE) for summary in summaries):
                raise CausalError(
                    f"{sheet.place}, row {sheet.rows[-1]}, column {name!r}: the row {label!r} "
                    "sums up those above it, so it is not an observation. Delete that row."
                )
