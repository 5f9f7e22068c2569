"""The data in the layout that the kernels stream through."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.compiled.drivers import aligned_zeros, fold
from bayesel._likelihood.compiled.kernels import kernel
from bayesel._likelihood.compiled.threads import in_parallel
from bayesel._math.simd.program import CHUNK

# Tiles in one task. A smaller fit is not worth a hand-over between threads.
_TASK = 128


class Evaluation(NamedTuple):
    """A function's value, gradient and Hessian at a point."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


@dataclass(frozen=True, eq=False)
class Tiles:
    """Blocks of CHUNK rows with contiguous columns, each all selected or all unselected.

    `values` has shape (tiles, columns, CHUNK), with the columns X, W, y and then the optional
    ones. `counts` is each tile's number of rows, negative for the unselected. `layout` holds the
    widths of X and W, then the column of each optional array, or -1.
    """

    values: np.ndarray
    counts: np.ndarray
    layout: np.ndarray

    @classmethod
    def pack(
        cls,
        X: np.ndarray,
        W: np.ndarray,
        y: np.ndarray,
        offset: np.ndarray | None,
        selection_offset: np.ndarray | None,
        trials: np.ndarray | None,
        weights: np.ndarray | None,
    ) -> Tiles:
        columns, layout = [*X.T, *W.T, y], [X.shape[1], W.shape[1]]
        for optional in (offset, selection_offset, trials, weights):
            layout.append(-1 if optional is None else len(columns))
            columns += [] if optional is None else [optional]
        counted = True if weights is None else weights > 0
        blocks, counts, places = [], [], []
        for sign, side in ((1, ~np.isnan(y)), (-1, np.isnan(y))):
            rows = np.flatnonzero(side & counted)
            # A last, short tile is filled with copies of a real row, so that all stays finite.
            blocks.append(np.pad(rows, (0, -len(rows) % CHUNK), "edge").reshape(-1, CHUNK))
            counts.append(sign * np.minimum(len(rows) - np.arange(0, len(rows), CHUNK), CHUNK))
            places.append(np.linspace(0, 1, len(blocks[-1])))
        # The two kinds are spread evenly, so that each task has the same work.
        order = np.argsort(np.concatenate(places), kind="stable")
        positions = np.concatenate(blocks)[order]
        values = aligned_zeros(len(positions) * len(columns)).reshape(-1, len(columns), CHUNK)
        for j, column in enumerate(columns):
            values[:, j] = column[positions]
        return cls(values, np.concatenate(counts)[order], np.array(layout, dtype=np.int64))

    def total(self, addresses: tuple[int, int], z: np.ndarray) -> Evaluation:
        """The log-likelihood, from the kernels of order 2."""
        tasks = 1 if len(self.counts) <= _TASK else 2 * -(-len(self.counts) // (8 * _TASK))
        ends = [len(self.counts) * i // tasks for i in range(tasks + 1)]

        def task(i: int) -> np.ndarray:
            part = slice(ends[i], ends[i + 1])
            return fold(*addresses, self.values[part], self.counts[part], self.layout, z, 2)

        parts = in_parallel(task, range(tasks))
        with np.errstate(invalid="ignore", over="ignore"):
            result = sum(parts[1:], parts[0])
        size = len(z)
        return Evaluation(
            float(result[0]), result[1 : 1 + size], result[1 + size :].reshape(size, size)
        )


def kernel_addresses(recipe: Recipe, order: int) -> tuple[int, int]:
    return kernel(recipe, "selected", order).address, kernel(recipe, "unselected", order).address
