"""For each covariate, the two versions of the fitted rows whose difference is its effect."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesel._data.predictors import Covariates
from bayesel._data.sample import Sample
from bayesel._data.wording import plain
from bayesel._results.prediction.quantities import Quantity

# A slope is a difference over this many standard deviations of the design's columns.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each row's effect is the prediction at `after` less that at `before`, over `width`."""

    label: str
    contrast: str
    before: Covariates
    after: Covariates
    width: float | np.ndarray = 1.0


def _as_matrix(covariates: Covariates) -> np.ndarray:
    return np.column_stack(list(covariates.arrays()))


def _from_matrix(like: Covariates, matrix: np.ndarray) -> Covariates:
    parts = iter(np.split(matrix, np.cumsum([a[0].size for a in like.arrays()]), axis=1))
    return like.map_rows(lambda array: next(parts).reshape(array.shape))


class Comparisons:
    def __init__(self, sample: Sample, quantity: Quantity) -> None:
        self.sample, self.quantity = sample, quantity
        self.base = sample.covariates.only(quantity.needs)
        self.complete = self.base.complete()

    def _with(self, column: str, values: ArrayLike) -> Covariates:
        return self.sample.rows_with(column, values, strict=False).only(self.quantity.needs)

    def _design_slopes(self, column: str, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Central differences, or one-sided ones at the end of a spline's or a root's range."""
        matrix, sides = _as_matrix(self.base), []
        for moved in (x + step, x - step):
            found = _as_matrix(self._with(column, moved))
            exists = np.isfinite(found).all(axis=1)
            sides.append((np.where(exists[:, None], found, matrix), np.where(exists, moved, x)))
        (above, right), (below, left) = sides
        with np.errstate(invalid="ignore"):
            return (above - below) / (right - left)[:, None]

    def _slope(self, column: str, x: np.ndarray) -> Comparison | None:
        """None where a term jumps, as I(x > 30) does, so that a slope would miss its effect."""
        rows, matrix = self.complete, _as_matrix(self.base)
        spread, sizes = x[rows].std() or 1.0, matrix[rows].std(axis=0)
        # A logarithm bends on the scale of x itself.
        scale = np.clip(np.abs(x), 1e-5 * spread, spread) if x[rows].min() > 0 else spread
        step = np.maximum(1e-6 * scale, 1e-10 * np.abs(x))
        slopes, wider = (self._design_slopes(column, x, k * step) for k in (1, 4))
        steady = np.abs(slopes - wider) <= 0.1 * np.abs(slopes) + 1e-3 * sizes / spread
        moves = (np.abs(_as_matrix(self._with(column, x[rows].min())) - matrix) > 1e-9 * sizes)[
            rows
        ]
        hidden = moves.any(axis=0) & (sizes > 0) & ~slopes[rows].any(axis=0)
        if hidden.any() or not steady[rows].all():
            return None
        speed = (np.abs(slopes) / np.where(sizes > 0, sizes, np.inf)).max(axis=1)
        half = _STEP / np.maximum(speed, 1e-3 / spread)
        before, after = (
            _from_matrix(self.base, matrix + side * half[:, None] * slopes) for side in (-1, 1)
        )
        return Comparison(column, "slope", before, after, 2 * half)

    def _numeric(self, column: str) -> Comparison:
        x = self.sample.frame[column].to_numpy(dtype=float)
        present = x[self.complete]
        if set(np.unique(present)) == {0, 1}:
            return Comparison(column, "1 - 0", self._with(column, 0.0), self._with(column, 1.0))
        if slope := self._slope(column, x):
            return slope
        change = 1.0 if (present == np.rint(present)).all() else float(f"{present.std():.2g}")
        return Comparison(column, f"+{change:g}", self.base, self._with(column, x + change))

    def __iter__(self) -> Iterator[Comparison]:
        """One at a time, because each holds copies of the design."""
        design = self.sample.design
        used = design.columns(self.quantity.needs)
        for column, levels in design.covariates.items():
            if column not in used:
                continue
            if levels is None:
                yield self._numeric(column)
                continue
            first = self._with(column, levels[0])
            for level in levels[1:]:
                contrast = f"{plain(level)} - {plain(levels[0])}"
                label = f"{column}[{plain(level)}]"
                yield Comparison(label, contrast, first, self._with(column, level))
