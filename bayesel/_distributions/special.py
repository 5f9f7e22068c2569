"""Special functions that the ingredients share, on any backend."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesel import ops
from bayesel._math.backend import backend
from bayesel._math.types import Curve, LevelTerm, Value

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# The largest argument of exp whose result can still be squared, as second derivatives do.
_LARGEST_EXPONENT = 300.0
# Below this x, two terms of the series of log(1 - exp(-exp(x))) leave out less than 1e-18.
_GUMBEL_SERIES_BELOW = -20


def constant(x: Value) -> Any:
    return backend(x).constant(x)


def log_factorial(k: Value) -> Any:
    return backend(k).log_factorial(k)


def stirling_error(x: Value) -> Any:
    return backend(x).stirling_error(x)


def log_integral(
    start: Value,
    scale: Value,
    lower: Value,
    upper: Value,
    density: Curve,
    weight: Curve,
    monotone: bool,
    coordinate: Curve | None = None,
) -> Any:
    return backend(start).log_integral(
        start, scale, lower, upper, density, weight, monotone, coordinate
    )


def look_up(table: np.ndarray, position: Value, like: Value) -> Value:
    return backend(position, like).look_up(table, position, like)


def locally(function: Callable[..., Value], *arguments: Value) -> Value:
    return backend(*arguments).locally(function, *arguments)


def log_level_sum(cuts: Sequence[Value], term: LevelTerm) -> Value:
    return backend(*cuts).log_level_sum(cuts, term)


def no_weight(v: Value) -> float:
    return 0.0


def log_normal_density(z: Value) -> Any:
    return -0.5 * z * z - LOG_ROOT_2PI


def log_gumbel_sf(x: Value) -> Any:
    """-exp(x), continued linearly beyond 300 so that it never overflows or levels off."""
    return -ops.exp(ops.minimum(x, _LARGEST_EXPONENT)) * ops.maximum(
        x - (_LARGEST_EXPONENT - 1), 1.0
    )


def log_gumbel_cdf(x: Value) -> Any:
    """log(1 - exp(-exp(x)))."""
    rate = ops.exp(ops.minimum(x, _LARGEST_EXPONENT))
    far = x < _GUMBEL_SERIES_BELOW
    probability = -ops.expm1(-ops.where(far, 1.0, rate))
    return ops.where(far, x - 0.5 * rate, ops.log(probability))


def normal_quantile(log_p: Value) -> Any:
    """The z with log Phi(z) = log_p."""
    # A log probability of +inf, which marks a failed sum, must come out as NaN.
    upper = (log_p > -math.log(2)) & (log_p < math.inf)
    log_tail = ops.where(upper, ops.log1mexp(ops.minimum(log_p, -1e-300)), log_p)
    target = constant(log_tail)
    # From the tail's asymptote, Newton's method reaches rounding error in five steps. The last
    # two carry the derivatives, which makes the first and the second exact.
    z = -ops.sqrt(ops.maximum(-2 * target - ops.log(1 - 4 * math.pi * target) + 0.6, 0.0))
    for aim in (target, target, target, log_tail, log_tail):
        log_cdf = ops.log_ndtr(z)
        z = z + (aim - log_cdf) * ops.exp(log_cdf - log_normal_density(z))
    return ops.where(upper, -z, z)


def log_t_density(z: Value, nu: Value) -> Any:
    # Stirling's form of Gamma((nu + 1) / 2) / Gamma(nu / 2) keeps its digits at large nu.
    ratio = stirling_error((nu + 1) / 2) - stirling_error(nu / 2) + nu / 2 * ops.log1p(1 / nu) - 0.5
    return (ratio - LOG_ROOT_2PI) - (nu + 1) / 2 * ops.log1p(z * z / nu)


def log_t_cdf(x: Value, nu: Value) -> Any:
    """The smaller tail is integrated from |x| outward, in steps that grow exponentially."""
    size = ops.where(x < 0, -x, x)
    fixed, fixed_nu = constant(size), constant(nu)
    # About the distance over which the density falls by a factor e.
    unit = 2 * (fixed_nu + fixed * fixed) / ((fixed_nu + 1) * (fixed + 0.5))

    def density(v: Value) -> Any:
        return log_t_density(size + unit * ops.expm1(v), nu) + ops.log(unit) + v

    start = 0 * (fixed + fixed_nu)
    log_tail = log_integral(start, 0.45, 0.0, _LARGEST_EXPONENT, density, no_weight, True)
    return ops.where(x < 0, log_tail, ops.log1p(-ops.exp(log_tail)))


def log_poisson_lognormal(
    y: Value, log_mu: Value, sigma: Value, log_weight: Curve = no_weight
) -> Any:
    """log E[Poisson(y; exp(log_mu + sigma Z)) exp(log_weight(Z))] over a standard normal Z.

    The weight must be log-concave, as the Poisson probability is in z.
    """
    eta, spread = constant(log_mu), constant(sigma)
    # Newton's method falls steadily to the mode of Z given y, from a start above it.
    z = ops.minimum(ops.maximum((ops.log(y + 0.5) - eta) / spread, 0.0), spread * y)
    for _ in range(3):
        rate = ops.exp(eta + spread * z)
        curvature = 1 + spread * spread * rate
        z = z + (spread * (y - rate) - z) / curvature
    ways = log_factorial(y)

    def weight(v: Value) -> Any:
        log_rate = log_mu + sigma * v
        # The cap keeps the rate finite at far nodes, whose probability is zero either way.
        return y * log_rate - ops.exp(ops.minimum(log_rate, 600.0)) - ways + log_weight(v)

    scale = 1.2 / ops.sqrt(curvature)
    return log_integral(z, scale, -np.inf, np.inf, log_normal_density, weight, True)


def weighted_sd(x: np.ndarray, weights: np.ndarray) -> float:
    """The standard deviation, or 1 where there is no spread to set a scale by."""
    centred = x - np.average(x, weights=weights)
    sd = math.sqrt(np.average(centred * centred, weights=weights))
    return sd if sd > 1e-14 * np.abs(x).max() else 1.0
