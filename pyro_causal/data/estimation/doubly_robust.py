"""Adjustment by augmented inverse probability weighting, with both models cross-fitted."""

from collections.abc import Sequence

import numpy as np

from pyro_causal.data.estimation.crossfit import CrossFit, Split, Values, values_of
from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.estimation.propensity import Propensity
from pyro_causal.data.table import Column


class DoublyRobust:
    """Means of `outcome` under treatments. They are right if this model or `propensity` is."""

    def __init__(self, outcome: Column, propensity: Propensity, split: Split) -> None:
        self._propensity, self._split = propensity, split
        # The treatments come first, so that their interactions are the first to be tried.
        inputs: Sequence[Column] = [*(p.column for p in propensity.parts), *propensity.covariates]
        self._values = values_of(inputs)
        self.model = CrossFit(inputs, outcome.values[:, None], split)
        self.residuals = outcome.values - self.model.at(self._values, split.folds)[:, 0]

    def influence(
        self, levels: Values, chosen: np.ndarray | None = None, chance: np.ndarray | None = None
    ) -> Influence:
        """The mean over the `chosen` rows, if each had its `levels`.

        `chance` is that of being chosen given the covariates, if the treatments have a say in it.
        """
        weights, count = self._split.weights, len(self.residuals)
        chosen = np.ones(count) if chosen is None else chosen
        treated, total = {**self._values, **levels}, weights @ chosen
        plain = Influence.of_mean(self.model.at(treated, self._split.folds)[:, 0], weights, chosen)
        shares = (chosen if chance is None else chance) * self._propensity.inverse_weights(levels)
        shares = shares / total
        mean = plain.mean + (weights * shares) @ self.residuals
        rows = plain.rows + shares * self.residuals - chosen * (mean - plain.mean) / total
        # Where the weights fall short, the answer leans on the model, and takes on its error.
        imbalance = self._total(treated, weights * chosen / total)
        imbalance -= self._total(self._values, weights * shares)
        pull = self.model.covariance @ imbalance
        for part, features in self.model.in_parts(self._values, count):
            rows[part] += features @ pull * self.residuals[part]
        bias = np.sqrt(self.model.regression.penalties.numpy()) * pull * self.residuals.std()
        return Influence(float(mean), rows, {self: bias})

    def _total(self, values: Values, weights: np.ndarray) -> np.ndarray:
        parts = self.model.in_parts(values, len(weights))
        return np.asarray(sum(weights[part] @ features for part, features in parts))
