"""A function that is straight between knots and level beyond them, for use in a formula."""

import numpy as np

from bayesel import ops
from bayesel._distributions.special import look_up
from bayesel._math.arrays import note_kinks
from bayesel._math.types import Value

# A table is padded to 128, 1024, ... entries, so that few data sets need a kernel of their own.
_SHORTEST_TABLE, _TABLE_GROWTH = 128, 8


def needed_points(x: np.ndarray, y: np.ndarray, tolerance: float) -> np.ndarray:
    """The places of a few points, whose polyline passes within `tolerance` of every y.

    As in Douglas and Peucker's method, a chord that misses is broken at the point that it misses
    most. Both ends are kept.
    """
    kept = np.zeros(len(x), dtype=bool)
    kept[[0, -1]] = True
    chords = [(0, len(x) - 1)]
    while chords:
        a, b = chords.pop()
        misses = np.abs(np.interp(x[a:b], x[[a, b]], y[[a, b]]) - y[a:b])
        worst = a + int(misses.argmax())
        if misses[worst - a] > tolerance:
            kept[worst] = True
            chords += [(a, worst), (worst, b)]
    return np.flatnonzero(kept)


class Polyline:
    """`np.interp(x, knots, values)` on any backend. A kernel reads its `tables` at run time."""

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        size = _SHORTEST_TABLE
        while size < len(knots):
            size *= _TABLE_GROWTH
        padding = 0, size - len(knots)
        slopes = np.r_[np.diff(values) / np.diff(knots), 0.0]
        self.tables = tuple(np.pad(part, padding, "edge") for part in (knots, values, slopes))

    def __call__(self, x: Value, like: Value) -> Value:
        """`like` is any value of the formula, and says which backend it runs on."""
        knots, values, slopes = self.tables
        note_kinks(knots, x)
        first, last = (look_up(knots, float(end), like) for end in (0, len(knots) - 1))
        x = ops.minimum(ops.maximum(x, first), last)
        # A binary search for the last knot that is not above x.
        place: Value = 0.0
        step = len(knots) / 2
        while step >= 1:
            place = ops.where(look_up(knots, place + step, like) <= x, place + step, place)
            step /= 2
        knot, value, slope = (look_up(table, place, like) for table in (knots, values, slopes))
        return value + slope * (x - knot)
