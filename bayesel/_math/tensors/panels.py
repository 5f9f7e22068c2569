"""Rules for one panel of an integral or of a sum, on tensors.

A panel runs from `left` to `right`; a panel of integers leaves `right` out. Its rule has `NODES`
nodes, and two null rules: the two highest Legendre coefficients, which estimate its error.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import legendre

NODES = 20
# A panel of integers has a rule if its length is m 2^e with m < 2 * _MANTISSA. Cutting it at a
# multiple of 2^e gives two such panels. Doubles count exactly up to the largest.
_MANTISSA, _EXPONENTS = 32, 47


def _lobatto_points() -> np.ndarray:
    return np.r_[-1, np.sort(legendre.Legendre.basis(NODES - 1).deriv().roots().real), 1]


def _legendre_means(length: int) -> np.ndarray:
    """The mean of each Legendre polynomial over `length` even steps from -1 to 1."""
    if length < 5000:
        return legendre.legvander(np.linspace(-1, 1, length), NODES - 1).mean(axis=0)
    # Euler-Maclaurin; the first term left out is under 1e-14.
    k, step = np.arange(NODES), 2 / (length - 1)
    third = (k - 2) * (k - 1) * k * (k + 1) * (k + 2) * (k + 3) / 48
    ends = 1 + step * k * (k + 1) / 12 - step**3 * third / 360
    return (np.where(k % 2 == 0, ends, 0) + (length - 1) * (k == 0)) / length


@functools.cache
def _integer_tables() -> np.ndarray:
    """Nodes, weights and the two null rules, each of shape (lengths, NODES)."""
    every, points = np.arange(NODES), (_lobatto_points() + 1) / 2
    tables = np.zeros((4, _MANTISSA * (_EXPONENTS + 1), NODES))
    for index in range(1, tables.shape[1]):
        exponent = max(index // _MANTISSA - 1, 0)
        length = (index - _MANTISSA * exponent) << exponent
        if length <= NODES:
            tables[:2, index] = np.minimum(every, length - 1), every < length
            continue
        nodes = np.clip(np.round(points * (length - 1)), every, length - 1 - every[::-1])
        for j in range(1, NODES):
            nodes[j] = max(nodes[j], nodes[j - 1] + 1)
        to_legendre = np.linalg.inv(legendre.legvander(2 * nodes / (length - 1) - 1, NODES - 1))
        weights = _legendre_means(length) @ to_legendre
        tables[:, index] = nodes, *(length * x for x in (weights, *to_legendre[-2:]))
    return tables


def leading(values: Any, ndim: int) -> Any:
    """A constant vector along a new axis, before `ndim` others."""
    return pt.constant(np.reshape(values, (-1,) + (1,) * ndim))


class Intervals:
    """Gauss-Lobatto panels. Their ends are nodes, so that a steep edge cannot hide beside one."""

    integers = False
    # The rule is exact to twice the degree of the null rules, so the error of a smooth integrand
    # is near the square of the estimate. Refinement aims at the first bound; the second must hold.
    aim, bound = 1e-7, 1e-6

    def rule(self, left: Any, right: Any) -> list[Any]:
        """Nodes, weights and null rules, along a new first axis."""
        x = _lobatto_points()
        to_legendre = np.linalg.inv(legendre.legvander(x, NODES - 1))
        # The ends lie a hair inside, so that at a kink each panel gets its own side's derivative.
        unit_rule = np.clip((x + 1) / 2, 1e-10, 1 - 1e-10), *to_legendre[[0, -2, -1]]
        parts = [leading(part, left.ndim) * (right - left) for part in unit_rule]
        return [left + parts[0], *parts[1:]]

    def lacks_rule(self, left: Any, right: Any) -> Any:
        return np.False_

    def message(self, left: Any, right: Any, values: Any) -> Any:
        """An error that the null rules cannot see."""
        return 0.0

    def whole(self, first: Any, last: Any) -> tuple[Any, Any]:
        """The panel that covers these points."""
        return first, last

    def cut(self, left: Any, right: Any, kink: Any) -> Any:
        return pt.switch((left < kink) & (kink < right), kink, 0.5 * (left + right))


class Integers:
    """Panels with integer nodes, which sum polynomials of degree under NODES exactly."""

    integers = True
    aim, bound = 1e-9, 1e-7

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = pt.maximum(lower, -1e15), pt.minimum(upper, 1e15)

    def _parts(self, length: Any) -> tuple[Any, Any, Any]:
        """e, 2^e and m, for the longest rule that fits."""
        exponent = pt.floor(pt.log2(pt.maximum(length + 0.5, _MANTISSA + 0.5) / _MANTISSA))
        unit = pt.round(pt.exp2(exponent))
        return exponent, unit, pt.floor(length / unit)

    def rule(self, left: Any, right: Any) -> list[Any]:
        exponent, _, mantissa = self._parts(right - left)
        tables = _integer_tables()
        index = _MANTISSA * exponent + mantissa
        index = pt.switch((index > 0) & (index < tables.shape[1]), index, 0.0).astype("int64")
        parts = [pt.moveaxis(pt.constant(table)[index], -1, 0) for table in tables]
        return [pt.minimum(left + parts[0], self.upper), *parts[1:]]

    def lacks_rule(self, left: Any, right: Any) -> Any:
        exponent, unit, mantissa = self._parts(right - left)
        return (mantissa * unit < right - left) | (exponent >= _EXPONENTS)

    def message(self, left: Any, right: Any, values: Any) -> Any:
        """Near an end of the range, derivatives go as log k even where the terms are smooth."""
        long = right - left - NODES
        at_left = pt.switch(long > 4 * (left - self.lower), values[0], 0.0)
        return 1e-4 * (at_left + pt.switch(long > 4 * (self.upper + 1 - right), values[-1], 0.0))

    def whole(self, first: Any, last: Any) -> tuple[Any, Any]:
        _, unit, _ = self._parts(last + 1 - first)
        rounded = first + unit * pt.ceil((last + 1 - first) / unit)
        return first, pt.minimum(rounded, pt.maximum(self.upper, last) + 1)

    def cut(self, left: Any, right: Any, kink: Any) -> Any:
        """Halfway in log odds: a probability function changes fastest near its range's ends."""
        low, high = self.lower - NODES, self.upper + NODES
        odds = pt.sqrt((left - low) / (high - left) * ((right - low) / (high - right)))
        middle = low + (high - low) * (odds / (1 + odds))
        _, unit, mantissa = self._parts(right - left)
        share = pt.minimum(pt.maximum(pt.round((middle - left) / unit), 1.0), mantissa - 1)
        share = pt.switch(right - left <= 2 * NODES, pt.floor(mantissa / 2), share)
        return left + unit * pt.switch(self.lacks_rule(left, right), mantissa, share)
