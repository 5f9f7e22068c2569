"""Adaptive sums and integrals of density * weight, where the weight is at most one.

Each lane finds the mass of its own integrand and marches outward from it in panels. Nodes carry
no derivatives, so the result's derivatives are taken under the integral sign. A lane that cannot
meet its error bound gives NaN.
"""

import math
from collections.abc import Callable

from bayesel._math.simd import rules, special
from bayesel._math.simd.jet import Jet, JetCell, choose
from bayesel._math.simd.program import Cell, Mask, Vector

type Curve = Callable[[Jet], Jet | float]

# What lies beyond the last term or panel, relative to the total.
TAIL = 1e-11
# A panel's two highest Legendre coefficients, relative to the total. Gauss-Lobatto is exact to
# twice that degree, so its error is near the square; the integer rules are exact to that degree.
INTERVAL_ERROR, INTEGER_ERROR = 1e-6, 1e-9
_MOST_TERMS, _MOST_PANELS, _MOST_PROBES = 600, 600, 240
# Beyond this count, rounding leaves nothing of a log probability.
_LARGEST_COUNT = 1e12


class _Integrand:
    def __init__(
        self, density: Curve, weight: Curve, lower: Jet | float, upper: Jet | float, start: Jet
    ) -> None:
        self.program = start.program
        self.density, self.weight = density, weight
        self.lower, self.upper = (Jet.of(self.program, x).value for x in (lower, upper))

    def clip(self, v: Vector) -> Vector:
        return v.at_least(self.lower).at_most(self.upper)

    def logs(self, v: Vector) -> tuple[Jet, Jet]:
        node = Jet(v)
        return Jet.of(self.program, self.density(node)), Jet.of(self.program, self.weight(node))

    def height(self, v: Vector) -> Vector:
        density, weight = self.logs(v)
        return density.value + weight.value


def _find_peak(
    f: _Integrand, start: Vector, scale: Vector, wanted: Mask, integers: bool
) -> tuple[Vector, Vector, Vector]:
    """A point near the peak, the log height there, and a step over which it changes little."""
    program = f.program
    place, step = Cell(program, start), Cell(program, scale)
    best, busy = Cell(program, f.height(start)), Cell(program, wanted.pick(1, 0))
    with program.loop(_MOST_PROBES, lambda: busy.get() > 0):
        here, height, active = place.get(), best.get(), busy.get() > 0
        stride = step.get().rounded().at_least(1) if integers else step.get()
        lowest = Cell(program, height)
        with program.loop(2) as side:
            there = f.clip(here + program.entry_of([1.0, -1.0], side) * stride)
            value = f.height(there)
            better = active & (value > best.get())
            place.set(better.pick(there, place.get()))
            best.set(better.pick(value, best.get()))
            lowest.set(lowest.get().at_most(value))
        noise = 1e-14 * abs(height)
        climbed = best.get() > height + (1 + noise)
        narrow = (lowest.get() < height - (5 + noise)) & (stride > (1 if integers else 0))
        step.set(active.pick(stride * climbed.pick(2, narrow.pick(0.5, 1)), stride))
        busy.set((active & (climbed | narrow)).pick(1, 0))
    return place.get(), best.get(), step.get()


def _panel(
    f: _Integrand,
    like: Jet,
    shift: Vector,
    node: Callable[[str], tuple[Vector, Vector, Vector, Vector]],
) -> tuple[Jet, Vector]:
    """One panel's sum of exp(integrand - shift), and the estimate of its error."""
    program = f.program
    total, odd, even = JetCell(like), Cell(program, 0), Cell(program, 0)
    with program.loop(rules.NODES) as counter:
        v, weight, odd_weight, even_weight = node(counter)
        density, factor = f.logs(v)
        both = density + factor
        if factor.known_exp is None:
            height = special.exp(both.value - shift)
        else:
            # Saves a logarithm, unless the weight itself would underflow.
            cell = Cell(program, special.exp(density.value - shift) * factor.known_exp)
            with program.if_any(shift < -600):
                exact = special.exp(f.height(v) - shift)
                cell.set((shift < -600).pick(exact, cell.get()))
            height = cell.get()
        share = height * weight
        total.set(choose(height <= 0, total.get(), total.get() + both.chain(share, share, share)))
        odd.set(odd.get() + height * odd_weight)
        even.set(even.get() + height * even_weight)
    return total.get(), abs(odd.get()) + abs(even.get())


