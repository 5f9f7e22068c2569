"""The figure of a model's check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesel._results.checks.moments import equal_groups, group_means
from bayesel._results.checks.outcome import TAIL, Residuals
from bayesel._results.checks.selection import Shares
from bayesel._results.figures.style import BLUE, DARK, GREY, ORANGE, RED, axes, literal

_BARS = 20
_COLOURS = {"ok": DARK, "note": "#8A5A00", "problem": RED}
_MODEL: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1.0}


def _shape(ax: Axes, residuals: Residuals) -> None:
    edges = np.linspace(0, 1, _BARS + 1)
    below = [0.0, *(residuals.mean(residuals.below(edge)) for edge in edges[1:-1]), 1.0]
    ax.stairs(np.diff(below) * _BARS, edges, fill=True, color=BLUE, alpha=0.6)
    ax.axhline(1, **_MODEL)
    ax.set(xlim=(0, 1), xlabel="Rank in the fitted distribution", ylabel="Density (1 if it fits)")


def _tails(ax: Axes, residuals: Residuals) -> None:
    pairs = {
        f"Lowest {TAIL:.0%}": (residuals.mean(residuals.below(TAIL)), TAIL),
        f"Highest {TAIL:.0%}": (1 - residuals.mean(residuals.below(1 - TAIL)), TAIL),
    }
    if (zeros := residuals.zeros()) is not None:
        pairs["Zeros"] = residuals.mean(zeros[0]), residuals.mean(zeros[1])
    places, (seen, expected) = np.arange(len(pairs)), 100 * np.transpose(list(pairs.values()))
    for shift, heights, colour, label in (
        (-0.2, seen, BLUE, "Observed"),
        (0.2, expected, GREY, "Fitted"),
    ):
        ax.bar_label(
            ax.bar(places + shift, heights, 0.38, color=colour, label=label),
            fmt="%.1f",
            fontsize="small",
        )
    ax.set_xticks(places, list(pairs))
    ax.set(ylabel="Percent of the selected", ylim=(0, 1.35 * max(*seen, *expected)))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")


def _along_index(ax: Axes, residuals: Residuals) -> None:
    groups = equal_groups(residuals.eta, residuals.weights)
    columns = residuals.eta, residuals.hermite(1), residuals.hermite(2)
    place, mean, square = group_means(groups, residuals.weights, *columns)
    ax.plot(place, np.sqrt(np.maximum(square + 1 - mean**2, 0)), "o-", color=BLUE, label="sd")
    ax.plot(place, mean, "s-", color=ORANGE, label="Mean")
    for height in (0, 1):
        ax.axhline(height, **_MODEL)
    ax.set(xlabel="Outcome index", ylabel="Residuals, in groups")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="center")


def _shares(ax: Axes, shares: Shares, label: str) -> None:
    ax.errorbar(shares.x, shares.observed, 2 * shares.error, fmt="o", color=BLUE, markersize=4)
    ax.set(xlabel=label, ylabel="Share selected, ± 2 se")


def _means(ax: Axes, means: Mapping[str, tuple[float, float, float]], outcome: str) -> None:
    for place, (name, (mean, lower, upper)) in enumerate(means.items()):
        colour = RED if name == "this fit" else GREY if place < 2 else BLUE
        ax.hlines(place, lower, upper, color=colour)
        ax.plot(mean, place, "o", color=colour)
    ax.set_yticks(range(len(means)), [name[0].upper() + name[1:] for name in means])
    ax.locator_params(axis="x", nbins=4)
    ax.set(ylim=(len(means) - 0.5, -0.5), xlabel=f"Mean of {literal(outcome)}, 95% interval")


def _nothing(ax: Axes, why: str) -> None:
    ax.text(0.5, 0.5, why, ha="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()


def draw_check(
    statuses: Mapping[str, str],
    residuals: Residuals,
    calibration: Shares,
    instrument: Shares | None,
    means: Mapping[str, tuple[float, float, float]],
) -> Figure:
    figure, grid = plt.subplots(2, 3, figsize=(11.5, 6.6), layout="constrained")
    shape, tails, spread, fitted, pushed, answer = (axes(ax) for ax in grid.flat)
    if "shape" in statuses:
        _shape(shape, residuals)
        _tails(tails, residuals)
    else:
        for ax in (shape, tails):
            _nothing(ax, "Two values have no shape.")
    _along_index(spread, residuals)
    _shares(fitted, calibration, "Fitted probability of selection")
    fitted.axline((calibration.x[0], calibration.x[0]), slope=1, **_MODEL)
    if instrument is None:
        _nothing(pushed, "There is none.")
    else:
        _shares(pushed, instrument, "The instrument's part of the selection index")
    _means(answer, means, residuals.likelihood.sample.outcome_name)
    for ax, title, checks in (
        (shape, "Shape", ["shape"]),
        (tails, "Tails and zeros", ["tails", "zeros"]),
        (spread, "Along the index", ["spread", "curvature"]),
        (fitted, "Selection equation", ["selection equation"]),
        (pushed, "Instrument", ["instrument"]),
        (answer, "The answer", ["flexible f", "flexible G"]),
    ):
        found = [statuses[check] for check in checks if check in statuses]
        worst = max(found, key=list(_COLOURS).index, default="not tested")
        # The flexible models share the selection formula and the instrument.
        doubted = "problem" in (statuses["selection equation"], statuses["instrument"])
        worst = "in doubt" if ax is answer and doubted and worst != "problem" else worst
        ax.set_title(f"{title} ({worst})", loc="left", color=_COLOURS.get(worst, GREY))
    return figure
