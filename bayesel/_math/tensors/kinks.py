"""The first panels of a sum or an integral whose weight has kinks: none has a kink inside."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesel._math.arrays import kinks_in
from bayesel._math.rules import NODES
from bayesel._math.tensors.loops import repeat
from bayesel._math.tensors.panels import leading, longest_rule
from bayesel._math.tensors.tools import frozen
from bayesel._math.types import Value

# These narrow the widest range, that of log y over all doubles, to rounding error.
_BISECTIONS = 62


def _integer_edges(knots: np.ndarray) -> np.ndarray:
    """A panel of `NODES` integers goes one by one, so it alone may cross knots."""
    edges = [np.ceil(knots[0])]
    while edges[-1] < knots[-1]:
        following = knots[np.searchsorted(knots, edges[-1], side="right")]
        edges.append(edges[-1] + longest_rule(max(int(following - edges[-1]) + 1, NODES)))
    return np.array(edges)


def _interval_edges(
    weight: Callable[[TensorVariable], Value],
    knots: np.ndarray,
    first: TensorVariable,
    last: TensorVariable,
) -> TensorVariable:
    """Where the kinked function's argument, which is monotone, reaches each knot; in order."""

    def argument(v: TensorVariable) -> Value:
        return kinks_in(weight, v)[0].argument

    rises = argument(first) <= argument(last)
    aims = pt.switch(rises, leading(knots, first.ndim), leading(knots[::-1], first.ndim))

    def halve(
        count: TensorVariable, low: TensorVariable, high: TensorVariable
    ) -> tuple[list[TensorVariable], TensorVariable]:
        middle = 0.5 * (low + high)
        short = pt.eq(argument(middle) < aims, rises)
        ends = [pt.switch(short, middle, low), pt.switch(short, high, middle)]
        return ends, count >= _BISECTIONS

    zeros = pt.zeros_like(aims + first)
    return repeat(halve, [zeros + first, zeros + last], _BISECTIONS)[0][0]


def first_panels(
    weight: Callable[[TensorVariable], Value],
    first: TensorVariable,
    last: TensorVariable,
    integers: bool,
) -> tuple[TensorVariable, TensorVariable, int]:
    """The left and the right ends, along a new first axis, and their number.

    The weight must have kinks, and `first` and `last` the shape of the result. A panel outside a
    row's range is empty.
    """
    knots = np.unique(kinks_in(weight, first)[0].knots)
    if integers:
        knots = _integer_edges(knots)
        inner = pt.minimum(pt.maximum(leading(knots, first.ndim), first), last)
    else:
        inner = _interval_edges(weight, knots, first, last)
    lefts, rights = pt.concatenate([first[None], inner]), pt.concatenate([inner, last[None]])
    return frozen(lefts), frozen(rights), len(knots) + 1
