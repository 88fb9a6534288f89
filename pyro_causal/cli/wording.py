"""Results as JSON and in words."""

import math
from collections.abc import Mapping
from typing import Any

from pyro_causal.estimate import Estimate
from pyro_causal.wording import mean_words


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
    return mean_words(value["mean"], value["stderr"], value["interval"])
