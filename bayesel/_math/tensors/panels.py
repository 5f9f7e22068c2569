"""Rules for one panel of an integral or of a sum, on tensors.

A panel runs from `left` to `right`; a panel of integers leaves `right` out. Its rule has `NODES`
nodes, and two null rules: the two highest Legendre coefficients, which estimate its error.
"""

import functools

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesel._math.rules import NODES, integer_rule, interval_rule

# A panel of integers has a rule if its length is m 2^e with m < 2 * _MANTISSA. Cutting it at a
# multiple of 2^e gives two such panels. Doubles count exactly up to the largest.
_MANTISSA, _EXPONENTS = 32, 47
# An endless range of integers is cut here, where doubles still count exactly.
_FARTHEST = 1e15
# The end nodes lie this far inside, so that at a kink each panel gets its own side's derivative.
_HAIR = 1e-10


@functools.cache
def _integer_tables() -> np.ndarray:
    """Nodes, weights and the two null rules, each of shape (lengths, NODES)."""
    tables = np.zeros((4, _MANTISSA * (_EXPONENTS + 1), NODES))
    for index in range(1, tables.shape[1]):
        exponent = max(index // _MANTISSA - 1, 0)
        tables[:, index] = integer_rule((index - _MANTISSA * exponent) << exponent)
    return tables


def longest_rule(length: int) -> int:
    """The most integers, up to `length`, that one panel has a rule for."""
    exponent = max(length.bit_length() - _MANTISSA.bit_length(), 0)
    return length >> exponent << exponent


def leading(values: ArrayLike, ndim: int) -> TensorVariable:
    """A constant vector along a new axis, before `ndim` others."""
    return pt.constant(np.reshape(values, (-1,) + (1,) * ndim))


class Intervals:
    """Gauss-Lobatto panels. Their ends are nodes, so that a steep edge cannot hide beside one."""

    integers = False
    # The rule is exact to twice the degree of the null rules, so the error of a smooth integrand
    # is near the square of the estimate. Refinement aims at the first bound; the second must hold.
    aim, bound = 1e-7, 1e-6

    def rule(self, left: TensorVariable, right: TensorVariable) -> list[TensorVariable]:
        """Nodes, weights and null rules, along a new first axis."""
        nodes, *weights = interval_rule()
        unit_rule = np.clip(nodes, _HAIR, 1 - _HAIR), *weights
        parts = [leading(part, left.ndim) * (right - left) for part in unit_rule]
        return [left + parts[0], *parts[1:]]

    def lacks_rule(self, left: TensorVariable, right: TensorVariable) -> np.bool_:
        return np.False_

    def unseen_error(
        self, left: TensorVariable, right: TensorVariable, values: TensorVariable
    ) -> float:
        """An error that the null rules cannot see."""
        return 0.0

    def whole(
        self, first: TensorVariable, last: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """The panel that covers these points."""
        return first, last

    def cut(
        self, left: TensorVariable, right: TensorVariable, kink: TensorVariable
    ) -> TensorVariable:
        return pt.switch((left < kink) & (kink < right), kink, 0.5 * (left + right))


class Integers:
    """Panels with integer nodes, which sum polynomials of degree under NODES exactly."""

    integers = True
    aim, bound = 1e-9, 1e-7

    def __init__(self, lower: TensorVariable, upper: TensorVariable) -> None:
        self.lower, self.upper = pt.maximum(lower, -_FARTHEST), pt.minimum(upper, _FARTHEST)

    def _parts(
        self, length: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """e, 2^e and m, for the longest rule that fits."""
        exponent = pt.floor(pt.log2(pt.maximum(length + 0.5, _MANTISSA + 0.5) / _MANTISSA))
        unit = pt.round(pt.exp2(exponent))
        return exponent, unit, pt.floor(length / unit)

    def rule(self, left: TensorVariable, right: TensorVariable) -> list[TensorVariable]:
        exponent, _, mantissa = self._parts(right - left)
        tables = _integer_tables()
        index = _MANTISSA * exponent + mantissa
        index = pt.switch((index > 0) & (index < tables.shape[1]), index, 0.0).astype("int64")
        parts = [pt.moveaxis(pt.constant(table)[index], -1, 0) for table in tables]
        return [pt.minimum(left + parts[0], self.upper), *parts[1:]]

    def lacks_rule(self, left: TensorVariable, right: TensorVariable) -> TensorVariable:
        exponent, unit, mantissa = self._parts(right - left)
        return (mantissa * unit < right - left) | (exponent >= _EXPONENTS)

    def unseen_error(
        self, left: TensorVariable, right: TensorVariable, values: TensorVariable
    ) -> TensorVariable:
        """Near an end of the range, derivatives go as log k even where the terms are smooth."""
        long = right - left - NODES
        at_left = pt.switch(long > 4 * (left - self.lower), values[0], 0.0)
        return 1e-4 * (at_left + pt.switch(long > 4 * (self.upper + 1 - right), values[-1], 0.0))

    def whole(
        self, first: TensorVariable, last: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        _, unit, _ = self._parts(last + 1 - first)
        rounded = first + unit * pt.ceil((last + 1 - first) / unit)
        return first, pt.minimum(rounded, pt.maximum(self.upper, last) + 1)

    def cut(
        self, left: TensorVariable, right: TensorVariable, kink: TensorVariable
    ) -> TensorVariable:
        """Halfway in log odds: a probability function changes fastest near its range's ends."""
        low, high = self.lower - NODES, self.upper + NODES
        odds = pt.sqrt((left - low) / (high - left) * ((right - low) / (high - right)))
        middle = low + (high - low) * (odds / (1 + odds))
        _, unit, mantissa = self._parts(right - left)
        share = pt.minimum(pt.maximum(pt.round((middle - left) / unit), 1.0), mantissa - 1)
        share = pt.switch(right - left <= 2 * NODES, pt.floor(mantissa / 2), share)
        return left + unit * pt.switch(self.lacks_rule(left, right), mantissa, share)
