"""The delta method at a mode.

A row depends on the parameters only through its two indices, alpha and the family's own. So a few
differences in those give the gradient in all the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayesel._data.design import Covariates
from bayesel._errors import warn
from bayesel._estimation.mode.diagnostics import describe_alpha
from bayesel._likelihood.rows import RowLikelihood
from bayesel._results.fit import ModeFit
from bayesel._results.report import checked_level

type OfRows = Callable[[RowLikelihood], np.ndarray]

# In units of each input's own scale. Sums and integrals are too rough for a much shorter step.
_STEP = 1e-4


def normal_reach(level: float) -> float:
    """The standard errors from an estimate to each end of its interval."""
    return float(ndtri((1 + checked_level(level)) / 2))


class Delta:
    """Gradients of functions of rows, and their standard errors."""

    def __init__(self, fit: ModeFit) -> None:
        self.fit, self.values, self.parameters = fit, fit._values, fit._objective.parameters
        self.root = fit._spread()[0]
        self.lacking = False

    def _slopes(self, function: OfRows, rows: RowLikelihood) -> Iterator[np.ndarray]:
        objective, a = self.fit._objective, self.parameters.alpha
        inputs = [np.asarray(x) for x in (rows.eta, rows.tau, rows.alpha, *rows.extras)]
        scales = [objective.likelihood.unit, 1.0, 1 / objective.baseline.t_sd, *inputs[3:]]

        def moved(i: int, step: float | np.ndarray) -> np.ndarray:
            eta, tau, alpha, *extras = (x + step * (i == j) for j, x in enumerate(inputs))
            return function(replace(rows, eta=eta, tau=tau, alpha=alpha, extras=extras))

        for i, scale in enumerate(scales):
            up = down = _STEP * np.asarray(scale)
            if i == 2 and rows.recipe.mechanism._nonnegative_alpha:
                down = np.minimum(down, self.values[a])
            with np.errstate(invalid="ignore"):
                slope = (moved(i, up) - moved(i, -down)) / (up + down)
            yield slope

    def _matrices(self, covariates: Covariates) -> Iterator[np.ndarray]:
        """The derivatives of each row's inputs in the parameters, block by block."""
        count, parameters = len(covariates.index), self.parameters
        for matrix, terms in (
            (covariates.X, parameters.outcome_terms),
            (covariates.W, parameters.selection_terms),
        ):
            yield np.zeros((count, len(terms))) if matrix is None else matrix
        for _ in parameters.labels[parameters.alpha :]:
            yield np.ones((count, 1))

    def each(self, function: OfRows, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value and gradient."""
        rows = self.parameters.rows(self.values, covariates)
        pairs = zip(self._slopes(function, rows), self._matrices(covariates), strict=True)
        return function(rows), np.hstack([slope[:, None] * matrix for slope, matrix in pairs])

    def total(
        self, function: OfRows, covariates: Covariates, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum over the rows, which are the last axis, and its gradient."""
        rows = self.parameters.rows(self.values, covariates)
        pairs = zip(self._slopes(function, rows), self._matrices(covariates), strict=True)
        gradient = np.concatenate([(slope * weights) @ matrix for slope, matrix in pairs], axis=-1)
        return (function(rows) * weights).sum(axis=-1), gradient

    def errors(self, gradient: np.ndarray) -> np.ndarray:
        """Standard errors; NaN for what moves with a parameter that has no finite estimate."""
        undetermined = (gradient[..., self.fit._mode.undetermined] != 0).any(axis=-1)
        self.lacking |= bool(undetermined.any())
        return np.where(undetermined, np.nan, np.linalg.norm(gradient @ self.root, axis=-1))

    def give_warnings(self) -> None:
        """Say why the standard errors handed out so far are absent or too small."""
        mode, objective = self.fit._mode, self.fit._objective
        messages = []
        if self.lacking:
            names = ", ".join(self.parameters.labels[i] for i in mode.undetermined)
            messages.append(
                f"The fit has no finite estimate of {names}, so what depends on them has no "
                "standard error and no interval."
            )
        if mode.place in ("lower", "upper"):
            where = describe_alpha(objective, mode.values[objective.alpha], mode.place)
            messages.append(
                f"The maximum is at the edge, {where}. These standard errors hold alpha there, so "
                "they are too small."
            )
        elif not mode.converged and not mode.undetermined and set(mode.held) <= {objective.alpha}:
            messages.append("The fit did not converge, so these standard errors may be wrong.")
        if messages:
            warn(f"{' '.join(messages)} Use sample(), or report sensitivity().")
