"""What the kernels and the graphs share when they sum a density of unknown shape.

No rule that looks only at a density's tail can tell that another mode lies beyond it. So a survey
covers the whole support, and totals the density alone on the very nodes on which it totals
density * weight. The first total must be one. Where it is not, the nodes have missed something:
the survey looks closer, and in the end gives NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bayesel._math.types import Value

# How far the mass may be from one. A formula written with gammaln loses about this much to
# rounding at a shape of 1e8, so a smaller bound would refuse sound densities.
MASS_ERROR = 1e-7
# A log probability near the count k is a difference of terms of size k log(k). This times k
# bounds its rounding error, up to the largest count, beyond which nothing of it is left.
COUNT_NOISE, LARGEST_COUNT = 1e-13, 1e12
# Counts below this are summed one by one, which needs no smoothness and costs little.
TERM_BY_TERM = 400
# A probability function with more peaks than this is heaped or has gaps, and is summed one by
# one throughout. A peak must stand out from rounding error by the second number, in logarithms.
MOST_PEAKS, LEAST_PEAK = 3, 1e-6
# A node that tops both its neighbours, and one of them by this much in logarithms, may stand beside
# a narrow mode. A parabola through the three rises above it by less than this share of that drop.
STEEP_DROP, HIDDEN_RISE = 5.0, 0.5
# A drop within a panel this narrow is a jump, and hides no mode.
NARROWEST = 1e-9
# A node with less than this share of the greatest height is left out. It adds nothing to the
# total, and so far out a formula's derivatives, such as 1 / y^2, may overflow.
NEGLIGIBLE = 1e-16
# Stands for log 0, and leaves room to take differences.
EMPTY = -1e300


@dataclass(frozen=True)
class Survey[V: Value]:
    """The total of exp(density + weight) over [lower, upper], where weight <= 0.

    exp(density) has mass one on [first, last], which is finite. `start` is near its mean, and
    `scale` is its spread. `monotone` promises that a weight that has begun to fall keeps falling.
    Derivatives pass through the two curves only.
    """

    density: Callable[[V], V | float]
    weight: Callable[[V], V | float]
    start: V
    scale: V | float
    first: V | float
    last: V | float
    lower: V | float
    upper: V | float
    integers: bool
    monotone: bool
    # The point at which the weight has the kink of a knot, where that is not the knot itself.
    coordinate: Callable[[V], V | float] | None = None
