"""The quadrature rules that the kernels and the graphs share.

A rule serves one panel, of an interval or of a run of integers. Beside its weights it has two null
rules, which give the two highest Legendre coefficients of the integrand and so estimate its error.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 20
# From this many integers on, the first term that Euler-Maclaurin leaves out is under 1e-14.
_LONG = 5000


class Rule(NamedTuple):
    """Nodes, weights, and the maps from values to the two highest Legendre coefficients."""

    nodes: np.ndarray
    weights: np.ndarray
    odd: np.ndarray
    even: np.ndarray


@functools.cache
def _lobatto_points() -> np.ndarray:
    return np.r_[-1, np.sort(legendre.Legendre.basis(NODES - 1).deriv().roots().real), 1]


def _to_legendre(points: np.ndarray) -> np.ndarray:
    """The matrix from values at these points of [-1, 1] to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(points, NODES - 1))


def _legendre_sums(last: int) -> np.ndarray:
    """The sum of each Legendre polynomial over last + 1 even steps from -1 to 1."""
    if last < _LONG:
        return legendre.legvander(np.linspace(-1, 1, last + 1), NODES - 1).sum(axis=0)
    # Euler-Maclaurin, with the polynomials' first and third derivatives at 1.
    k, step = np.arange(NODES), 2 / last
    first = k * (k + 1) / 2
    third = (k - 2) * (k - 1) * k * (k + 1) * (k + 2) * (k + 3) / 48
    ends = 1 + step * first / 6 - step**3 * third / 360
    return np.where(k % 2 == 0, ends, 0) + last * (k == 0)


@functools.cache
def interval_rule() -> Rule:
    """Gauss-Lobatto on [0, 1]. Its ends are nodes, so that a steep edge cannot hide beside one."""
    points = _lobatto_points()
    return Rule((points + 1) / 2, *_to_legendre(points)[[0, -1, -2]])


def integer_rule(length: int) -> Rule:
    """Integer nodes whose weights sum polynomials of degree < NODES over 0, ..., length - 1."""
    every, last = np.arange(float(NODES)), length - 1
    if length <= NODES:
        return Rule(np.minimum(every, last), 1.0 * (every < length), 0 * every, 0 * every)
    # The integers nearest to Lobatto's points, moved apart where two would coincide.
    nodes = np.clip(np.round(interval_rule().nodes * last), every, last - every[::-1])
    nodes = np.maximum.accumulate(nodes - every) + every
    to_legendre = _to_legendre(2 * nodes / last - 1)
    return Rule(nodes, _legendre_sums(last) @ to_legendre, *(last * to_legendre[[-1, -2]]))
