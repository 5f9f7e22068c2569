"""The primitives of `bayesel.ops`, on PyTensor variables."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesel._math import arrays
from bayesel._math.tensors import quadrature, survey
from bayesel._math.tensors.tools import as_float, frozen
from bayesel._math.types import LevelTerm, Value

exp, expm1, log, log1p, sqrt = pt.exp, pt.expm1, pt.log, pt.log1p, pt.sqrt
arctan, gammaln, constant = pt.arctan, pt.gammaln, frozen
log_integral, log_sum = quadrature.log_integral, quadrature.log_sum
log_survey, locally = survey.log_survey, arrays.locally

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def equal(a: Value, b: Value) -> TensorVariable:
    return pt.eq(as_float(a), as_float(b))


def where(condition: Value, yes: Value, no: Value) -> TensorVariable:
    return pt.switch(condition, as_float(yes), as_float(no))


def log_sigmoid(x: TensorVariable) -> TensorVariable:
    return -pt.softplus(-x)


def log_ndtr(x: TensorVariable) -> TensorVariable:
    """By erfc down to -30, and by the asymptotic series below, whose next term is under 1e-13.

    PyMC's version uses erfcx, whose derivative is a difference that cancels in the far tail.
    """
    far = x < -30
    near = where(far, -30.0, x)
    tail = 0.5 * pt.erfc(where(near < 0, -near, near) * math.sqrt(0.5))
    direct = where(near < 0, pt.log(where(near < 0, tail, 1.0)), pt.log1p(-tail))
    size = where(far, -x, 30.0)
    r = 1 / (size * size)
    series = r * (-1 + r * (2.5 + r * (-37 / 3 + r * 88.25)))
    return where(far, series - 0.5 * size * size - pt.log(size) - _LOG_ROOT_2PI, direct)


def log_factorial(k: TensorVariable) -> TensorVariable:
    return pt.gammaln(k + 1)


def stirling_error(x: TensorVariable) -> TensorVariable:
    small, large = (
        where(x < arrays.STIRLING_FROM, x, arrays.STIRLING_FROM),
        where(x < arrays.STIRLING_FROM, arrays.STIRLING_FROM, x),
    )
    direct = pt.gammaln(small) - (small - 0.5) * pt.log(small) + small - _LOG_ROOT_2PI
    r = 1 / (large * large)
    return where(x < arrays.STIRLING_FROM, direct, (1 / 12 - (1 / 360 - r / 1260) * r) / large)


def look_up(
    table: np.ndarray, position: TensorVariable | float, like: TensorVariable
) -> TensorVariable:
    place = frozen(as_float(position))
    return as_float(table)[pt.switch((place >= 0) & (place < len(table)), place, 0).astype("int64")]


def log_level_sum(cuts: Sequence[TensorVariable], term: LevelTerm) -> TensorVariable:
    """The levels lie along a new first axis, so the graph does not grow with their number."""
    ends = pt.stack(pt.broadcast_arrays(cuts[0] - 1, *cuts, cuts[-1] + 1))
    axes = as_float(term(as_float(0.0), ends[0], ends[1])).ndim
    ends = pt.expand_dims(ends, tuple(range(1, 2 + axes - ends.ndim)))
    levels = as_float(np.arange(len(cuts) + 1).reshape(-1, *[1] * axes))
    terms = term(levels, ends[:-1], ends[1:])
    peak = frozen(pt.max(terms, axis=0))
    return peak + pt.log(pt.exp(terms - peak).sum(axis=0))
