"""Counts whose variance is their mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import log_factorial
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# NumPy draws no Poisson variate with a mean near 2^63. Only a prior's far tail asks for one.
_LARGEST_MEAN = 1e15


def draw_counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN))


class Poisson(Family):
    name = "poisson"
    support = "count"

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        return y * row.log_mu - row.mu - log_factorial(y)

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Poisson.dist(row.mu)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return draw_counts(rng, row.mu)

    def _ratio(self, k: Value, row: FamilyLaw) -> Value:
        return row.mu / (k + 1)

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return row.mu * ops.expm1(t)
