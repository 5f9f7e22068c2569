"""Mathematical functions for writing your own family, mechanism or dependence form.

A formula made of these and of ordinary arithmetic runs on NumPy arrays, builds a PyTensor graph,
and compiles to a vectorised kernel with exact derivatives. It must not branch on a value with
`if`; use `where`.
"""

from typing import Any

import numpy as np

from bayesel._math.backend import backend
from bayesel._math.types import Value

__all__ = [
    "arctan",
    "exp",
    "expm1",
    "gammaln",
    "log",
    "log1mexp",
    "log1p",
    "log_ndtr",
    "log_sigmoid",
    "logaddexp",
    "maximum",
    "minimum",
    "sqrt",
    "tanh",
    "where",
]


def exp(x: Value) -> Any:
    """e to the power x."""
    return backend(x).exp(x)


def expm1(x: Value) -> Any:
    """exp(x) − 1, accurate near 0."""
    return backend(x).expm1(x)


def log(x: Value) -> Any:
    """The natural logarithm."""
    return backend(x).log(x)


def log1p(x: Value) -> Any:
    """log(1 + x), accurate near 0."""
    return backend(x).log1p(x)


def sqrt(x: Value) -> Any:
    """The square root."""
    return backend(x).sqrt(x)


def arctan(x: Value) -> Any:
    """The inverse tangent."""
    return backend(x).arctan(x)


def gammaln(x: Value) -> Any:
    """log Γ(x), for x > 0."""
    return backend(x).gammaln(x)


def log_ndtr(x: Value) -> Any:
    """log Φ(x), the logarithm of the standard normal CDF."""
    return backend(x).log_ndtr(x)


def log_sigmoid(x: Value) -> Any:
    """−log(1 + exp(−x)), the logarithm of the logistic CDF."""
    return backend(x).log_sigmoid(x)


def where(condition: Any, yes: Value, no: Value) -> Any:
    """`yes` where the condition holds, and `no` elsewhere."""
    if isinstance(condition, bool | np.bool_):
        return yes if condition else no
    return backend(condition, yes, no).where(condition, yes, no)


def minimum(a: Value, b: Value) -> Any:
    """The smaller of the two."""
    return where(a > b, b, a)


def maximum(a: Value, b: Value) -> Any:
    """The larger of the two."""
    return where(a < b, b, a)


def tanh(x: Value) -> Any:
    """The hyperbolic tangent."""
    return 2 * exp(log_sigmoid(2 * x)) - 1


def logaddexp(a: Value, b: Value) -> Any:
    """log(exp(a) + exp(b))."""

    def careful(a: Value, b: Value) -> Any:
        larger, smaller = where(a < b, b, a), where(a < b, a, b)
        return larger - log_sigmoid(larger - smaller)

    quick = getattr(backend(a, b), "log_sum_exp", None)
    return careful(a, b) if quick is None else quick(a, b, careful)


def log1mexp(x: Value) -> Any:
    """log(1 − exp(x)), for x ≤ 0."""
    # Each branch gets an argument at which its gradient is finite.
    near = x > -0.7
    return where(near, log(-expm1(where(near, x, -1.0))), log1p(-exp(where(near, -1.0, x))))
