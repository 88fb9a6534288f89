"""Results with their uncertainty, and their export to ArviZ."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.notebook import html_table
from pyro_causal.wording import mean_words, printable

if TYPE_CHECKING:
    import numpy as np

_CHAINS, _DRAWS = 4, 1000
# A normal variable is below this many standard deviations with 95% probability.
ONE_SIDED = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Estimate:
    """An estimated mean and its standard error.

    Attributes:
        name: What was estimated.
        ess: The effective sample size, if evidence had to be inferred from.
        r_hat: The worst split R-hat, if that was done by NUTS.

    Example:
        >>> low, high = Estimate(mean=1.0, stderr=0.1).interval(0.95)
        >>> round(low, 3), round(high, 3)
        (0.804, 1.196)
    """

    mean: float
    stderr: float
    _: KW_ONLY
    name: str = field(default="value", compare=False, repr=False)
    ess: float | None = field(default=None, compare=False, repr=False)
    r_hat: float | None = field(default=None, compare=False, repr=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central interval that holds the true mean with probability `level`."""
        if not is_finite_number(level) or not 0 < level < 1:
            raise CausalError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        half_width = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        return self.mean - half_width, self.mean + half_width

    def to_arviz(self) -> Any:
        """The uncertainty of the mean, as normal draws of `name` in ArviZ's posterior group.

        ArviZ's diagnostics of these draws say nothing; the real ones are in the group's `attrs`.
        """
        import numpy as np

        if not math.isfinite(self.stderr):
            raise CausalError("This estimate has no finite error to export; get more data first.")
        count = _CHAINS * _DRAWS
        scores = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)]
        draws = self.mean + self.stderr * np.random.default_rng(0).permutation(scores)
        return Posterior({self.name: draws.reshape(_CHAINS, -1)}, self.ess, self.r_hat).to_arviz()

    def __str__(self) -> str:
        return f"{self.mean:.5g} ± {self.stderr:.2g}"

    def _repr_html_(self) -> str:
        checks = [("Effective sample size", self.ess, ",.0f"), ("R-hat", self.r_hat, ".3f")]
        rows = [(name, format(value, form)) for name, value, form in checks if value is not None]
        return html_table(f"{self.name}: {in_words(self)}", rows)


# What could still be gained, where nothing shows a limit to it.
UNBOUNDED = Estimate(math.inf, math.inf, name="remaining")


def at_most(estimate: Estimate) -> float:
    """What the true value is below, with 95% probability."""
    return estimate.mean + ONE_SIDED * estimate.stderr


def remaining_words(remaining: Estimate, target: str) -> str:
    if not math.isfinite(at_most(remaining)):
        return "It is too early to say how much more trials could gain."
    return (
        f"More trials could improve the mean of {printable(target)} by about {remaining.mean:.2g}, "
        f"and with 95% probability by less than {at_most(remaining):.2g}."
    )


def in_words(estimate: Estimate) -> str:
    return mean_words(estimate.mean, estimate.stderr, estimate.interval(0.95))


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally weighted draws of some variables or parameters.

    Attributes:
        draws: Arrays of the shape (chains, draws, ...), by name.
        ess: The effective sample size, unless the draws are exact and independent.
        r_hat: The worst split R-hat, if the draws come from NUTS.
    """

    draws: Mapping[str, "np.ndarray"] = field(repr=False)
    ess: float | None = None
    r_hat: float | None = None

    def to_arviz(self) -> Any:
        """The draws as ArviZ's posterior group: `InferenceData`, or a `DataTree` from 1.0 on.

        A name that ArviZ uses for a dimension, such as "draw", gets an underscore after it, and
        a slash in a name becomes one.
        """
        import arviz

        axes = (f"{n}_dim_{i}" for n, values in self.draws.items() for i in range(values.ndim))
        taken, draws = {"chain", "draw", *axes}, {}
        for name, values in self.draws.items():
            label = name.replace("/", "_")
            while label in taken or (label != name and label in self.draws):
                label += "_"
            taken.add(label)
            draws[label] = values
        from_dict: Any = arviz.from_dict
        # ArviZ 0.x takes the newer form of this call without an error, and misreads it.
        if arviz.__version__.startswith("0."):
            exported = from_dict(posterior=draws)
        else:
            exported = from_dict({"posterior": draws})
        diagnostics = {"ess": self.ess, "r_hat": self.r_hat}
        exported.posterior.attrs.update({k: v for k, v in diagnostics.items() if v is not None})
        return exported
