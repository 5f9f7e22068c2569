"""Poisson counts whose log mean has a normal error with standard deviation sigma."""

from typing import Any

import numpy as np

from bayesel import ops
from bayesel._distributions.families.poisson import draw_counts
from bayesel._distributions.family import Family
from bayesel._distributions.special import (
    constant,
    log_factorial,
    log_integral,
    log_normal_density,
    no_weight,
)
from bayesel._math.types import Curve


class PoissonLognormal(Family):
    name = "poisson_lognormal"
    support = "count"
    parameters = ("sigma",)
    _mechanism = "latent_normal"
    _log_sds = {"sigma": 0.8}
    _limits = {("sigma", "lower"): 'The counts are not overdispersed: use family="poisson".'}

    def log_mixture(self, y: Any, row: Any, log_weight: Curve) -> Any:
        """log E[f(y | Z) exp(log_weight(Z))] over the standard normal error Z.

        The weight must be log-concave, as f(y | z) is.
        """
        eta, sigma = constant(row.log_mu), constant(row.sigma)
        # Newton's method falls steadily to the mode of Z given y, from a start above it.
        z = ops.minimum(ops.maximum((ops.log(y + 0.5) - eta) / sigma, 0.0), sigma * y)
        for _ in range(3):
            rate = ops.exp(eta + sigma * z)
            curvature = 1 + sigma * sigma * rate
            z = z + (sigma * (y - rate) - z) / curvature
        ways = log_factorial(y)

        def weight(v: Any) -> Any:
            log_rate = row.log_mu + row.sigma * v
            return y * log_rate - ops.exp(ops.minimum(log_rate, 600.0)) - ways + log_weight(v)

        scale = 1.2 / ops.sqrt(curvature)
        return log_integral(z, scale, -np.inf, np.inf, log_normal_density, weight, True)

    def log_density(self, y: Any, row: Any) -> Any:
        return self.log_mixture(y, row, no_weight)

    def mean(self, row: Any) -> Any:
        return ops.exp(row.log_mu + row.sigma**2 / 2)

    def variance(self, row: Any) -> Any:
        return row.mean * (1 + row.mean * ops.expm1(row.sigma**2))

    def distribution(self, row: Any) -> Any:
        from bayesel._distributions.pymc_poisson_lognormal import PoissonLognormal as Distribution

        return Distribution.dist(row.log_mu, row.sigma)

    def random(self, rng: np.random.Generator, row: Any) -> np.ndarray:
        return draw_counts(rng, np.exp(rng.normal(row.log_mu, row.sigma)))

    def typical(self, y: np.ndarray, weights: np.ndarray) -> dict[str, float]:
        return {"sigma": 0.5}
