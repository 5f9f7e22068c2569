"""Trace the profile from alpha = 0 to both ends, so that no maximum is missed."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bayesel._errors import SpecificationError
from bayesel._inference.objective import Objective
from bayesel._inference.ridge import CLOSE, Point, Ridge, one_branch

# The scan ends at |alpha| sd(t) = 1e6, where G is a step to within rounding.
FARTHEST = math.asinh(1e6)
# Points this far below the top matter to no interval and hold no posterior mass.
IRRELEVANT = 15.0


def start_ridge(objective: Objective) -> Ridge:
    """The first point: at alpha = 0, or as near as the prior allows."""
    ridge = Ridge(objective)
    lower, upper = ridge.ends
    alpha = 0.0
    if not lower <= 0 <= upper:
        room = min(0.1 / ridge.scale, (upper - lower) / 2)
        alpha = float(np.clip(0, lower + room, upper - room))
    point = ridge.solve(alpha, [objective.inside(objective.baseline.z, 0.01)], 1e-9)
    if point is None:
        raise SpecificationError(
            "The posterior density is zero or not finite at the two separate fits, where the "
            "search starts. Check that each prior allows values that the model can take."
        )
    ridge.add(point)
    return ridge


def _tolerance(ridge: Ridge, s: float) -> Callable[[float], float]:
    """Precise near the top, and rough far below it."""
    top = ridge.top.value
    floor = 1e-6 if abs(s) > 3 else 3e-3
    return lambda value: max(floor, 0.02 * (top - value - 5))


def _is_done(ridge: Ridge, point: Point, before: Point) -> bool:
    s, size = abs(ridge.s(point.alpha)), ridge.objective.likelihood.size
    drop = ridge.top.value - point.value
    outward = point.slope * point.alpha
    if outward < 0 and drop > 50 + 0.1 * size:
        return True
    if s < 4:
        return False
    level = abs(outward) < 2e-6 and abs(point.value - before.value) < 2e-5
    # From here on the slope in log(alpha) shrinks, so ten times it is more than is left to gain.
    return level or s >= FARTHEST or drop > IRRELEVANT + 0.005 * size + 10 * max(outward, 0)


def _extend(ridge: Ridge, direction: int, report: Callable[[str], None]) -> None:
    end = ridge.ends[direction > 0]
    point, shrink = ridge.points[-1 if direction > 0 else 0], 1.0
    for _ in range(80):
        if point.alpha == end or shrink < 0.1:
            return
        s = ridge.s(point.alpha)
        s += direction * shrink * (0.3 if abs(s) < 1 else 0.45 if abs(s) < 3.5 else 0.9)
        report(f"at alpha = {ridge.alpha(s):.3g}")
        found = ridge.step_from(point, ridge.alpha(s), _tolerance(ridge, s))
        if found is None or not found.solution.solved:
            if shrink > 0.2 or found is None or (abs(s) > 4 and found.value < point.value):
                shrink /= 2.5
                continue
        point, before, shrink = ridge.add(found), point, min(1.0, 2 * shrink)
        if _is_done(ridge, point, before):
            return


def _mend_branches(ridge: Ridge) -> None:
    """Where neighbours lie on different local maxima, carry each over to the other's alpha."""
    tried: set[tuple[Point, float]] = set()
    for _ in range(60):
        pairs = [pair for pair in pairwise(ridge.points) if not one_branch(*pair)]
        floor = ridge.top.value - 4 * IRRELEVANT - 0.01 * ridge.objective.likelihood.size
        moves = [
            (source, target)
            for pair in pairs
            for source, target in (pair, pair[::-1])
            if (source, target.alpha) not in tried and source.value > floor
        ]
        if not moves:
            return
        source, target = max(moves, key=lambda move: move[0].value)
        tried.add((source, target.alpha))
        found = ridge.step_from(source, target.alpha, _tolerance(ridge, ridge.s(target.alpha)))
        if found is not None and found.value > target.value + 10 * CLOSE:
            ridge.add(found)


def _fill_peaks(ridge: Ridge) -> None:
    """Add a point wherever the cubic through two neighbours has a peak between them."""
    u = np.linspace(0, 1, 41)[1:-1]
    for left, right in list(pairwise(ridge.points)):
        first, last = ridge.s(left.alpha), ridge.s(right.alpha)
        rise = right.value - left.value
        slopes = [
            p.slope * (last - first) * math.cosh(s) / ridge.scale
            for p, s in ((left, first), (right, last))
        ]
        cubic = u * rise + u * (1 - u) * ((1 - u) * (slopes[0] - rise) - u * (slopes[1] - rise))
        peaks = np.flatnonzero(
            (cubic > np.r_[0, cubic[:-1]] + 1e-6) & (cubic > np.r_[cubic[1:], rise])
        )
        for i in peaks:
            s = first + u[i] * (last - first)
            ridge.at(ridge.alpha(s), _tolerance(ridge, s))


def scan(ridge: Ridge, report: Callable[[str], None]) -> None:
    uphill = 1 if ridge.points[0].slope > 0 else -1
    for direction in (uphill, -uphill):
        _extend(ridge, direction, report)
    _mend_branches(ridge)
    _fill_peaks(ridge)
