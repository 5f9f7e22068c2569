"""exp, log and the Mills ratio as branch-free polynomials on vectors."""

import functools
import math
from collections.abc import Callable, Sequence

from bayesel._math.simd import coefficients
from bayesel._math.simd.program import ROUNDER, Vector

# log(2) in two parts; the first has 32 bits, so that its product with an exponent is exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = (math.log(2) - _LOG2_HIGH) + 2.3190468138462996e-17
_SQRT_HALF_BITS, _ONE_BITS, _TWO_52_BITS = 0x3FE6A09E667F3BCD, 0x3FF << 52, 0x433 << 52
# A double's bits of fraction, the bias of its exponent, and its smallest normal value.
_FRACTION, _BIAS, _SMALLEST = 52, 1023, 2.0**-1022
# Near overflow, expm1 is exp; its own formula could give inf - inf there.
_NEAR_OVERFLOW = 700
# Beyond this, the rounding of 1 + x costs log1p no digit.
_NEAR_ZERO = 0.5
# The arctangent is constant to rounding long before this, and the square is still finite.
_LARGEST_TANGENT = 1e150
# For a tangent under 0.2, the first term left out of Taylor's series is under 1e-18 of the sum.
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(12)]


def _noted(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """For a function that `interpreter` has under the same name."""

    @functools.wraps(function)
    def traced(x: Vector) -> Vector:
        result = function(x)
        x.program.note(result, function.__name__, x)
        return result

    return traced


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
    x = x.at_least(-_BIAS * math.log(2)).at_most((_BIAS + 1) * math.log(2))
    shifted = x * (1 / math.log(2)) + ROUNDER
    n = shifted - ROUNDER
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    power = shifted.bits(("add", _BIAS), ("shl", _FRACTION))
    return power, r + r * r * polynomial(r, coefficients.EXP)


@_noted
def exp(x: Vector) -> Vector:
    power, rest = _reduce(x)
    return power * (1 + rest)


@_noted
def expm1(x: Vector) -> Vector:
    power, rest = _reduce(x)
    return (x > _NEAR_OVERFLOW).pick(exp(x), power * rest + (power - 1))


@_noted
def log_positive(x: Vector) -> Vector:
    """The logarithm of a finite, normal, positive number."""
    shift = ("add", _ONE_BITS - _SQRT_HALF_BITS)
    n = x.bits(shift, ("lshr", _FRACTION), ("or", _TWO_52_BITS)) - (2.0**_FRACTION + _BIAS)
    mantissa = x.bits(shift, ("and", 2**_FRACTION - 1), ("add", _SQRT_HALF_BITS))
    s = (mantissa - 1) / (mantissa + 1)
    return n * math.log(2) + s * (2 + s * s * polynomial(s * s, coefficients.LOG))


@_noted
def log(x: Vector) -> Vector:
    unusual = (x < 0).pick(math.nan, (x < 1).pick(-math.inf, x))
    return ((x >= _SMALLEST) & (x < math.inf)).pick(log_positive(x), unusual)


@_noted
def log1p(x: Vector) -> Vector:
    """The second term restores what the rounding of 1 + x lost."""
    total = 1 + x
    return log(total) + (abs(x) < _NEAR_ZERO).pick((x - (total - 1)) * (1 / total), 0)


@_noted
def mills(x: Vector) -> Vector:
    """Phi(-x) / phi(x), for x >= 0."""
    inverse = 1 / (x + coefficients.MILLS_SHIFT)
    return inverse * polynomial(1 - 2 * coefficients.MILLS_SHIFT * inverse, coefficients.MILLS)


@_noted
def arctan(x: Vector) -> Vector:
    """Three halvings of the angle leave a tangent under 0.2, for Taylor's series."""
    x = x.at_least(-_LARGEST_TANGENT).at_most(_LARGEST_TANGENT)
    for _ in range(3):
        x = x / (1 + (1 + x * x).sqrt())
    return 8 * x * polynomial(x * x, _ARCTAN)
