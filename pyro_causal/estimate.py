"""A number with its uncertainty."""

from dataclasses import dataclass
from statistics import NormalDist

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError


@dataclass(frozen=True)
class Estimate:
    """An estimated mean and its standard error.

    Example:
        >>> low, high = Estimate(mean=1.0, stderr=0.1).interval(0.95)
        >>> round(low, 3), round(high, 3)
        (0.804, 1.196)
    """

    mean: float
    stderr: float

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central interval that holds the true mean with probability `level`."""
        if not is_finite_number(level) or not 0 < level < 1:
            raise CausalError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        half_width = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        return self.mean - half_width, self.mean + half_width

    def __str__(self) -> str:
        return f"{self.mean:.5g} ± {self.stderr:.2g}"
