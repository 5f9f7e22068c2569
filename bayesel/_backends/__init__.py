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

Arrays have no integrals: those come from the compiled kernels.
"""

import importlib
from typing import Any


def backend(*values: Any) -> Any:
    """The module whose functions apply to these values."""
    homes = [base.__module__ for value in values for base in type(value).__mro__]
    if any(home.startswith("bayesel._simd") for home in homes):
        return importlib.import_module("bayesel._simd.functions")
    if any(home.startswith("pytensor") for home in homes):
        return importlib.import_module("bayesel._backends.tensors")
    return importlib.import_module("bayesel._backends.arrays")
