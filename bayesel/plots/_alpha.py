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
    DARK,
    GREY,
    ORANGE,
    RED,
    alpha_axis,
    axes,
    legend,
    literal,
    number,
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

    Returns
    -------
    Axes

    Examples
    --------
    >>> bayesel.plots.plot_profile(model.fit_mle(), idata)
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


def _bounds(ax: Axes, low: float, high: float) -> None:
    """The legend has both, since an infinite one has no line."""
    label = f"Bounds with no model ({number(low)}, {number(high)})"
    for end in filter(np.isfinite, (low, high)):
        ax.axhline(end, color=DARK, linestyle=":", linewidth=1.1, label=label)
        label = "_same"


def plot_sensitivity(frame: pd.DataFrame, column: str = "mean", ax: Axes | None = None) -> Axes:
    """How an estimate moves with the assumed α. The α that the data allow are shaded.

    Parameters
    ----------
    frame : DataFrame
        The result of `SelectionModel.sensitivity`.
    column : str
        "mean" shows the population mean between its bounds, and the average of the model's E(Y)
        with its band. "population_mean" shows the former alone. A label such as "beta[age]" shows
        that estimate.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> bayesel.plots.plot_sensitivity(model.sensitivity())
    """
    if not isinstance(frame, pd.DataFrame) or "alpha" not in frame or frame.empty:
        raise SpecificationError("plot_sensitivity takes the result of model.sensitivity().")
    if column not in frame:
        raise SpecificationError(
            f"Unknown column {column!r}. Choose from: {', '.join(map(str, frame.columns[1:]))}."
        )
    facts, frame, ax = frame.attrs, frame.sort_values("alpha"), axes(ax)
    alphas, level = frame["alpha"].to_numpy(), percent(facts["level"]) if "level" in facts else ""
    is_mean = column in ("mean", "population_mean")
    both = (
        column == "mean" and "population_mean" in frame and frame["population_mean"].notna().any()
    )
    main = "population_mean" if both else column
    if both:
        ax.plot(alphas, frame["mean"], "--", color=ORANGE, label="Average of the model's E(Y)")
    label = "Population mean given α" if main == "population_mean" else "Estimate given α"
    ax.plot(alphas, frame[main], ".-", color=BLUE, label=label, clip_on=False)
    if f"{column}_lower" in frame:
        ends = frame[f"{column}_lower"], frame[f"{column}_upper"]
        label = f"{level} interval{' of E(Y)' * int(both)} given α".strip()
        ax.fill_between(
            alphas, *ends, color=ORANGE if both else BLUE, alpha=0.2, linewidth=0, label=label
        )
    alpha_axis(ax, alphas, facts.get("alpha_scale", np.inf), facts.get("alpha_varies", False))
    if main == "population_mean" and "bound_low" in frame:
        _bounds(ax, frame["bound_low"].iloc[0], frame["bound_high"].iloc[0])
    if (alphas == 0).any() and facts.get("zero_is_unbiased", True):
        naive = frame[main].to_numpy()[alphas == 0][0]
        ax.plot(0, naive, "s", color=RED, clip_on=False, label="No selection bias")
    if "alpha_interval" in facts:
        shade(ax, facts["alpha_interval"], f"{level} interval for α", color=GREY, alpha=0.15)
    of_what = f" of {facts['outcome']}" if "outcome" in facts else ""
    ax.set_ylabel(literal(f"Population mean{of_what}" if is_mean else column))
    legend(ax)
    return ax
