"""The mean and the variance of PyMC's distributions, where they have a closed form."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as pymc_mean
from pymc.exceptions import UndefinedMomentException

from bayesel import ops
from bayesel._distributions.pymc_poisson_lognormal import PoissonLognormal
from bayesel._distributions.special import log_normal_density
from bayesel._likelihood.pymc.components import Component, look_up


def _if(condition: Any, value: Any) -> Any:
    return pt.switch(condition, value, np.nan)


def _categorical(p: Any) -> tuple[Any, Any]:
    k = pt.cumsum(pt.ones_like(p), axis=-1) - 1
    mean = (p * k).sum(axis=-1)
    return mean, (p * (k - mean[..., None]) ** 2).sum(axis=-1)


def _truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    # An infinite bound is moved to where the density is zero to rounding.
    a, b = (
        pt.switch(pt.isinf(x), far, (pt.switch(pt.isinf(x), 0.0, x) - mu) / sigma)
        for x, far in ((lower, -1e4), (upper, 1e4))
    )
    # The mass is taken in the lower tail, where the logarithms keep their digits.
    high, low = (ops.log_ndtr(pt.switch(a + b > 0, -x, y)) for x, y in ((a, b), (b, a)))
    log_mass = high + ops.log1mexp(low - high)
    at_a, at_b = (pt.exp(log_normal_density(x) - log_mass) for x in (a, b))
    return mu + sigma * (at_a - at_b), sigma**2 * (1 + a * at_a - b * at_b - (at_a - at_b) ** 2)


def _poisson_lognormal(log_mu: Any, sigma: Any) -> tuple[Any, Any]:
    mean = pt.exp(log_mu + sigma**2 / 2)
    return mean, mean * (1 + mean * pt.expm1(sigma**2))


_BOTH: dict[Any, Any] = {
    pm.Categorical: _categorical,
    pm.TruncatedNormal: _truncated_normal,
    PoissonLognormal: _poisson_lognormal,
}

# The parameters are in the order of each Op, and NaN says that there is no variance.
_VARIANCES: dict[Any, Any] = {
    pm.Normal: lambda mu, sigma: sigma**2,
    pm.StudentT: lambda nu, mu, sigma: _if(nu > 2, sigma**2 * nu / (nu - 2)),
    pm.Laplace: lambda mu, b: 2 * b**2,
    pm.AsymmetricLaplace: lambda b, kappa, mu: (kappa**2 + kappa**-2) / b**2,
    pm.Logistic: lambda mu, s: (math.pi * s) ** 2 / 3,
    pm.Gumbel: lambda mu, beta: (math.pi * beta) ** 2 / 6,
    pm.Moyal: lambda mu, sigma: (math.pi * sigma) ** 2 / 2,
    pm.ExGaussian: lambda mu, sigma, nu: sigma**2 + nu**2,
    pm.SkewNormal: lambda mu, sigma, a: sigma**2 * (1 - 2 / math.pi * a**2 / (1 + a**2)),
    pm.Uniform: lambda lower, upper: (upper - lower) ** 2 / 12,
    pm.Triangular: lambda a, c, b: ((b - a) ** 2 - (c - a) * (b - c)) / 18,
    pm.Beta: lambda a, b: a * b / ((a + b) ** 2 * (a + b + 1)),
    pm.Exponential: lambda scale: scale**2,
    pm.Gamma: lambda shape, scale: shape * scale**2,
    pm.InverseGamma: lambda a, b: _if(a > 2, b**2 / ((a - 1) ** 2 * (a - 2))),
    pm.Wald: lambda mu, lam, shift: mu**3 / lam,
    pm.LogNormal: lambda mu, sigma: pt.expm1(sigma**2) * pt.exp(2 * mu + sigma**2),
    pm.HalfNormal: lambda zero, sigma: sigma**2 * (1 - 2 / math.pi),
    pm.Weibull: lambda k, scale: (
        scale**2 * (pt.exp(pt.gammaln(1 + 2 / k)) - pt.exp(2 * pt.gammaln(1 + 1 / k)))
    ),
    pm.Pareto: lambda a, m: _if(a > 2, m**2 * a / ((a - 1) ** 2 * (a - 2))),
    pm.Bernoulli: lambda p: p * (1 - p),
    pm.Binomial: lambda n, p: n * p * (1 - p),
    pm.BetaBinomial: lambda n, a, b: n * a * b * (a + b + n) / ((a + b) ** 2 * (a + b + 1)),
    pm.Poisson: lambda mu: mu,
    pm.NegativeBinomial: lambda n, p: n * (1 - p) / p**2,
    pm.Geometric: lambda p: (1 - p) / p**2,
    pm.DiscreteUniform: lambda lower, upper: ((upper - lower + 1) ** 2 - 1) / 12,
}

# Where PyMC's own formula is missing or leaves a parameter out.
_MEANS: dict[Any, Any] = {pm.Wald: lambda mu, lam, shift: mu + shift}


def own_moments(piece: Component) -> tuple[Any, Any]:
    """The mean and the variance of the piece's `dist`, whatever its range; None if unknown."""
    if piece.dist is None:
        return piece.lower, 0.0
    both = look_up(_BOTH, piece.dist)
    if both is not None:
        return both
    mean = look_up(_MEANS, piece.dist)
    if mean is None and piece.familiar:
        try:
            mean = pymc_mean(piece.dist).astype("float64")
        except (NotImplementedError, UndefinedMomentException):
            mean = None
    return mean, look_up(_VARIANCES, piece.dist)


def moments(parts: list[Component]) -> tuple[Any, Any]:
    """The mean and the sd of the sum of the components; None if unknown."""
    own = [own_moments(piece) for piece in parts]
    if not all(p.whole for p in parts) or any(mean is None for mean, _ in own):
        return None, None
    weights = [pt.exp(piece.log_weight) for piece in parts]
    mean = sum(w * m for w, (m, _) in zip(weights, own, strict=True))
    if any(variance is None for _, variance in own):
        return mean, None
    variance = sum(w * (v + (m - mean) ** 2) for w, (m, v) in zip(weights, own, strict=True))
    if any(p.discrete for p in parts):
        # Where zero is left out, its mass is the excess of the weights over one.
        variance = variance - (sum(weights) - 1) * mean**2
    return mean, pt.sqrt(variance)
