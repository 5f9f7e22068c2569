"""Dependence on the outcome's rank: h = tau + alpha t(y), with two optional bends in t."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayesel import ops
from bayesel._distributions import special
from bayesel._distributions.dependence import Dependence
from bayesel._distributions.law import Law
from bayesel._errors import SpecificationError
from bayesel._math.types import Value

# One number for each level in order, or a map from outcomes to numbers.
type Scores = ArrayLike | Mapping[object, float]

# The most points that t(y) is interpolated between, for a family that has no levels.
_KNOTS = 32


def normal_scores(shares: np.ndarray) -> np.ndarray:
    """The normal score of each level's middle rank, with mean 0 and variance 1 under `shares`."""
    t = ndtri(np.cumsum(shares) - shares / 2)
    t = t - shares @ t
    return t / np.sqrt(shares @ t**2)


def _shares_of(t: np.ndarray) -> np.ndarray:
    """The shares under which these would be about the normal scores.

    Scores that the user gives must mean the same in a simulation, which has no outcomes to count.
    """
    values, places, counts = np.unique(t, return_inverse=True, return_counts=True)
    z = values if np.abs(values).max() < 4 else (values - values.mean()) / values.std()
    return (np.diff(ndtr(np.r_[-np.inf, (z[1:] + z[:-1]) / 2, np.inf])) / counts)[places]


def bend_polynomials(t: np.ndarray, shares: np.ndarray, most: int) -> np.ndarray:
    """Rows of coefficients of 1, t, t^2 and t^3: a quadratic and a cubic, orthonormal under
    `shares`, and orthogonal to every straight line in t. K different scores allow K - 2."""
    count = max(0, min(most, len(np.unique(t)) - 2))
    triangle = np.linalg.qr(np.sqrt(shares)[:, None] * t[:, None] ** np.arange(2 + count), "r")
    rows = (np.linalg.inv(triangle) * np.sign(np.diag(triangle))).T[2:]
    return np.pad(rows, ((0, 0), (0, 2 - count)))


def _given(scores: Scores, levels: Sequence[object] | None) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that the user gave scores for, as the formulas take them, and those scores."""
    named = dict(scores.items()) if isinstance(scores, Mapping | pd.Series) else None
    if named is not None and levels is not None:
        if isinstance(scores, Mapping) and set(named) != set(levels):
            raise SpecificationError(
                f"scores= must have a number for each of the levels {list(levels)}."
            )
        scores = [named[k] for k in levels] if set(named) == set(levels) else list(named.values())
        named = None
    try:
        t = np.array(scores if named is None else list(named.values()), dtype=float)
        knots = (
            np.arange(t.size, dtype=float) if named is None else np.array(list(named), dtype=float)
        )
    except (TypeError, ValueError):
        t = knots = np.array(np.nan)
    if t.ndim != 1 or not np.isfinite([*t, *knots]).all() or len(np.unique(t)) < 2:
        raise SpecificationError(
            "scores= must be finite numbers that are not all the same: a list with one for each "
            "level, or a dict from outcomes to scores."
        )
    if levels is not None and len(t) != len(levels):
        raise SpecificationError(
            f"scores= has {len(t)} numbers, and the outcome has {len(levels)} levels or bins. "
            "Give one for each, from the lowest up."
        )
    return np.sort(knots), t[np.argsort(knots)]


class Score(Dependence):
    """t is `scores` at the `knots`, straight between them, and level beyond them."""

    name = "score"
    _most_bends = 0

    knots: np.ndarray
    scores: np.ndarray
    polynomials: np.ndarray
    by_level: bool
    # Whether the scores are the user's.
    is_given = False

    @classmethod
    def of_outcomes(
        cls,
        y: np.ndarray,
        weights: np.ndarray,
        scores: Scores | None = None,
        levels: Sequence[object] | None = None,
    ) -> Self:
        """From the selected outcomes, which may be none if there are `scores`.

        With `levels`, the outcomes are the levels' numbers, from 0 up.
        """
        form = cls()
        if scores is not None:
            form.knots, form.scores = _given(scores, levels)
            t, shares = form.scores, _shares_of(form.scores)
            form.is_given = True
        else:
            form.knots, places = np.unique(y, return_inverse=True)
            if len(form.knots) < 2:
                raise SpecificationError(
                    f'dependence="{cls.name}" takes its scores from the selected outcomes, and '
                    "there are no two different ones here. Pass scores=, a number for each level."
                )
            shares = np.bincount(places, weights) / weights.sum()
            t = form.scores = normal_scores(shares)
        form.polynomials = bend_polynomials(t, shares, cls._most_bends).ravel()
        form._bends = tuple(str(k + 1) for k in range(len(form.polynomials) // 4))
        form.monotone = not form._bends and bool(abs(np.diff(t)).sum() <= abs(t[-1] - t[0]) + 1e-9)
        form.by_level = levels is not None
        form._lay_out(0 if levels is None else len(levels))
        return form

    def _lay_out(self, levels: int) -> None:
        """Set the tables. Their lengths alone enter a kernel's code."""
        if self.by_level:
            t = np.interp(np.arange(levels), self.knots, self.scores)
            bends = self.polynomials.reshape(-1, 4) @ t ** np.arange(4)[:, None]
            self._tables = (t, *bends)
            return
        aims = np.linspace(0, 1, _KNOTS)
        way = np.r_[0, np.cumsum(np.abs(np.diff(self.scores)))]
        kept = np.unique(np.abs(way / way[-1] - aims[:, None]).argmin(axis=1))
        kept = np.arange(len(way)) if len(way) <= _KNOTS else kept
        knots, scores = self.knots[kept], self.scores[kept]
        slopes = np.pad(np.diff(scores) / np.diff(knots), (0, _KNOTS - len(kept)))
        knots = np.pad(knots, (0, _KNOTS - len(kept)), "edge")
        self._tables = (knots, np.r_[scores[0], slopes], np.r_[self.polynomials, 0.0])

    def _fitted(
        self,
        y: np.ndarray,
        weights: np.ndarray,
        scores: Scores | None,
        levels: Sequence[object] | None,
    ) -> Dependence:
        return self.of_outcomes(y, weights, scores, levels)

    def _shapes(self, y: Value, like: Value) -> list[Value]:
        """t(y), and then the function that each bend multiplies."""
        if self.by_level:
            return [special.look_up(table, y, like) for table in self._tables]
        knots, slopes, powers = (
            [special.look_up(table, float(k), like) for k in range(len(table))]
            for table in self._tables
        )
        t = slopes[0]
        for k in range(1, _KNOTS):
            t = t + slopes[k] * (ops.minimum(ops.maximum(y, knots[k - 1]), knots[k]) - knots[k - 1])
        rows = (powers[4 * k : 4 * k + 4] for k in range(len(self._bends)))
        return [t, *(c[0] + t * (c[1] + t * (c[2] + t * c[3])) for c in rows)]

    def t(self, y: Value, row: Law) -> Value:
        return self._shapes(y, y)[0]

    def _index(self, y: Value, tau: Value, alpha: Value, bends: Sequence[Value], row: Law) -> Value:
        pairs = zip((alpha, *bends), self._shapes(y, tau), strict=True)
        return sum((weight * shape for weight, shape in pairs), tau)


class Flexible(Score):
    """With a quadratic and a cubic bend, which can say that both tails are seen less."""

    name = "flexible"
    _most_bends = 2
