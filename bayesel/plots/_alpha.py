"""Plots along alpha."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesel._errors import SpecificationError
from bayesel._results.figures.profile import alpha_draws, draw_profile
from bayesel._results.figures.style import (
    BLUE,
    GREY,
    RED,
    alpha_axis,
    axes,
    legend,
    literal,
    percent,
    shade,
)
from bayesel._results.fit import ModeFit
from bayesel._results.profile import Profile, default_alphas
from bayesel._results.report import checked_level


def _widened(fit: ModeFit, draws: np.ndarray | None, level: float) -> Profile:
    """The default profile, carried on over a held alpha, a gap, and the bulk of the posterior."""
    curve, grid = fit._curve, default_alphas(fit._curve, fit._mode)
    wanted = [] if draws is None else list(np.quantile(draws, [0.002, 0.998]))
    if fit._mode.place == "fixed":
        wanted += [curve.alpha(curve.s(fit._alpha) + side) for side in (-0.1, 0.1)]
    lower, upper, gaps = fit._interval(level)
    if gaps:
        wanted += list(np.clip([lower, upper], curve.points[0].alpha, curve.points[-1].alpha))
    for alpha in wanted:
        if not grid.min() <= alpha <= grid.max():
            nearest = np.clip(alpha, grid.min(), grid.max())
            more = np.linspace(curve.s(nearest), curve.s(alpha), 13)[1:]
            grid = np.unique([*grid, *map(curve.alpha, more)])
    return fit.profile(grid)


def plot_profile(
    fit: ModeFit | Profile,
    idata: xr.DataTree | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The profile of α relative to its maximum, with the likelihood-ratio cut-off and interval.

    With priors it is the profile of the log posterior, which has no cut-off. With sampling weights
    it is divided by the design effect, so that the usual cut-off applies.

    Parameters
    ----------
    fit : ModeFit or Profile
    idata : DataTree, optional
        Draws, whose histogram of α is laid over the curve.
    level : float
    ax : Axes, optional
    """
    checked_level(level)
    if not isinstance(fit, ModeFit | Profile):
        raise SpecificationError(
            f"plot_profile takes the result of fit_mle() or fit_map(), or its profile(), not a "
            f"{type(fit).__name__}. Pass draws as idata=."
        )
    draws = alpha_draws(fit._curve.objective, idata)
    profile = _widened(fit, draws, level) if isinstance(fit, ModeFit) else fit
    return draw_profile(profile._frame, profile._curve, profile._mode, draws, level, ax)


def plot_sensitivity(frame: pd.DataFrame, column: str = "mean", ax: Axes | None = None) -> Axes:
    """How an estimate moves with the assumed α. The α that the data allow are shaded.

    Parameters
    ----------
    frame : DataFrame
        The result of `SelectionModel.sensitivity`.
    column : str
        "mean", the population's, which has a band; or a label such as "beta[age]".
    ax : Axes, optional
    """
    if not isinstance(frame, pd.DataFrame) or "alpha" not in frame or frame.empty:
        raise SpecificationError("plot_sensitivity takes the result of model.sensitivity().")
    if column not in frame:
        raise SpecificationError(
            f"Unknown column {column!r}. Choose from: {', '.join(map(str, frame.columns[1:]))}."
        )
    facts, frame, ax = frame.attrs, frame.sort_values("alpha"), axes(ax)
    alphas, level = frame["alpha"].to_numpy(), percent(facts["level"]) if "level" in facts else ""
    ax.plot(alphas, frame[column], ".-", color=BLUE, label="Estimate given α", clip_on=False)
    if f"{column}_lower" in frame:
        ends = frame[f"{column}_lower"], frame[f"{column}_upper"]
        label = f"{level} interval given α".strip()
        ax.fill_between(alphas, *ends, color=BLUE, alpha=0.2, linewidth=0, label=label)
    alpha_axis(
        ax,
        alphas,
        facts.get("alpha_scale", np.inf),
        any(str(name).startswith("alpha[") for name in frame),
    )
    if (alphas == 0).any():
        naive = frame[column].to_numpy()[alphas == 0][0]
        ax.plot(0, naive, "s", color=RED, clip_on=False, label="No selection bias")
    if "alpha_interval" in facts:
        shade(ax, facts["alpha_interval"], f"{level} interval for α", color=GREY, alpha=0.15)
    of_what = f" of {facts['outcome']}" if "outcome" in facts else ""
    ax.set_ylabel(literal(f"Population mean{of_what}" if column == "mean" else column))
    legend(ax)
    return ax
