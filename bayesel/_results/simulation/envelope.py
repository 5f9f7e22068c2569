"""Exact draws from many one-dimensional densities, wherever their mass lies.

Each density gets a grid, and a step function above it. A point is drawn from the steps by
inversion, and kept with the ratio of density to step. Cells are split where the steps waste most.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# log_density(which, points): the densities `which`, each at its own row of points.
type LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Stands for log 0, and leaves room to take slopes.
_FLOOR = -1e200
# Steps are raised by this, for a peak that is not quite log-concave.
_MARGIN = 0.1
# A round tries a few points for each density, and then splits its most wasteful cells in four.
# Within this many rounds a cell is narrower than floating point resolves.
_ROUNDS, _SPLITS, _TRIES = 60, 6, 4
# Points are tried only once the steps waste under this share of their mass, so that many are kept.
_MOST_WASTE = 0.6
_CUTS = np.array([0.25, 0.5, 0.75])


def _pick(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.take_along_axis(array, columns, axis=1)


def _in_order(nodes: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted nodes. Repeats move to the last node, which closes the range and has no mass."""
    order = np.argsort(nodes, axis=1, kind="stable")
    nodes, heights = _pick(nodes, order), _pick(heights, order)
    nodes[:, 1:] = np.where(nodes[:, 1:] == nodes[:, :-1], nodes[:, -1:], nodes[:, 1:])
    heights[nodes == nodes[:, -1:]] = _FLOOR
    order = np.argsort(nodes, axis=1, kind="stable")
    return _pick(nodes, order), _pick(heights, order)


def _steps(widths: np.ndarray, heights: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """An upper and a lower bound on the log density in each cell.

    Where it is monotone, they are the cell's ends. A concave peak inside a cell stays below the
    chords of both neighbours, produced.
    """
    left, right = heights[:, :-1], heights[:, 1:]
    slopes = np.where(widths > 0, (right - left) / widths, 0.0)
    rise = np.pad(slopes[:, :-1], ((0, 0), (1, 0)), constant_values=np.inf)
    fall = np.pad(-slopes[:, 1:], ((0, 0), (0, 1)))
    peak = np.fmin(left + np.maximum(rise, 0) * widths, right + np.maximum(fall, 0) * widths)
    upper, lower = np.maximum(np.maximum(left, right), peak), np.minimum(left, right)
    single = whole & (widths == 1)
    return np.where(single, left, np.minimum(upper, -_FLOOR)), np.where(single, left, lower)


def draw(
    log_density: LogDensity, nodes: np.ndarray, whole: bool, rng: np.random.Generator
) -> np.ndarray:
    """One draw for each row of `nodes`, from its least node up to but excluding its greatest.

    With `whole`, the nodes and the draws are integers. NaN marks a density that is nowhere
    positive.
    """

    def height(which: np.ndarray, points: np.ndarray) -> np.ndarray:
        found = log_density(which, points)
        return np.where((found > _FLOOR) & (found < np.inf), found, _FLOOR)

    snap = np.floor if whole else np.asarray
    result, which = np.full(len(nodes), np.nan), np.arange(len(nodes))
    nodes, heights = _in_order(nodes, height(which, nodes))
    for _ in range(_ROUNDS):
        widths = np.diff(nodes, axis=1)
        upper, lower = _steps(widths, heights, whole)
        log_mass = upper + np.log(widths)
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        wasted = -np.expm1(lower - upper)
        alive = heights.max(axis=1) > _FLOOR
        ready = np.flatnonzero(
            alive & ((mass * wasted).sum(axis=1) < _MOST_WASTE * mass.sum(axis=1))
        )

        total = np.cumsum(mass[ready], axis=1)
        shares, places, tests = rng.random((3, len(ready), _TRIES))
        cells = (total[:, None, :-1] <= (shares * total[:, -1:])[:, :, None]).sum(axis=2)
        points = _pick(nodes[ready], cells) + snap(places * _pick(widths[ready], cells))
        accepted = np.log(tests) + _MARGIN < (
            height(which[ready], points) - _pick(upper[ready], cells)
        )
        done = accepted.any(axis=1)
        result[which[ready[done]]] = points[done, accepted[done].argmax(axis=1)]
        alive[ready[done]] = False
        if not alive.any():
            return result

        which, nodes, heights, widths = (a[alive] for a in (which, nodes, heights, widths))
        worst = np.argpartition(-(log_mass + np.log(wasted))[alive], _SPLITS, axis=1)[:, :_SPLITS]
        new = _pick(nodes, worst)[..., None] + snap(_pick(widths, worst)[..., None] * _CUTS)
        new = new.reshape(len(which), -1)
        nodes, heights = _in_order(
            np.hstack([nodes, new]), np.hstack([heights, height(which, new)])
        )
    # What is left is narrower than floating point resolves, so it is a point mass.
    result[which] = _pick(nodes, heights.argmax(axis=1)[:, None])[:, 0]
    return result
