"""The profile curve as a result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesel._errors import warn
from bayesel._inference.mode import Mode, alpha_range, point_at
from bayesel._inference.report import literal_html
from bayesel._inference.ridge import CLOSE, Ridge

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The maximum over all other parameters, for each of several values of α."""

    _frame: pd.DataFrame
    _fit: Any = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The columns `alpha`, `loglik` and the other parameters; with priors, `log_posterior`."""
        return self._frame.copy()

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the curve. The options are those of `bayesel.plots.plot_profile`."""
        from bayesel.plots import plot_profile

        return plot_profile(self, ax=ax, **options)

    def __repr__(self) -> str:
        return repr(self._frame)

    def _repr_html_(self) -> str:
        return literal_html(self._frame.to_html(max_rows=12))


def default_alphas(ridge: Ridge, mode: Mode) -> np.ndarray:
    """A grid over the top of the profile, which takes in alpha = 0 and any other maximum nearby."""
    lower, upper, _ = alpha_range(ridge, mode, 4.5)
    best = ridge.top
    marks = [ridge.s(end) for end in (lower, upper) if np.isfinite(end)]
    marks += [ridge.s(alpha) for alpha, _, place in mode.maxima[:1] if place == "interior"]
    marks = marks or [0.0]
    first, last = min(marks), max(marks)
    # An open end is shown until the curve has levelled off.
    first = min(first - 1.5, -3.5) if np.isinf(lower) else first
    last = max(last + 1.5, 3.5) if np.isinf(upper) else last
    grid = list(np.linspace(first, last, int(np.clip(8 * (last - first), 25, 60))))
    zero = min(ridge.points, key=lambda point: abs(point.alpha))
    others = [ridge.s(alpha) for alpha, _, place in mode.maxima[1:] if place == "interior"]
    others = others if any("several maxima" in message for message in mode.messages) else []
    for s in ([0.0] if zero.value > best.value - 50 else []) + [1.5 * s for s in others]:
        if not min(grid) <= s <= max(grid):
            start = min(grid) if s < min(grid) else max(grid)
            grid += list(np.linspace(start, s, max(9, int(8 * abs(s - start))))[1:])
    alphas = [ridge.alpha(s) for s in grid]
    exact = [alpha for alpha, _, _ in mode.maxima if min(alphas) <= alpha <= max(alphas)]
    # Beyond a point where the scan stalled, the likelihood may not exist.
    for point in ridge.stalled:
        alphas = [alpha for alpha in alphas if (alpha - point.alpha) * point.alpha <= 0]
    return np.unique(alphas + exact)


def profile_frame(ridge: Ridge, alphas: np.ndarray) -> pd.DataFrame:
    objective, ridge = ridge.objective, ridge.copy()
    likelihood, parameters = objective.likelihood, objective.parameters
    points = {a: point_at(ridge, a, CLOSE) for a in sorted(set(alphas.tolist()), key=abs)}
    unsolved = [f"{alpha:.4g}" for alpha, point in points.items() if not point.solution.solved]
    if unsolved:
        warn(f"The profile did not converge at alpha = {', '.join(unsolved)}; it may be higher.")
    z = np.array([points[alpha].z for alpha in alphas])
    heights = np.array([points[alpha].value for alpha in alphas])
    columns = {"alpha": alphas, "loglik": likelihood.weight_unit * heights}
    if not objective.priors.is_flat:
        columns["loglik"] = heights - [objective.log_prior(row).value for row in z]
        columns["log_posterior"] = heights
    values = likelihood.to_values(z)
    columns |= {k: v for k, v in zip(parameters.labels, values.T, strict=True) if k != "alpha"}
    if likelihood.recipe.has_rho:
        columns["rho"] = parameters.variables(values)["rho"]
    return pd.DataFrame(columns)
