"""Waiting times, with variance mu^2."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Exponential(Family):
    name = "exponential"
    support = "nonnegative"
    _pivot = "scale"

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        return -row.log_mu - y / row.mu

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu**2

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Exponential.dist(scale=row.mu)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return rng.exponential(row.mu)

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return -ops.log1p(-t * row.mu)
