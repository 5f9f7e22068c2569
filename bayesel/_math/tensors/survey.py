"""A survey of a density of unknown shape (see `bayesel._math.survey`), as a graph.

Each row starts with one panel for its whole support, and cuts a panel in two at each step: the one
with the largest error, or, while mass is missing, the one most likely to hold it.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesel._math import survey
from bayesel._math.arrays import kinks_in
from bayesel._math.rules import NODES
from bayesel._math.survey import EMPTY, Survey
from bayesel._math.tensors.kinks import first_panels
from bayesel._math.tensors.loops import repeat
from bayesel._math.tensors.panels import Integers, Intervals, leading
from bayesel._math.tensors.quadrature import log_size, log_terms, or_empty
from bayesel._math.tensors.tools import as_float, frozen

# JAX evaluates every panel, needed or not, so this weighs its time against the reach of a sum
# that must go one by one.
_PANELS = 128
# The null rules of all panels together, relative to the total. Cutting aims at the first, which
# keeps the error at a jump under that allowed in the mass. The second must hold.
_AIM, _BOUND = 1e-9, 1e-6
# A node this far below the highest, in logarithms, adds nothing.
_DEPTH = 100.0


class _Panels(NamedTuple):
    """Panels along the first axis. All but their ends are logarithms."""

    lefts: TensorVariable
    rights: TensorVariable
    masses: TensorVariable
    mass_errors: TensorVariable
    totals: TensorVariable
    total_errors: TensorVariable
    # The height of a mode of the density that may lie between two nodes.
    summits: TensorVariable


def _peaks(heights: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """The number of peaks among the nodes, and the greatest log height that one may hide."""
    before, middle, after = heights[:-2], heights[1:-1], heights[2:]
    drop = middle - pt.minimum(before, after)
    peak = (middle >= before) & (middle > after) & (drop > survey.LEAST_PEAK)
    steep = peak & (drop > survey.STEEP_DROP) & (drop < -0.5 * EMPTY)
    summits = pt.switch(steep, middle + survey.HIDDEN_RISE * drop, EMPTY)
    return as_float(peak).sum(axis=0), summits.max(axis=0)


class _Search:
    def __init__(self, task: Survey[TensorVariable]) -> None:
        self.task, self.gap = task, 1.0 if task.integers else 0.0
        start, self.scale, self.first, self.last, self.lower, self.upper = (
            frozen(as_float(x))
            for x in (task.start, task.scale, task.first, task.last, task.lower, task.upper)
        )
        # The curves may depend on more axes than the other arguments have.
        every = task.density(start) + task.weight(start) + start + self.scale
        self.zero = frozen(pt.zeros_like(every + self.last + self.lower + self.upper))
        self.start = start + self.zero
        self.rule = Integers(self.first, self.last) if task.integers else Intervals()
        self.noise = survey.COUNT_NOISE * abs(self.start) * self.gap
        self.initial, self.given = self._first_state()
        # The cut that fills each slot, counted from 1.
        self.slot = leading(np.arange(1 - self.given, _PANELS), self.zero.ndim)

    def _first_state(self) -> tuple[list[TensorVariable], int]:
        """The peaks and the panels before any cut, and how many of the panels are in use."""
        first, last = self.zero + self.first, self.zero + self.last + self.gap
        fillers = [first, last, *[self.zero + EMPTY] * 5]
        if not kinks_in(self.task.weight, self.start):
            room = leading(np.zeros(_PANELS), self.zero.ndim)
            return [self.zero, *(room + filler for filler in fillers)], 1
        lefts, rights, count = first_panels(self.task.weight, first, last, self.task.integers)
        panels, peaks = self._measure(lefts, rights)
        room = leading(np.zeros(_PANELS - 1), self.zero.ndim)
        pairs = zip(panels, fillers, strict=True)
        return [peaks, *(pt.concatenate([part, room + filler]) for part, filler in pairs)], count

    def inside(self, left: TensorVariable, right: TensorVariable) -> TensorVariable:
        return (left >= self.lower) & (right <= self.upper + self.gap)

    def _long(self, left: TensorVariable, right: TensorVariable) -> TensorVariable:
        return right - left > (NODES if self.task.integers else survey.NARROWEST)

    def _measure(
        self, left: TensorVariable, right: TensorVariable
    ) -> tuple[_Panels, TensorVariable]:
        """New panels, and the number of peaks in those that go one by one."""
        nodes, weights, odd, even = self.rule.rule(left, right)
        density = or_empty(self.task.density(nodes) + 0 * nodes)
        both = or_empty(density + self.task.weight(nodes))
        long, unusable = self._long(left, right), self.rule.lacks_rule(left, right)
        for edge in (self.lower, self.upper + self.gap):
            unusable = unusable | ((left < edge) & (edge < right))
        both = pt.switch(self.inside(left, right), both, EMPTY)
        peaks, summits = _peaks(density)
        # The check of the mass guards the density's own peaks, but not one that the weight makes.
        unseen = pt.switch(long & (summits <= EMPTY), _peaks(both)[1], EMPTY)
        found = []
        for heights, least_error in ((density, EMPTY), (both, unseen)):
            shift = heights.max(axis=0)
            values = pt.exp(heights - shift)
            error = abs((odd * values).sum(axis=0)) + abs((even * values).sum(axis=0))
            error = pt.maximum(shift + log_size(error), least_error)
            total = shift + log_size((weights * values).sum(axis=0))
            found += [pt.switch(unusable, EMPTY, total), pt.switch(unusable, -EMPTY, error)]
        return _Panels._make([left, right, *found, summits]), pt.switch(long, 0.0, peaks).sum(
            axis=0
        )

    def _if_rough(
        self, panels: _Panels, peaks: TensorVariable, sums: TensorVariable, errors: TensorVariable
    ) -> TensorVariable:
        """The errors, where a long panel of counts cannot be taken for smooth."""
        left, right, jagged = panels.lefts, panels.rights, peaks > survey.MOST_PEAKS
        long, total = self._long(left, right), log_terms(sums)
        errors = pt.switch(
            long & (jagged | (left < survey.TERM_BY_TERM)), pt.maximum(errors, sums), errors
        )
        # Its nodes may all fall between the heaps, so it must not even touch a panel that matters.
        matters = ~long & (sums > pt.maximum(total + np.log(_AIM), 0.5 * EMPTY))
        low = pt.switch(matters, left, np.inf).min(axis=0)
        high = pt.switch(matters, right, -np.inf).max(axis=0)
        touches = jagged & long & (right >= low) & (left <= high)
        return pt.switch(touches, pt.maximum(errors, total), errors)

    def errors(self, panels: _Panels, peaks: TensorVariable) -> TensorVariable:
        """Each panel's larger relative error, in logarithms, beyond what rounding explains."""
        total = log_terms(panels.totals)
        of_mass, of_total = panels.mass_errors, panels.total_errors
        if self.task.integers:
            of_mass = self._if_rough(panels, peaks, panels.masses, of_mass)
            of_total = self._if_rough(panels, peaks, panels.totals, of_total)
        of_total = pt.switch(of_total > 0.5 * EMPTY, of_total - total, EMPTY)
        rounding = self.noise + survey.COUNT_NOISE * pt.minimum(abs(total), 1e13)
        return pt.maximum(
            of_mass - pt.log1p(self.noise / _AIM), of_total - pt.log1p(rounding / _AIM)
        )

    def is_whole(self, panels: _Panels) -> TensorVariable:
        return abs(log_terms(panels.masses)) < survey.MASS_ERROR + self.noise

    def _promise(self, panels: _Panels, peaks: TensorVariable) -> TensorVariable:
        """By Chebyshev's inequality, missing mass thins with the square of its distance."""
        left, right = panels.lefts, panels.rights
        distance = pt.maximum(pt.maximum(left - self.start, self.start - right), 0.0)
        promise = (right - left) / (distance + self.scale) ** 2
        # A steep peak comes first, unless the density has them everywhere.
        hides = (panels.summits > np.log(survey.MASS_ERROR)) & (peaks <= survey.MOST_PEAKS)
        promise = pt.switch(hides, -EMPTY, promise)
        return pt.switch(self._long(left, right), promise, 0.0)

    def _cut(self, left: TensorVariable, right: TensorVariable) -> TensorVariable:
        middle = self.rule.cut(left, right, self.start)
        for edge in (self.lower, self.upper + self.gap):
            middle = pt.switch((left < edge) & (edge < right), edge, middle)
        return middle

    def _step(
        self, count: TensorVariable, peaks: TensorVariable, *state: TensorVariable
    ) -> tuple[list[TensorVariable], TensorVariable]:
        panels = _Panels(*state)
        errors = self.errors(panels, peaks)
        need = pt.switch(log_terms(errors) > np.log(_AIM), errors, self._promise(panels, peaks))
        place = pt.argmax(pt.switch(self.slot <= count, need, -np.inf), axis=0)
        worst = pt.eq(self.slot + (self.given - 1), place)
        left, right = (pt.switch(worst, x, 0.0).sum(axis=0) for x in state[:2])
        middle = self._cut(left, right)
        halves, more_peaks = self._measure(pt.stack([left, middle]), pt.stack([middle, right]))
        fresh = pt.eq(self.slot, count + 1)
        pairs = zip(panels, halves, strict=True)
        panels = _Panels(*(pt.switch(worst, b[0], pt.switch(fresh, b[1], a)) for a, b in pairs))
        # Cutting a short panel again would count its peaks twice.
        peaks = peaks + pt.switch(self._long(left, right), more_peaks, 0.0)
        done = (log_terms(self.errors(panels, peaks)) <= np.log(_AIM)) & self.is_whole(panels)
        return [peaks, *panels], done.all()

    def run(self) -> tuple[_Panels, TensorVariable, TensorVariable]:
        """The panels, the number of cuts that made them, and where they can be trusted."""
        (peaks, *state), cuts = repeat(self._step, self.initial, _PANELS - 1)
        panels = _Panels(*state)
        exact = log_terms(self.errors(panels, peaks)) <= np.log(_BOUND)
        return panels, cuts, exact & self.is_whole(panels)


