"""Positive amounts, with variance mu^3 / phi."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import LOG_ROOT_2PI
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class InverseGaussian(Family):
    name = "inverse_gaussian"
    support = "positive"
    parameters = ("phi",)

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        normaliser = 0.5 * ops.log(row.phi) - LOG_ROOT_2PI
        return normaliser - 1.5 * ops.log(y) - row.phi * ((y / row.mu - 1) ** 2 * (0.5 / y))

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu**3 / row.phi

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Wald.dist(mu=row.mu, lam=row.phi)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return np.maximum(rng.wald(row.mu, row.phi), 1e-300)

    def typical(self, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return {"phi": float(np.average(y, weights=weights))}

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return 2 * t * row.mu / (1 + ops.sqrt(1 - 2 * t * row.mu**2 / row.phi))
