"""Tests that some functions of the rows have the mean 0, as they do under the model.

These are the conditional moment tests of Newey (1985) and Tauchen (1985). The part of a moment
that the scores explain was used up by the fit, and is taken out of its variance.
"""

import numpy as np
from scipy.special import chdtrc

from bayesel._estimation.mode.covariance import variance_of_sum
from bayesel._likelihood.likelihood import Likelihood

# A moment that the scores explain almost wholly keeps this share of its variance. What is left of
# it is of second order, and would otherwise be divided by nearly nothing.
_KEPT = 0.05
# The groups of rows, of equal weight, in which a fit is set beside the data.
GROUPS = 10


class MomentTests:
    def __init__(
        self, likelihood: Likelihood, values: np.ndarray, clusters: np.ndarray | None
    ) -> None:
        self.sample, self.clusters = likelihood.sample, clusters
        self.scores = likelihood.row_scores(values)
        self._weighted = self.scores.T * likelihood.weights
        self.information = self._weighted @ self.scores
        self._inverse = pseudo_inverse(self.information)

    def test(self, moments: np.ndarray, variances: np.ndarray | float = 0.0) -> tuple[float, float]:
        """The chi-squared statistic and its p-value, for a column for each moment.

        `variances` are the model's own, for each row and moment. They stand in where a rare event
        happened too seldom to show its variance.
        """
        sample = self.sample
        moments = np.where(sample.weights[:, None] > 0, moments, 0.0)
        left = moments - self.scores @ (self._inverse @ (self._weighted @ moments))
        total, centred = sample.weights @ moments, left - np.average(left, 0, sample.weights)
        seen = sample.weights @ moments**2
        unseen = np.maximum(sample.weights @ (variances + 0 * moments) - seen, 0)
        variance = variance_of_sum(centred, sample, self.clusters) + np.diag(_KEPT * seen + unseen)
        statistic = float(total @ pseudo_inverse(variance) @ total)
        return statistic, float(chdtrc(max(np.count_nonzero(np.diag(variance)), 1), statistic))


def pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a covariance matrix, whatever the units of its rows."""
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    return np.linalg.pinv(matrix / sizes / sizes[:, None], hermitian=True) / sizes / sizes[:, None]


def equal_groups(x: np.ndarray, weights: np.ndarray, count: int = GROUPS) -> np.ndarray:
    """Each row's group, from 0 up along x. Equal values stay together, and no group is empty."""
    edges = np.quantile(x, np.arange(1, count) / count, weights=weights, method="inverted_cdf")
    edges = np.unique(edges[edges < x[weights > 0].max()])
    return np.searchsorted(edges, x)


def group_means(groups: np.ndarray, weights: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    return [
        np.bincount(groups, weights * column) / np.bincount(groups, weights) for column in columns
    ]
