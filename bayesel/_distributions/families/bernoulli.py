"""A binary response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Bernoulli(Family):
    name = "bernoulli"
    support = "binary"
    links = ("logit", "probit", "cloglog")

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        return ops.where(y > 0.5, row.log_p, row.log_q)

    def variance(self, row: FamilyLaw) -> Value:
        return ops.exp(row.log_p) * ops.exp(row.log_q)

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Bernoulli.dist(p=row.mu)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return rng.random(row.eta.shape) < row.mu

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return ops.logaddexp(row.log_q, row.log_p + t)
