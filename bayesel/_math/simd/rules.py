"""Closed quadrature rules for one panel, each with two null rules that estimate its error."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES = 20
# A panel of level j holds NODES * 2^j integers. Doubles count exactly up to the last level.
LEVELS = 46


class Rule(NamedTuple):
    """Nodes, weights, and the maps from values to the two highest Legendre coefficients."""

    nodes: list[float]
    weights: list[float]
    odd: list[float]
    even: list[float]


def _lobatto_points() -> np.ndarray:
    return np.r_[-1, np.sort(legendre.Legendre.basis(NODES - 1).deriv().roots().real), 1]


@functools.cache
def interval_rule() -> Rule:
    """Gauss-Lobatto on [0, 1]. Its ends are nodes, so that a steep edge cannot hide beside one."""
    x = _lobatto_points()
    to_legendre = np.linalg.inv(legendre.legvander(x, NODES - 1))
    return Rule(*(np.round(part, 17).tolist() for part in ((x + 1) / 2, *to_legendre[[0, -1, -2]])))


@functools.cache
def integer_rules() -> Rule:
    """For each level in turn, integer nodes whose weights sum polynomials of degree < NODES."""
    every = np.arange(NODES)
    parts = [(every, np.ones(NODES), np.zeros(NODES), np.zeros(NODES))]
    for level in range(1, LEVELS):
        last = NODES * 2**level - 1
        nodes = np.round((_lobatto_points() + 1) / 2 * last)
        nodes = np.clip(nodes, every, last - every[::-1])
        to_legendre = np.linalg.inv(legendre.legvander(2 * nodes / last - 1, NODES - 1))
        weights = _legendre_sums(last) @ to_legendre
        parts.append((nodes, weights, last * to_legendre[-1], last * to_legendre[-2]))
    return Rule(*(np.concatenate(part).astype(float).tolist() for part in zip(*parts, strict=True)))


def _legendre_sums(last: int) -> np.ndarray:
    """The sum of each Legendre polynomial over last + 1 even steps from -1 to 1."""
    if last < 10_000:
        return legendre.legvander(np.linspace(-1, 1, last + 1), NODES - 1).sum(axis=0)
    # Euler-Maclaurin; the first term left out is under 1e-14 of the sum.
    k, step = np.arange(NODES), 2 / last
    first = k * (k + 1) / 2
    third = (k - 2) * (k - 1) * k * (k + 1) * (k + 2) * (k + 3) / 48
    ends = 1 + step * first / 6 - step**3 * third / 360
    return np.where(k % 2 == 0, ends, 0) + last * (k == 0)
