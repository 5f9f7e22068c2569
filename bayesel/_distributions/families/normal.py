"""A normal response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import log_normal_density, weighted_sd
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Normal(Family):
    name = "normal"
    support = "real"
    links = ("identity",)
    parameters = ("sigma",)
    _pivot = "location"
    _gaussian = True
    _limits = {("sigma", "lower"): "The covariates give the outcome exactly."}

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        return log_normal_density((y - row.mu) / row.sigma) - ops.log(row.sigma)

    def variance(self, row: FamilyLaw) -> Value:
        return row.sigma**2

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Normal.dist(row.mu, row.sigma)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return rng.normal(row.mu, row.sigma)

    def typical(self, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return {"sigma": weighted_sd(y, weights)}

    def _spread(self, row: FamilyLaw) -> Value:
        return row.sigma
