"""Sums and integrals of density * weight on tensors, with a fixed number of moving nodes.

For each row, a search closes in on the window that holds the integrand's mass. Then the panel
with the largest error is cut in two, again and again. Neither stage has a derivative, so the
result's derivatives are taken under the integral sign. A row that misses its error bound is NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesel._math.arrays import kinks_in
from bayesel._math.survey import EMPTY
from bayesel._math.tensors.kinks import first_panels
from bayesel._math.tensors.loops import repeat
from bayesel._math.tensors.panels import Integers, Intervals, leading
from bayesel._math.tensors.tools import as_float, frozen, known
from bayesel._math.types import Value

type Curve = Callable[[TensorVariable], Value]

# The window ends where the integrand has fallen by this much, in logarithms: to 2.5e-13.
_DEPTH = 29.0
# JAX takes every step, so these are kept small. A row that needs more is NaN.
_SEARCHES, _PANELS, _PANELS_IF_NOT_MONOTONE = 8, 24, 40
# A range of at most this many integers is summed term by term.
_SHORT = 64
# The first grid of the search, in units of the scale. Later grids are even.
_REACH = np.array([1, 2.5, 5, 9, 16, 32, 80, 400, 4e3, 1e5, 1e8, 1e13])
_FIRST_GRID = np.r_[-_REACH[::-1], 0, _REACH]
# Nodes this far below the largest panel, in logarithms, are left out of the final sum.
_NEGLIGIBLE = 100.0


@dataclass(frozen=True)
class _Integrand:
    """`start`, which has the shape of the result, and the other numbers have no derivative."""

    start: TensorVariable
    scale: TensorVariable
    lower: TensorVariable
    upper: TensorVariable
    density: Curve
    weight: Curve
    monotone: bool
    kinked: bool

    def height(self, v: TensorVariable) -> TensorVariable:
        return pt.broadcast_arrays(self.density(v) + self.weight(v), v)[0]

    def clip(self, v: TensorVariable) -> TensorVariable:
        return pt.minimum(pt.maximum(v, self.lower), self.upper)


def _integrand(
    start: Value,
    scale: Value,
    lower: Value,
    upper: Value,
    density: Curve,
    weight: Curve,
    monotone: bool,
) -> _Integrand:
    point, width, low, high = (frozen(as_float(x)) for x in (start, scale, lower, upper))
    point = pt.minimum(pt.maximum(point, low), high)
    # The curves may depend on more axes than the other arguments have.
    rows = pt.zeros_like(density(point) + weight(point) + point + width)
    # Kinks can give the integrand several peaks, even where the weight is monotone.
    kinked = bool(kinks_in(weight, point))
    monotone = monotone and not kinked
    return _Integrand(frozen(point + rows), width, low, high, density, weight, monotone, kinked)


def or_empty(x: TensorVariable) -> TensorVariable:
    """Far from the mass a formula may overflow. Such points count as empty."""
    return pt.switch((x > EMPTY) & (x < np.inf), x, EMPTY)


def _window(f: _Integrand, integers: bool) -> tuple[TensorVariable, TensorVariable]:
    """The range outside which the integrand is negligible; infinite if there is none."""
    ndim = f.start.ndim
    even = leading(np.linspace(0, 1, len(_FIRST_GRID)), ndim)

    def step(
        count: TensorVariable,
        first: TensorVariable,
        last: TensorVariable,
        peak: TensorVariable,
        best: TensorVariable,
    ) -> tuple[list[TensorVariable], TensorVariable]:
        spread = f.start + f.scale * leading(_FIRST_GRID, ndim)
        grid = f.clip(pt.switch(count > 0, first + (last - first) * even, spread))
        grid = pt.round(grid) if integers else grid
        density = f.density(grid)
        height = or_empty(density + f.weight(grid))
        top = height.max(axis=0)
        peak = pt.switch(top > best, pt.switch(height >= top, grid, -np.inf).max(axis=0), peak)
        best = pt.maximum(best, top)
        # A weight that is not monotone may come back to one between the points of the grid.
        reach = height if f.monotone else or_empty(density)
        # A tail's mass is about its height times its distance.
        matters = reach + pt.log1p(abs(grid - peak) / f.scale) > best - _DEPTH
        low = pt.switch(matters, grid, peak).min(axis=0)
        high = pt.switch(matters, grid, peak).max(axis=0)
        new_first = pt.switch(grid < pt.minimum(low, peak), grid, first).max(axis=0)
        new_last = pt.switch(grid > pt.maximum(high, peak), grid, last).min(axis=0)
        shrinking = (count < 1) | (new_last - new_first < 0.5 * (last - first))
        return [new_first, new_last, peak, best], ~shrinking.any()

    zero = pt.zeros_like(f.start)
    state, _ = repeat(step, [zero + f.lower, zero + f.upper, f.start, zero + EMPTY], _SEARCHES)
    return state[0], state[1]


def log_size(x: TensorVariable) -> TensorVariable:
    return pt.log(abs(x) + 1e-300)


def _excess(errors: TensorVariable, masses: TensorVariable, noise: Value) -> TensorVariable:
    """The estimated error of the logarithm of the total, in units of max(1, its size)."""
    shift = masses.max(axis=0)
    total = pt.exp(masses - shift).sum(axis=0)
    error = pt.exp(pt.minimum(errors - shift, 700.0)).sum(axis=0) / total
    return (error - noise) / pt.maximum(abs(shift + pt.log(total)), 1.0)


def _measure(
    f: _Integrand, panels: Intervals | Integers, left: TensorVariable, right: TensorVariable
) -> tuple[TensorVariable, TensorVariable, TensorVariable, TensorVariable]:
    """The logarithms of each panel's error and mass; its nodes, and the log heights there."""
    nodes, weights, odd, even = panels.rule(left, right)
    height = pt.maximum(f.height(nodes), EMPTY)
    shift = height.max(axis=0)
    values = pt.exp(height - shift)
    mass = shift + log_size((weights * values).sum(axis=0))
    error = abs((odd * values).sum(axis=0)) + abs((even * values).sum(axis=0))
    error = shift + log_size(error + panels.unseen_error(left, right, values))
    return pt.switch(panels.lacks_rule(left, right), -EMPTY, error), mass, nodes, height


