"""Positive amounts, with variance mu^2 / phi."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import LOG_ROOT_2PI, stirling_error
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Gamma(Family):
    name = "gamma"
    support = "positive"
    parameters = ("phi",)
    _pivot = "scale"

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        log_y = ops.log(y)
        normaliser = 0.5 * ops.log(row.phi) - LOG_ROOT_2PI - stirling_error(row.phi)
        return normaliser + row.phi * (log_y - row.log_mu + 1 - y / row.mu) - log_y

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu**2 / row.phi

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Gamma.dist(alpha=row.phi, beta=row.phi / row.mu)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return np.maximum(rng.gamma(row.phi, row.mu / row.phi), 1e-300)

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return -row.phi * ops.log1p(-t * row.mu / row.phi)