def log_survey(task: Survey[TensorVariable]) -> TensorVariable:
    search = _Search(task)
    panels, cuts, trusted = search.run()
    ends = panels.lefts[: cuts + search.given], panels.rights[: cuts + search.given]
    nodes, weights, _, _ = search.rule.rule(*ends)
    density = frozen(or_empty(task.density(nodes) + 0 * nodes))
    heights = frozen(density + task.weight(nodes))
    inside = search.inside(*ends) & pt.neq(weights, 0)
    shift = pt.switch(inside, or_empty(heights), EMPTY).max(axis=(0, 1))
    matters = inside & (density > shift - _DEPTH) & (density > EMPTY)
    # A weight that is NaN where it matters must reach the result.
    counts = matters & ~(heights <= pt.maximum(shift - _DEPTH, EMPTY))
    # At the other nodes a derivative may not be finite, so the highest node stands in for them.
    heights = or_empty(heights)
    highest = pt.switch(heights >= heights.max(axis=(0, 1)), nodes, -np.inf).max(axis=(0, 1))
    nodes = pt.switch(counts, nodes, highest)
    logs = pt.switch(counts, task.density(nodes) + task.weight(nodes) - shift, 0.0)
    total = (pt.switch(counts, weights, 0.0) * pt.exp(logs)).sum(axis=(0, 1))
    some = counts.any(axis=(0, 1))
    result = pt.switch(some, shift + pt.log(pt.switch(some, total, 1.0)), -np.inf)
    return result + pt.switch(trusted, 0.0, np.nan)