def _extent(
    nodes: TensorVariable, height: TensorVariable, masses: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """The least and the greatest node that counts. Beyond them a derivative may not be finite."""
    counts = height >= masses.max(axis=0) - _NEGLIGIBLE
    low = pt.switch(counts, nodes, np.inf).min(axis=(0, 1))
    return low, pt.switch(counts, nodes, -np.inf).max(axis=(0, 1))


def _first_state(
    f: _Integrand, panels: Intervals | Integers, cuts: int
) -> tuple[list[TensorVariable], int]:
    """The state of `_log_total`, with room for this many cuts, and the panels that it has."""
    first, last = panels.whole(*_window(f, panels.integers))
    zero = pt.zeros_like(f.start)
    if not f.kinked:
        empty = leading(np.zeros(1 + cuts), zero.ndim)
        nothing = empty + zero + EMPTY
        return [empty + first, empty + last, nothing, nothing, zero + np.inf, zero - np.inf], 1
    lefts, rights, count = first_panels(f.weight, first, last, panels.integers)
    errors, masses, nodes, height = _measure(f, panels, lefts, rights)
    room = leading(np.zeros(cuts), zero.ndim) + zero
    pairs = (lefts, first), (rights, last), (errors, EMPTY), (masses, EMPTY)
    state = [pt.concatenate([part, room + filler]) for part, filler in pairs]
    return [*state, *_extent(nodes, height, masses)], count


def _log_total(f: _Integrand, panels: Intervals | Integers) -> TensorVariable:
    most = (_PANELS if f.monotone else _PANELS_IF_NOT_MONOTONE) - 1
    initial, given = _first_state(f, panels, most)
    # The cut that fills each slot, counted from 1.
    slot = leading(np.arange(1 - given, most + 1), f.start.ndim)
    # A log probability near k is a difference of terms of size k log(k).
    noise = 3e-14 * abs(f.start) if panels.integers else 0.0

    def step(
        count: TensorVariable, *state: TensorVariable
    ) -> tuple[list[TensorVariable], TensorVariable]:
        lefts, rights, errors, masses, low, high = state
        place = pt.argmax(pt.switch(slot <= count, errors, -np.inf), axis=0)
        worst = pt.eq(slot + (given - 1), place)
        left, right = (pt.switch(worst, x, 0.0).sum(axis=0) for x in (lefts, rights))
        # A density may have a kink at `start`, so the first cut falls there.
        middle = panels.cut(left, right, f.start)
        ends = pt.stack([left, middle]), pt.stack([middle, right])
        error, mass, nodes, height = _measure(f, panels, *ends)
        lefts, rights, errors, masses = (
            pt.switch(worst, new[0], pt.switch(pt.eq(slot, count + 1), new[1], old))
            for old, new in zip(state, (*ends, error, mass), strict=False)
        )
        least, greatest = _extent(nodes, height, masses)
        low, high = pt.minimum(low, least), pt.maximum(high, greatest)
        unfinished = _excess(errors, masses, noise) > panels.aim
        return [lefts, rights, errors, masses, low, high], ~unfinished.any()

    (lefts, rights, errors, masses, low, high), cuts = repeat(step, initial, most)

    nodes, weights, _, _ = panels.rule(lefts[: cuts + given], rights[: cuts + given])
    weights = pt.switch((nodes >= low) & (nodes <= high), weights, 0.0)
    height = f.height(pt.minimum(pt.maximum(nodes, low), high))
    shift = frozen(height.max(axis=(0, 1)))
    total = shift + pt.log((weights * pt.exp(height - shift)).sum(axis=(0, 1)))
    return total + pt.switch(_excess(errors, masses, noise) <= panels.bound, 0.0, np.nan)


def log_integral(
    start: Value,
    scale: Value,
    lower: Value,
    upper: Value,
    density: Curve,
    weight: Curve,
    monotone: bool,
    coordinate: Curve | None = None,
) -> TensorVariable:
    return _log_total(
        _integrand(start, scale, lower, upper, density, weight, monotone), Intervals()
    )


def log_terms(heights: TensorVariable) -> TensorVariable:
    """log of the sum of exp(heights) along the first axis."""
    shift = frozen(pt.maximum(heights.max(axis=0), EMPTY))
    return shift + pt.log(pt.exp(heights - shift).sum(axis=0))


def log_sum(
    start: Value,
    scale: Value,
    lower: Value,
    upper: Value,
    density: Curve,
    weight: Curve,
    monotone: bool,
    ratio: Curve | None = None,
) -> TensorVariable:
    start, scale = pt.round(as_float(start)), pt.maximum(as_float(scale), 1.0)
    f = _integrand(start, scale, lower, upper, density, weight, monotone)
    span = known(as_float(upper) - as_float(lower))
    if span is not None and span.size and span.max() < _SHORT:
        k = f.lower + leading(np.arange(max(span.max(), 0) + 1), f.start.ndim)
        return log_terms(pt.switch(k <= f.upper, f.height(f.clip(k)), -np.inf))
    return _log_total(f, Integers(f.lower, f.upper))
