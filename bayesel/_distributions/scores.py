"""Dependence on the outcome's rank: h = tau + alpha t(y), with two optional bends in t."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayesel._distributions import special
from bayesel._distributions.dependence import Dependence
from bayesel._distributions.law import Law
from bayesel._distributions.polyline import Polyline, needed_points
from bayesel._errors import SpecificationError
from bayesel._math.types import Value

# One number for each level in order, or a map from outcomes to numbers.
type Scores = ArrayLike | Mapping[object, float]

# An integral takes a panel for each knot. So it keeps every knot only up to this many, or up to the
# second number if the scores are the user's.
_MOST_KNOTS, _MOST_GIVEN_KNOTS = 64, 512
# A sum goes one by one where knots are close, and takes about the second number of terms to cross
# a wide gap. It keeps every knot while that makes no more terms than the first.
_MOST_TERMS, _TERMS_IN_A_GAP = 20_000, 50
# With fewer knots, t misses no score by more than this many of the scores' standard deviations.
# The score of the median has that sampling error when 4,000 rows are selected.
_TOLERANCE = 0.02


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
    if len(np.unique(knots)) < len(knots):
        raise SpecificationError("scores= names an outcome twice. Give each outcome one score.")
    return np.sort(knots), t[np.argsort(knots)]


class Score(Dependence):
    """t is `scores` at the `knots`, straight between them, and level beyond them.

    Where the knots are too many for a sum or an integral, it passes through some of them, and
    within `_TOLERANCE` of the rest.
    """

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
            if levels is None:
                y, weights = y[weights > 0], weights[weights > 0]
            form.knots, places = np.unique(y, return_inverse=True)
            if len(form.knots) < 2:
                raise SpecificationError(
                    f'dependence="{cls.name}" takes its scores from the selected outcomes, and '
                    "there are no two different ones here. Pass scores=: a number for each level, "
                    "or a dict from outcomes to scores."
                )
            shares = np.bincount(places, weights) / weights.sum()
            t = form.scores = normal_scores(shares)
        form.polynomials = bend_polynomials(t, shares, cls._most_bends).ravel()
        form._bends = tuple(str(k + 1) for k in range(len(form.polynomials) // 4))
        form.monotone = not form._bends and bool(abs(np.diff(t)).sum() <= abs(t[-1] - t[0]) + 1e-9)
        form.by_level = levels is not None
        if levels is None:
            form._check_variation(y[weights > 0])
            form._lay_out_lines(_TOLERANCE * np.sqrt(shares @ (t - shares @ t) ** 2))
        else:
            form._lay_out_levels(len(levels))
        return form

    def _check_variation(self, y: np.ndarray) -> None:
        """The user's scores must tell enough of the selected outcomes apart."""
        if not self.is_given or len(np.unique(y)) < 2:
            return
        count = len(np.unique(np.interp(y, self.knots, self.scores)))
        if count < 2 + len(self._bends):
            raise SpecificationError(
                f"The selected outcomes, from {y.min():g} to {y.max():g}, take only {count} of the "
                f'values of scores=, and dependence="{self.name}" needs {2 + len(self._bends)} '
                f"here. The scores are for the outcomes from {self.knots[0]:g} to "
                f"{self.knots[-1]:g}; a list stands for 0, 1, 2 and so on. Give a dict from "
                "outcomes in the data's range to scores."
            )

    def _lay_out_levels(self, levels: int) -> None:
        t = np.interp(np.arange(levels), self.knots, self.scores)
        bends = self.polynomials.reshape(-1, 4) @ t ** np.arange(4)[:, None]
        self._tables = (t, *bends)

    def _lay_out_lines(self, tolerance: float) -> None:
        """One t for a sum and one for an integral, since the family is not known here."""
        knots, scores = self.knots, self.scores
        few = len(knots) <= (_MOST_GIVEN_KNOTS if self.is_given else _MOST_KNOTS)
        kept = np.arange(len(knots)) if few else needed_points(knots, scores, tolerance)
        terms = np.minimum(np.diff(knots), _TERMS_IN_A_GAP).sum()
        exact = terms <= _MOST_TERMS and (knots == np.round(knots)).all()
        self._continuous = Polyline(knots[kept], scores[kept])
        self._discrete = Polyline(knots, scores) if exact else Polyline(knots[kept], scores[kept])
        self._tables = (*self._continuous.tables, *self._discrete.tables)
        # Kernels are told apart by their tables' lengths, and one for a monotone t stops its sums
        # sooner. So this table is there whenever t is not monotone, even with no bend.
        if not self.monotone:
            self._tables += (np.r_[self.polynomials, 0.0],)

    def _fitted(
        self,
        y: np.ndarray,
        weights: np.ndarray,
        scores: Scores | None,
        levels: Sequence[object] | None,
    ) -> Dependence:
        return self.of_outcomes(y, weights, scores, levels)

    def _shapes(self, y: Value, like: Value, row: Law) -> list[Value]:
        """t(y), and then the function that each bend multiplies."""
        if self.by_level:
            return [special.look_up(table, y, like) for table in self._tables]
        t = (self._discrete if row.discrete else self._continuous)(y, like)
        rows = (
            [special.look_up(self._tables[-1], 4.0 * bend + power, like) for power in range(4)]
            for bend in range(len(self._bends))
        )
        return [t, *(c[0] + t * (c[1] + t * (c[2] + t * c[3])) for c in rows)]

    def t(self, y: Value, row: Law) -> Value:
        return self._shapes(y, y, row)[0]

    def _index(self, y: Value, tau: Value, alpha: Value, bends: Sequence[Value], row: Law) -> Value:
        pairs = zip((alpha, *bends), self._shapes(y, tau, row), strict=True)
        return sum((weight * shape for weight, shape in pairs), tau)


class Flexible(Score):
    """With a quadratic and a cubic bend, which can say that both tails are seen less."""

    name = "flexible"
    _most_bends = 2
