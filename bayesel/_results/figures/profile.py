"""The figure of the profile of alpha."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import chdtri

from bayesel._estimation.mode.covariance import design_effect
from bayesel._estimation.mode.curve import ProfileCurve
from bayesel._estimation.mode.search import Mode, alpha_range
from bayesel._estimation.objective import Objective
from bayesel._results.draws import read_draws
from bayesel._results.figures.style import (
    BLUE,
    DARK,
    GREY,
    ORANGE,
    RED,
    alpha_axis,
    axes,
    legend,
    number,
    percent,
    shade,
)

if TYPE_CHECKING:
    import xarray as xr


def alpha_draws(objective: Objective, idata: xr.DataTree | None) -> np.ndarray | None:
    if idata is None:
        return None
    return objective.likelihood.mean_alpha(read_draws(objective.likelihood, idata).values)


def _overlay(ax: Axes, draws: np.ndarray, unit: float | None) -> list[Axes]:
    """A histogram whose bins look equally wide, on an axis of its own."""
    if np.ptp(draws) == 0:
        ax.axvline(draws[0], color=ORANGE, label="α held in the posterior")
        return []
    twin = ax.twinx()
    assert isinstance(twin, Axes)
    places = draws if unit is None else np.arcsinh(draws / unit)
    ends = np.quantile(places, [0.001, 0.999])
    # Freedman and Diaconis's rule, which keeps the peak sharp beside a long tail.
    width = 2 * np.ptp(np.quantile(places, [0.25, 0.75])) / len(draws) ** (1 / 3)
    bins = int(np.ptp(ends) / max(width, np.ptp(ends) / 80, 1e-300)) + 1
    counts, edges = np.histogram(places, bins, tuple(ends))
    heights = counts / len(draws) / (np.diff(edges) if unit is None else 1)
    edges = edges if unit is None else unit * np.sinh(edges)
    twin.stairs(heights, edges, fill=True, color=ORANGE, alpha=0.5, label="Posterior of α")
    twin.set_ylim(0, 1.6 * heights.max())
    twin.set_ylabel("Posterior density" if unit is None else "Share of posterior draws")
    twin.spines[["top", "left"]].set_visible(False)
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
    return [twin]


def draw_profile(
    frame: pd.DataFrame,
    curve: ProfileCurve,
    mode: Mode,
    draws: np.ndarray | None,
    level: float,
    ax: Axes | None,
) -> Axes:
    objective, frame = curve.objective, frame.sort_values("alpha")
    likelihood, flat = objective.likelihood, objective.priors.is_flat
    weighted = likelihood.sample.sampling_weights is not None
    alphas, heights = frame["alpha"].to_numpy(), frame["loglik" if flat else "log_posterior"]
    stretch = design_effect(objective, likelihood.to_z(np.array(mode.values)), mode.held)
    relative = (heights.to_numpy() / likelihood.weight_unit - curve.top.value) / stretch

    ax = axes(ax)
    what = "log-likelihood" if flat else "log posterior"
    ax.plot(alphas, relative, color=BLUE, label="Profile", marker="o" if len(alphas) < 8 else "")
    shown = alphas if draws is None else np.r_[alphas, np.quantile(draws, [0.002, 0.998])]
    wide = alpha_axis(ax, shown, 1 / curve.scale, objective.parameters.alpha_varies)
    first, last = ax.get_xlim()
    if flat:
        cut = -chdtri(1, 1 - level) / 2
        ax.axhline(
            cut, color=DARK, linestyle="--", linewidth=0.9, label=f"{percent(level)} cut-off"
        )
        lower, upper, gaps = alpha_range(curve, mode, -cut)
        label = f"Hull of the {percent(level)} set" if gaps else f"{percent(level)} interval"
        shade(ax, (lower, upper), label, color=BLUE, alpha=0.1)
    if mode.place == "fixed":
        held = float(likelihood.mean_alpha(np.array(mode.values)))
        ax.axvline(held, color=RED, linestyle="-.", label=f"Held at {number(held)}")
    else:
        estimate = mode.alphas(objective)[0]
        marker = {-np.inf: "<", np.inf: ">"}.get(estimate, "o")
        if np.isinf(estimate) or first <= estimate <= last:
            label = f"Maximum {'as α →' if np.isinf(estimate) else 'at'} {number(estimate)}"
            place = np.clip(estimate, first, last)
            ax.plot(place, 0.0, marker, color=BLUE, clip_on=False, label=label)
    if first < 0 < last:
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_ylabel(f"Relative {what}" + ", design-adjusted" * weighted)
    twins = [] if draws is None else _overlay(ax, draws, 1 / curve.scale if wide else None)
    ax.set_xlim(first, last)
    legend(ax, *twins)
    return ax
