"""Primitives for jets with many variables, of which each part of a formula uses few.

An ordered outcome has a variable for each cut point, and each level uses two. Carrying all their
second derivatives through every step would make the code grow with the cube of the levels.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesel._math.simd import special
from bayesel._math.simd.jet import Jet, Term, collect
from bayesel._math.simd.program import Cell, Cells

# The variables that stand for a level's two cut points inside a loop. No kernel has so many.
_LOWER, _UPPER = 10_000, 10_001


def look_up(table: np.ndarray, position: Jet | float, like: Jet) -> Jet:
    program = (position if isinstance(position, Jet) else like).program
    return Jet(program.read_data(table, Jet.of(program, position).value))


def locally(function: Callable[..., Jet], *arguments: Jet) -> Jet:
    """Differentiate `function` in its own arguments, and then apply the chain rule once."""
    inner = function(
        *(Jet(x.value, {(a,): 1.0} if x.derivatives else {}) for a, x in enumerate(arguments))
    )
    pairs = [
        (key, inner.derivatives[a,] * term)
        for a, x in enumerate(arguments)
        if (a,) in inner.derivatives
        for key, term in x.derivatives.items()
    ]
    for a, x in enumerate(arguments):
        bent = collect(
            ((j,), inner.derivatives[max(a, b), min(a, b)] * right)
            for b, other in enumerate(arguments)
            if (max(a, b), min(a, b)) in inner.derivatives
            for j, right in other.slopes()
        )
        pairs += [
            ((i, j), left * right)
            for i, left in x.slopes()
            for (j,), right in bent.items()
            if j <= i
        ]
    return Jet(inner.value, collect(pairs))


def _in_cuts(
    key: tuple[int, ...], level: int, variables: Sequence[int]
) -> tuple[tuple[int, ...], float] | None:
    """The derivative that a level's own stands for, and how often; None beyond the outer cuts."""
    places = {_LOWER: level - 1, _UPPER: level}
    if any(not 0 <= places[i] < len(variables) for i in key if i in places):
        return None
    real = sorted((variables[places[i]] if i in places else i for i in key), reverse=True)
    return tuple(real), 2.0 if len(set(real)) < len(set(key)) else 1.0


def log_level_sum(cuts: Sequence[Jet], term: Callable[[Jet, Jet, Jet], Jet]) -> Jet:
    """Each cut point must be one of the kernel's variables, or have no derivatives."""
    program, count = cuts[0].program, len(cuts) + 1
    variables = [key[0] for cut in cuts for key in cut.derivatives]
    below, above = Cells(program, count), Cells(program, count)
    for k, (lower, upper) in enumerate(
        zip([cuts[0] - 1, *cuts], [*cuts, cuts[-1] + 1], strict=True)
    ):
        below.set(k, lower.value)
        above.set(k, upper.value)

    def at(place: int | str, level: Jet) -> Jet:
        lower, upper = (
            Jet(side.get(place), {(i,): 1.0} if variables else {})
            for side, i in ((below, _LOWER), (above, _UPPER))
        )
        found = term(level, lower, upper)
        # The derivatives of exp(term), over exp(term).
        return found.chain(found.value, 1.0, 1.0)

    # This trace only shows which derivatives there are. The compiler drops its code.
    keys = list(at(0, Jet.of(program, 0.0)).derivatives)
    own = {key: Cells(program, count) for key in keys if key[0] >= _LOWER}
    shared = {key: Cell(program, 0.0) for key in keys if key not in own}
    heights, peak, total = Cells(program, count), Cell(program, -1e300), Cell(program, 0.0)
    with program.loop(count) as place:
        found = at(place, Jet(program.entry_of(range(count), place)))
        highest = found.value.at_least(peak.get())
        shrink, weight = special.exp(peak.get() - highest), special.exp(found.value - highest)
        peak.set(highest)
        heights.set(place, found.value)
        total.set(total.get() * shrink + weight)
        for key, cell in shared.items():
            cell.set(cell.get() * shrink + (weight > 0).pick(weight * found.derivatives[key], 0))
        for key, cells in own.items():
            cells.set(place, found.derivatives[key])

    pairs: list[tuple[tuple[int, ...], Term]] = [(key, cell.get()) for key, cell in shared.items()]
    for level in range(count if own else 0):
        weight = special.exp(heights.get(level) - peak.get())
        for key, cells in own.items():
            if real := _in_cuts(key, level, variables):
                pairs.append((real[0], cells.get(level) * weight * real[1]))
    return Jet(total.get(), collect(pairs)).log() + Jet(peak.get())
