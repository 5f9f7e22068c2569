"""Counts with variance mu + mu^2 / phi."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.families.poisson import draw_counts
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import log_factorial, stirling_error
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class NegativeBinomial(Family):
    name = "negative_binomial"
    support = "count"
    parameters = ("phi",)
    _limits = {("phi", "upper"): 'The counts are not overdispersed: use family="poisson".'}

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        # Stirling's form of Gamma(y + phi) / Gamma(phi) keeps its digits as phi grows.
        phi = row.phi
        rising = (y + phi - 0.5) * ops.log1p(y / phi) - y
        rising = rising + (stirling_error(y + phi) - stirling_error(phi))
        return rising - (y + phi) * ops.log1p(row.mu / phi) + y * row.log_mu - log_factorial(y)

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu * (1 + row.mu / row.phi)

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=row.mu, alpha=row.phi)

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return draw_counts(rng, rng.gamma(row.phi, row.mu / row.phi))

    def _ratio(self, k: Value, row: FamilyLaw) -> Value:
        return (k + row.phi) / (k + 1) * (row.mu / (row.mu + row.phi))

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return -row.phi * ops.log1p(-row.mu / row.phi * ops.expm1(t))
