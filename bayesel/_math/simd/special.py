"""exp, log and the Mills ratio as branch-free polynomials on vectors."""

import math
from collections.abc import Sequence

from bayesel._math.simd import coefficients
from bayesel._math.simd.program import Vector

# log(2) in two parts; the first has 32 bits, so that its product with an exponent is exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = (math.log(2) - _LOG2_HIGH) + 2.3190468138462996e-17
_SQRT_HALF_BITS, _ONE_BITS, _TWO_52_BITS = 0x3FE6A09E667F3BCD, 0x3FF << 52, 0x433 << 52
_SMALLEST = 2.0**-1022


def polynomial(x: Vector, terms: Sequence[float]) -> Vector:
    """Horner's rule on the even and the odd terms apart, which halves the latency."""
    square = x * x

    def horner(part: Sequence[float]) -> Vector:
        total = x.program.spread(part[-1])
        for term in reversed(part[:-1]):
            total = total * square + term
        return total

    return horner(terms[0::2]) + x * horner(terms[1::2])


def _reduce(x: Vector) -> tuple[Vector, Vector]:
    """2^n and exp(r) - 1, where x = n log(2) + r. The power is 0 or inf out of range."""
    x = x.at_least(-1023 * math.log(2)).at_most(1024 * math.log(2))
    shifted = x * (1 / math.log(2)) + 1.5 * 2**52
    n = shifted - 1.5 * 2**52
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    return shifted.bits(("add", 1023), ("shl", 52)), r + r * r * polynomial(r, coefficients.EXP)


def exp(x: Vector) -> Vector:
    power, rest = _reduce(x)
    return power * (1 + rest)


def expm1(x: Vector) -> Vector:
    power, rest = _reduce(x)
    return (x > 700).pick(exp(x), power * rest + (power - 1))


def log_positive(x: Vector) -> Vector:
    """The logarithm of a finite, normal, positive number."""
    shift = ("add", _ONE_BITS - _SQRT_HALF_BITS)
    n = x.bits(shift, ("lshr", 52), ("or", _TWO_52_BITS)) - (2.0**52 + 1023)
    mantissa = x.bits(shift, ("and", 2**52 - 1), ("add", _SQRT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    return n * math.log(2) + s * (2 + s * s * polynomial(s * s, coefficients.LOG))


def log(x: Vector) -> Vector:
    unusual = (x < 0).pick(math.nan, (x < 1).pick(-math.inf, x))
    return ((x >= _SMALLEST) & (x < math.inf)).pick(log_positive(x), unusual)


def log1p(x: Vector) -> Vector:
    """The second term restores what the rounding of 1 + x lost."""
    total = 1 + x
    return log(total) + (abs(x) < 0.5).pick((x - (total - 1)) * (1 / total), 0)


def mills(x: Vector) -> Vector:
    """Phi(-x) / phi(x), for x >= 0."""
    inverse = 1 / (x + coefficients.MILLS_SHIFT)
    return inverse * polynomial(1 - 2 * coefficients.MILLS_SHIFT * inverse, coefficients.MILLS)


def arctan(x: Vector) -> Vector:
    """Three halvings of the angle leave a tangent under 0.2, for Taylor's series."""
    x = x.at_least(-1e150).at_most(1e150)
    for _ in range(3):
        x = x / (1 + (1 + x * x).sqrt())
    return 8 * x * polynomial(x * x, [(-1) ** k / (2 * k + 1) for k in range(12)])
