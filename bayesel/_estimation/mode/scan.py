"""Trace the profile from alpha = 0 to both ends, so that no maximum is missed."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bayesel._distributions.dependence import Standardized
from bayesel._errors import SpecificationError
from bayesel._estimation.mode.curve import CLOSE, Point, ProfileCurve, one_branch
from bayesel._estimation.objective import Objective

# The scan ends at |alpha| sd(t) = 1e6, where G is a step to within rounding.
FARTHEST = math.asinh(1e6)
# Points this far below the top matter to no interval and hold no posterior mass.
IRRELEVANT = 15.0


def start_curve(objective: Objective) -> ProfileCurve:
    """The first point: at alpha = 0, or as near as the prior allows."""
    curve = ProfileCurve(objective)
    lower, upper = curve.ends
    alpha = 0.0
    if not lower <= 0 <= upper:
        room = min(0.1 / curve.scale, (upper - lower) / 2)
        alpha = float(np.clip(0, lower + room, upper - room))
    point = curve.solve(alpha, [objective.inside(objective.baseline.z, 0.01)], 1e-9)
    if point is None:
        raise SpecificationError(
            "The posterior density is zero or not finite at the two separate fits, where the "
            "search starts. Check that each prior allows values that the model can take."
        )
    curve.add(point)
    return curve


def _tolerance(curve: ProfileCurve, s: float) -> Callable[[float], float]:
    """Precise near the top, and rough far below it.

    Far out, a climb along a narrow crest gains little at each step however much is left. A rough
    result there could close an interval that is open.
    """
    top = curve.top.value
    if abs(s) > 5 and curve.points[-1 if s > 0 else 0].value > top - IRRELEVANT:
        return lambda value: 1e-6
    floor = 1e-6 if abs(s) > 3 else 3e-3
    return lambda value: max(floor, 0.02 * (top - value - 5))


def _stride(curve: ProfileCurve, point: Point, before: Point) -> float:
    """The next step in s, or 0 where nothing further out can matter."""
    s, likelihood = abs(curve.s(point.alpha)), curve.objective.likelihood
    drop = curve.top.value - point.value
    outward = point.slope * point.alpha
    if s >= FARTHEST or (outward < 0 and drop > 50 + 0.1 * likelihood.size):
        return 0.0
    if s < 3.3:
        return 0.3 if s < 1 else 0.45
    # From here on the slope in log(alpha) shrinks, so ten times it is more than is left to gain.
    if s > 4 and drop > IRRELEVANT + 0.001 * likelihood.size + 10 * max(outward, 0):
        return 0.0
    slack = 2e-5 + 2e-3 * min(drop, 1.0)
    # Beyond s = 7 the slope is a small difference of large terms.
    if (s < 7 and abs(outward) > slack) or abs(point.value - before.value) > 10 * slack:
        return 0.9
    # The profile is level. But unless t(y) is standardized, some rows can have a far smaller t
    # than the rest, and begin to matter only at a far larger alpha.
    return 0.0 if s > 7 or isinstance(likelihood.recipe.dependence, Standardized) else 2.3


def _extend(curve: ProfileCurve, direction: int, report: Callable[[str], None]) -> None:
    end = curve.ends[direction > 0]
    point = before = curve.points[-1 if direction > 0 else 0]
    shrink = 1.0
    for _ in range(80):
        stride = _stride(curve, point, before) if point is not before else 0.3
        if point.alpha == end or not stride:
            return
        if shrink < 0.1:
            break
        s = curve.s(point.alpha) + direction * shrink * stride
        report(f"at alpha = {curve.alpha(s):.3g}")
        found = curve.step_from(point, curve.alpha(s), _tolerance(curve, s))
        if found is not None and not found.solution.solved and found.value < point.value:
            # Far out, a shorter step does no better.
            if abs(s) > 7:
                return
            found = found if shrink < 0.2 and abs(s) < 4 else None
        if found is None:
            shrink /= 2.5
        else:
            point, before, shrink = curve.add(found), point, min(1.0, 2 * shrink)
    curve.stalled.append(point)


def _matters(curve: ProfileCurve, point: Point) -> bool:
    """Whether a point deserves a closer look. Far out, that is slow, and so only if it is high."""
    return abs(curve.s(point.alpha)) < 4 or point.value > curve.top.value - IRRELEVANT


def _mend_branches(curve: ProfileCurve) -> None:
    """Where neighbours lie on different local maxima, carry each over to the other's alpha."""
    tried: set[tuple[Point, float]] = set()
    for _ in range(60):
        pairs = [pair for pair in pairwise(curve.points) if not one_branch(*pair)]
        floor = curve.top.value - 4 * IRRELEVANT - 0.01 * curve.objective.likelihood.size
        moves = [
            (source, target)
            for pair in pairs
            for source, target in (pair, pair[::-1])
            if (source, target.alpha) not in tried
            and source.value > floor
            and _matters(curve, source)
        ]
        if not moves:
            return
        source, target = max(moves, key=lambda move: move[0].value)
        tried.add((source, target.alpha))
        found = curve.step_from(source, target.alpha, _tolerance(curve, curve.s(target.alpha)))
        if found is not None and found.value > target.value + 10 * CLOSE:
            curve.add(found)


def _fill_peaks(curve: ProfileCurve) -> None:
    """Add a point wherever the cubic through two neighbours has a peak between them."""
    u = np.linspace(0, 1, 41)[1:-1]
    for left, right in list(pairwise(curve.points)):
        if not (_matters(curve, left) or _matters(curve, right)):
            continue
        first, last = curve.s(left.alpha), curve.s(right.alpha)
        rise = right.value - left.value
        slopes = [
            p.slope * (last - first) * math.cosh(s) / curve.scale
            for p, s in ((left, first), (right, last))
        ]
        cubic = u * rise + u * (1 - u) * ((1 - u) * (slopes[0] - rise) - u * (slopes[1] - rise))
        peaks = np.flatnonzero(
            (cubic > np.r_[0, cubic[:-1]] + 1e-6) & (cubic > np.r_[cubic[1:], rise])
        )
        for i in peaks[cubic[peaks] > min(rise, 0) + CLOSE]:
            s = first + u[i] * (last - first)
            curve.at(curve.alpha(s), _tolerance(curve, s))


def scan(curve: ProfileCurve, report: Callable[[str], None]) -> None:
    uphill = 1 if curve.points[0].slope > 0 else -1
    for direction in (uphill, -uphill):
        _extend(curve, direction, report)
    _mend_branches(curve)
    _fill_peaks(curve)
    # Rough heights could not tell a flat top from a sloping one.
    near = [point for point in curve.points if point.value > curve.top.value - 0.02]
    for point in near if len(near) > 2 else []:
        if point.solution.gain > 1e-6:
            curve.at(point.alpha, 1e-7)
