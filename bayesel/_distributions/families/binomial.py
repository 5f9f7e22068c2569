"""Successes in a known number of trials."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.special import log_factorial
from bayesel._math.types import Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class Binomial(Family):
    name = "binomial"
    support = "bounded_count"
    links = ("logit", "probit", "cloglog")

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        failures = row.trials - y
        ways = log_factorial(row.trials) - log_factorial(y) - log_factorial(failures)
        return ways + y * row.log_p + failures * row.log_q

    def variance(self, row: FamilyLaw) -> Value:
        return row.mu * ops.exp(row.log_q)

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm

        return pm.Binomial.dist(n=row.trials, p=ops.exp(row.log_p))

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        return rng.binomial(np.asarray(row.trials).astype(np.int64), np.exp(row.log_p))

    def _ratio(self, k: Value, row: FamilyLaw) -> Value:
        return (row.trials - k) / (k + 1) * ops.exp(row.log_p - row.log_q)

    def _log_mgf(self, t: Value, row: FamilyLaw) -> Value:
        return row.trials * ops.logaddexp(row.log_q, row.log_p + t)
