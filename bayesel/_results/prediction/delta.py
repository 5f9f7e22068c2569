"""The delta method at a mode.

A row depends on the parameters only through its few inputs: the predictors, and any cut points
and bends. So differences in those give the gradient in all the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayesel._data.predictors import Covariates
from bayesel._errors import warn
from bayesel._estimation.mode.diagnostics import describe_alpha
from bayesel._likelihood.blocks import CUT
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
        """The derivative in each input, on its link's scale."""
        objective, recipe = self.fit._objective, rows.recipe
        inputs = [np.asarray(x) for x in (rows.eta, rows.tau, rows.alpha, *rows.extras)]
        positive = [False] * 3 + [name in recipe.family.parameters for name in recipe.extras]
        scales = [objective.likelihood.unit, 1.0, 1 / objective.baseline.t_sd]
        # A cut point must not pass its neighbour.
        gap = np.diff(self.values[self.parameters.place(CUT)]).min(initial=np.inf)
        scales += [min(1.0, 0.1 * gap / _STEP)] * len(recipe.extras)

        def moved(i: int, step: float) -> np.ndarray:
            new = inputs[i] * np.exp(step) if positive[i] else inputs[i] + step
            eta, tau, alpha, *extras = (new if i == j else x for j, x in enumerate(inputs))
            return function(replace(rows, eta=eta, tau=tau, alpha=alpha, extras=extras))

        for i, scale in enumerate(scales):
            up = down = _STEP * scale
            if i == 2 and recipe.mechanism._nonnegative_alpha:
                down = min(down, self.values[self.parameters.alpha])
            with np.errstate(invalid="ignore"):
                slope = (moved(i, up) - moved(i, -down)) / (up + down)
            yield slope

    def in_values(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in theta as one in the reported values."""
        return gradient / np.where(self.parameters.is_log, self.values, 1.0)

    def each(self, function: OfRows, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value and gradient."""
        rows = self.parameters.rows(self.values, covariates)
        gradients = self.parameters.row_gradients(self._slopes(function, rows), covariates)
        return function(rows), self.in_values(gradients)

    def total(
        self, function: OfRows, covariates: Covariates, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum over the rows, which are the last axis, and its gradient."""
        rows = self.parameters.rows(self.values, covariates)
        slopes = (slope * weights for slope in self._slopes(function, rows))
        gradient = self.parameters.gradient(slopes, covariates)
        return (function(rows) * weights).sum(axis=-1), self.in_values(gradient)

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
            where = describe_alpha(objective, self.fit._alpha, mode.place)
            messages.append(
                f"The maximum is at the edge, {where}. These standard errors hold alpha there, so "
                "they are too small."
            )
        elif not mode.converged and not mode.undetermined and set(mode.held) <= {objective.alpha}:
            messages.append("The fit did not converge, so these standard errors may be wrong.")
        if messages:
            warn(f"{' '.join(messages)} Use sample(), or report sensitivity().")