def _rest_is_small(
    f: _Integrand, end: Vector, back: Vector, log_total: Vector, monotone: bool
) -> Mask:
    """Bound what lies beyond `end` by the density's geometric tail times the largest weight."""
    logs = [Cell(f.program, 0) for _ in range(4)]
    with f.program.loop(2) as turn:
        density, weight = f.logs(end + back * f.program.entry_of([1.0, 0.0], turn))
        values = [density.value, weight.value, logs[0].get(), logs[1].get()]
        for cell, value in zip(logs, values, strict=True):
            cell.set(value)
    density_end, weight_end, density_before, weight_before = (cell.get() for cell in logs)
    decay = (density_before - density_end) / abs(back)
    bound = (decay > 0).pick((density_end - special.log(decay)).at_most(0), 0)
    if monotone:
        bound = bound + (weight_end < weight_before).pick(weight_end, 0)
    return (bound <= log_total + math.log(TAIL)) | (density_end < -1e300)


def _march(
    f: _Integrand, start: Jet, scale: Jet | float, wanted: Mask, monotone: bool, integers: bool
) -> Jet:
    program = f.program
    origin = f.clip(start.value.rounded() if integers else start.value)
    peak, shift, step = _find_peak(f, origin, Jet.of(program, scale).value, wanted, integers)
    density, weight = f.logs(peak)
    like = (density + weight).exp()
    # The size is a panel's width, or on the integers its level.
    first = 2.6 * step
    if integers:
        first = (special.log(first / rules.NODES) / math.log(2)).rounded().at_least(0)
    floor = 1.0 if integers else 0.05 * step.at_most(f.upper - f.lower)
    # With no weight there is no edge that could hide in a tail, under the smooth part's error.
    smooth = not isinstance(f.weight(Jet(peak)), Jet)
    error_bound = INTEGER_ERROR if integers else INTERVAL_ERROR * (20 if smooth else 1)
    tolerance = error_bound + 1e-13 * abs(shift)
    if integers:
        # A log probability near k is a difference of terms of size k log(k).
        tolerance = tolerance + 1e-13 * abs(peak)

    total, place, size = JetCell(like), Cell(program, peak), Cell(program, first)
    # A lane goes up (1), then down (-1), and is then done (0).
    # Beyond 1e12 the peak's height is the whole answer, to rounding.
    usable = wanted & (abs(shift) < 1e12)
    heading = Cell(program, usable.pick((peak < f.upper).pick(1, 1 if integers else -1), 0))
    with program.loop(_MOST_PANELS, lambda: abs(heading.get()) > 0):
        here, sign = place.get(), heading.get()
        room = (sign > 0).pick(f.upper - here, here - f.lower)
        if integers:
            # Panels shrink towards 0, where a derivative can be rough though the value is not.
            longest = (room + 1).at_most(sign.at_least(0.6) * (here + 1))
            fits = special.log(longest / rules.NODES) / math.log(2) - 0.5 - 1e-9
            level = size.get().at_most(fits.at_most(rules.LEVELS - 1).rounded()).at_least(0)
            table = rules.integer_rules()
            width = program.look_up(table.nodes, level * rules.NODES + (rules.NODES - 1))
        else:
            table, width = rules.interval_rule(), size.get().at_most(room)

        def node(counter: str) -> tuple[Vector, Vector, Vector, Vector]:
            if not integers:
                x, w, odd, even = (program.entry_of(part, counter) * width for part in table)
                return here + sign * x, w, odd, even
            entry = level * rules.NODES + program.entry_of(range(rules.NODES), counter)
            x, w, odd, even = (program.look_up(part, entry) for part in table)
            return here + sign * x.at_most(room), (x <= room).pick(w, 0), odd, even

        piece, error = _panel(f, like, shift, node)
        allowed = tolerance * (total.value.get() + piece.value).at_least(floor)
        active = abs(sign) > 0
        accepted = active & ~(error > allowed)
        total.set(choose(accepted, total.get() + piece, total.get()))
        end = here + sign * width.at_most(room)
        back = -sign * (1.0 if integers else 0.02 * width)
        log_total = special.log(total.value.get()) + shift
        over = (width >= room) | ~(log_total < math.inf)
        finished = accepted & (over | _rest_is_small(f, end, back, log_total, monotone))

        ease = error / allowed
        if integers:
            resized = level + accepted.pick((ease < 1e-2).pick(1, 0), -1)
        else:
            growth = (ease < 1e-4).pick(3, (ease < 1e-1).pick(2, 1.2))
            resized = width * accepted.pick(growth, (ease < 1e2).pick(0.65, 0.4))
        turn = peak - 1 if integers else peak
        more_below = (sign > 0) & (turn >= f.lower if integers else turn > f.lower)
        heading.set(finished.pick(more_below.pick(-1, 0), sign))
        place.set(finished.pick(turn, accepted.pick(end + sign if integers else end, here)))
        size.set(finished.pick(first, resized))
    result = choose(usable, total.get().log() + Jet(shift), density + weight)
    failed = abs(heading.get()) > 0
    return choose(failed | (peak > _LARGEST_COUNT) if integers else failed, math.nan, result)


