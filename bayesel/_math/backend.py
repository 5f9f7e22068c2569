"""The three ways to run a formula: on arrays, on PyTensor variables and on compiled vectors.

Each backend is a module with the primitives of `bayesel.ops`, and also:

`constant(x)`
    x, with no derivative.
`log_factorial(k)`, `stirling_error(x)`
    log k! of a count, and log Gamma(x) less Stirling's approximation.
`log_integral(start, scale, lower, upper, density, weight, monotone)`
    The logarithm of the integral of exp(density(v) + weight(v)) over [lower, upper]. exp(density)
    integrates to at most one, and weight <= 0. `start` is a point in the density's mass and
    `scale` its width there. `monotone` promises that a weight that has begun to fall keeps
    falling. No derivative passes through the first four arguments.
`log_sum(start, scale, lower, upper, density, weight, monotone, ratio)`
    The same over the integers; `ratio(k)` is exp(density(k + 1) - density(k)).
`look_up(table, position, like)`
    `table[position]`, or its first entry for a position outside it. A kernel reads the table at
    run time, so it must be one of its recipe's `tables`. `like` is any value of the formula.
`locally(function, *arguments)`
    `function(*arguments)`, which must use no other value that has derivatives.
`log_level_sum(cuts, term)`
    The logarithm of the sum over k of exp(term(k, cuts[k - 1], cuts[k])), for k from 0 to the
    number of cuts. The two cuts that do not exist have finite stand-ins.

Arrays have no integrals: those come from the compiled kernels.
"""

import sys
from types import ModuleType

from bayesel._math import arrays
from bayesel._math.simd import functions as vectors
from bayesel._math.simd.jet import Jet
from bayesel._math.simd.program import Mask, Vector


def backend(*values: object) -> ModuleType:
    """The module whose functions apply to these values."""
    if any(isinstance(value, Jet | Mask | Vector) for value in values):
        return vectors
    # PyTensor takes seconds to import, and no value can be its variable before that.
    graph = sys.modules.get("pytensor.graph.basic")
    if graph is not None and any(isinstance(value, graph.Variable) for value in values):
        from bayesel._math.tensors import functions

        return functions
    return arrays
