"""Plots along alpha."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from scipy.special import chdtri

from bayesel._answers.posterior import read_draws
from bayesel._errors import SpecificationError
from bayesel._inference.covariance import design_effect
from bayesel._inference.fit import ModeFit
from bayesel._inference.profile import Profile, default_alphas
from bayesel._inference.report import checked_level
from bayesel.plots._style import BLUE, DARK, GREY, ORANGE, RED, axes, legend, literal, percent


def _number(value: float) -> str:
    text = f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
    return text.replace("inf", "∞").replace("-", "−")


def _alpha_axis(ax: Axes, alphas: np.ndarray, unit: float) -> bool:
    """Label and limit the axis. A range too wide to show its middle is compressed, and says so."""
    first, last = alphas.min(), alphas.max()
    wide = max(-first, last) > 25 * unit and np.ptp(np.arcsinh(alphas / unit)) > 3
    if wide:
        ax.set_xscale("asinh", linear_width=unit)
        sizes = np.outer(10.0 ** np.arange(-12, 13), [1, 3]).ravel()
        sizes = sizes[(sizes > 0.7 * unit) & (sizes <= max(-first, last))]
        sizes = sizes[:: 1 + len(sizes) * (1 + (first < 0 < last)) // 10]
        ticks = np.r_[-sizes[::-1], 0, sizes]
        ax.set_xticks(ticks[(ticks >= first) & (ticks <= last)])
        ax.minorticks_off()
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}".replace("-", "−")))
    if last > first:
        ax.set_xlim(first, last)
    ax.set_xlabel("Dependence α" + " (inverse hyperbolic sine scale)" * bool(wide))
    return bool(wide)


def _shade(ax: Axes, interval: tuple[float, float], label: str, **style: Any) -> None:
    """An open end runs to the side of the axes."""
    first, last = np.clip(interval, *ax.get_xlim())
    ends = ", ".join(map(_number, interval))
    ax.axvspan(first, last, linewidth=0, label=f"{label} ({ends})", **style)


def _widened(fit: ModeFit, draws: np.ndarray | None, level: float) -> Profile:
    """The default profile, carried on over a held alpha, a gap, and the bulk of the posterior."""
    ridge, grid = fit._ridge, default_alphas(fit._ridge, fit._mode)
    wanted = [] if draws is None else list(np.quantile(draws, [0.002, 0.998]))
    if fit._mode.place == "fixed":
        wanted += [ridge.alpha(ridge.s(fit.params["alpha"]) + side) for side in (-0.1, 0.1)]
    lower, upper, gaps = fit._interval(level)
    if gaps:
        wanted += list(np.clip([lower, upper], ridge.points[0].alpha, ridge.points[-1].alpha))
    for alpha in wanted:
        if not grid.min() <= alpha <= grid.max():
            nearest = np.clip(alpha, grid.min(), grid.max())
            more = np.linspace(ridge.s(nearest), ridge.s(alpha), 13)[1:]
            grid = np.unique([*grid, *map(ridge.alpha, more)])
    return fit.profile(grid)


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


def plot_profile(
    fit: ModeFit | Profile, idata: Any = None, level: float = 0.95, ax: Axes | None = None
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
    best = fit if isinstance(fit, ModeFit) else fit._fit
    objective, ridge, mode = best._objective, best._ridge, best._mode
    likelihood, flat = objective.likelihood, objective.priors.is_flat
    draws = None if idata is None else read_draws(likelihood, idata).values[:, objective.alpha]
    profile = _widened(fit, draws, level) if isinstance(fit, ModeFit) else fit
    frame = profile.to_frame().sort_values("alpha")
    alphas, heights = frame["alpha"].to_numpy(), frame["loglik" if flat else "log_posterior"]
    stretch = design_effect(objective, likelihood.to_z(best._values), mode.held)
    relative = (heights.to_numpy() / likelihood.weight_unit - ridge.top.value) / stretch

    ax = axes(ax)
    what = "log-likelihood" if flat else "log posterior"
    ax.plot(alphas, relative, color=BLUE, label="Profile", marker="o" if len(alphas) < 8 else "")
    shown = alphas if draws is None else np.r_[alphas, np.quantile(draws, [0.002, 0.998])]
    wide = _alpha_axis(ax, shown, 1 / ridge.scale)
    first, last = ax.get_xlim()
    if flat:
        cut = -chdtri(1, 1 - level) / 2
        ax.axhline(
            cut, color=DARK, linestyle="--", linewidth=0.9, label=f"{percent(level)} cut-off"
        )
        lower, upper, gaps = best._interval(level)
        label = f"Hull of the {percent(level)} set" if gaps else f"{percent(level)} interval"
        _shade(ax, (lower, upper), label, color=BLUE, alpha=0.1)
    if mode.place == "fixed":
        held = mode.values[objective.alpha]
        ax.axvline(held, color=RED, linestyle="-.", label=f"Held at {_number(held)}")
    else:
        estimate = best.maxima["alpha"].iloc[0]
        marker = {-np.inf: "<", np.inf: ">"}.get(estimate, "o")
        if np.isinf(estimate) or first <= estimate <= last:
            label = f"Maximum {'as α →' if np.isinf(estimate) else 'at'} {_number(estimate)}"
            place = np.clip(estimate, first, last)
            ax.plot(place, 0.0, marker, color=BLUE, clip_on=False, label=label)
    if first < 0 < last:
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_ylabel(f"Relative {what}" + ", design-adjusted" * best._has_sampling_weights)
    twins = [] if draws is None else _overlay(ax, draws, 1 / ridge.scale if wide else None)
    ax.set_xlim(first, last)
    legend(ax, *twins)
    return ax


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
    _alpha_axis(ax, alphas, facts.get("alpha_scale", np.inf))
    if (alphas == 0).any():
        naive = frame[column].to_numpy()[alphas == 0][0]
        ax.plot(0, naive, "s", color=RED, clip_on=False, label="No selection bias")
    if "alpha_interval" in facts:
        _shade(ax, facts["alpha_interval"], f"{level} interval for α", color=GREY, alpha=0.15)
    of_what = f" of {facts['outcome']}" if "outcome" in facts else ""
    ax.set_ylabel(literal(f"Population mean{of_what}" if column == "mean" else column))
    legend(ax)
    return ax