def log_integral(
    start: Jet,
    scale: Jet | float,
    lower: Jet | float,
    upper: Jet | float,
    density: Curve,
    weight: Curve,
    monotone: bool,
) -> Jet:
    f = _Integrand(density, weight, lower, upper, start)
    return _march(f, start, scale, f.lower <= f.upper, monotone, integers=False)


def log_sum(
    start: Jet,
    scale: Jet | float,
    lower: Jet | float,
    upper: Jet | float,
    density: Curve,
    weight: Curve,
    monotone: bool,
    ratio: Callable[[Jet], Jet],
) -> Jet:
    """Term by term from `lower` where that is short, and by panels elsewhere."""
    program = start.program
    f = _Integrand(density, weight, lower, upper, start)
    first_density, first_weight = f.logs(f.lower)
    like = (first_density + first_weight + ratio(Jet(f.lower))).exp()
    mass = JetCell((first_density + ratio(Jet(f.lower))).exp(), first_density.exp())
    total, k, before = JetCell(like), Cell(program, f.lower), Cell(program, 0)
    reach = (start + 10 * scale).value.at_most(f.upper) - f.lower
    short = (reach < 400) & (first_density > -400)
    busy = Cell(program, short.pick(1, 0))
    with program.loop(_MOST_TERMS, lambda: busy.get() > 0):
        count = Jet(k.get())
        factor = Jet.of(program, weight(count)).exp()
        counted = (busy.get() > 0) & (factor.value > 0)
        total.set(choose(counted, total.get() + mass.get() * factor, total.get()))
        step = ratio(count)
        mass.set(mass.get() * step)
        # The terms to come sum to at most largest * mass / (1 - step), and to at most largest.
        largest = (factor.value < before.get()).pick(factor.value, 1) if monotone else 1.0
        allowed = TAIL * total.value.get()
        small = (largest * mass.value.get() <= allowed * (1 - step.value)) | (allowed >= largest)
        busy.set((small | (count.value >= f.upper) | ~(step.value >= 0)).pick(0, busy.get()))
        before.set(factor.value)
        k.set(count.value + 1)
    result = JetCell(like, total.get().log())
    again = ~short | (busy.get() > 0) | ~(total.value.get() > 1e-140)
    with program.if_any(again):
        result.set(choose(again, _march(f, start, scale, again, monotone, True), result.get()))
    return result.get()
