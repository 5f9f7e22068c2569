"""PyTensor variables as a user's formula sees them, and the backend for those.

PyTensor keeps `==` and `!=` for the identity of variables, so `y == 0` is plain False. A `Symbol`
stands for a variable inside the formula, and compares values as an array does.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayesel._math.stand_in import StandIn
from bayesel._math.tensors import functions
from bayesel._math.tensors.tools import as_float
from bayesel._math.types import Operand

type Method = Callable[..., Symbol]


def _method(function: Callable[..., TensorVariable], cast: bool = True) -> Method:
    """With `cast`, in doubles: PyTensor would give a condition times 0.5 single precision."""

    def method(*operands: Operand) -> Symbol:
        # PyTensor takes NumPy's booleans, but not Python's.
        bare = (np.bool_(x) if isinstance(x, bool) else unwrap(x) for x in operands)
        return Symbol(function(*(map(as_float, bare) if cast else bare)))

    return method


def _both_ways(function: Callable[..., TensorVariable], cast: bool = True) -> tuple[Method, Method]:
    return _method(function, cast), _method(lambda a, b: function(b, a), cast)


class Symbol(StandIn):
    __array_priority__ = 1000

    def __init__(self, variable: TensorVariable) -> None:
        self.variable = variable

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __floordiv__, __rfloordiv__ = _both_ways(operator.floordiv)
    __mod__, __rmod__ = _both_ways(operator.mod)
    __pow__, __rpow__ = _both_ways(operator.pow)
    __and__, __rand__ = _both_ways(pt.and_, cast=False)
    __or__, __ror__ = _both_ways(pt.or_, cast=False)
    __xor__, __rxor__ = _both_ways(pt.xor, cast=False)
    __lt__, __gt__ = _both_ways(pt.lt)
    __le__, __ge__ = _both_ways(pt.le)
    __eq__, __ne__ = _method(pt.eq), _method(pt.neq)  # type: ignore[assignment]
    __neg__, __abs__, __pos__ = _method(pt.neg), _method(pt.abs), _method(as_float)
    __invert__, __getitem__ = _method(pt.invert, cast=False), _method(operator.getitem, cast=False)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a value with `if`; use ops.where")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return wrap(getattr(self.variable, name))


class _View:
    """An object, such as a formula's `row`, whose variables come out as symbols."""

    def __init__(self, original: object) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return wrap(getattr(self._original, name))


# A formula that is meant for graphs alone may hand a symbol to PyTensor's own functions.
@pt._as_tensor_variable.register(Symbol)
def _as_tensor(x: Symbol, name: str | None, ndim: int | None, **options: object) -> TensorVariable:
    return pt.as_tensor_variable(x.variable, name, ndim, **options)


def wrap(x: object) -> Any:
    """x, for a user's formula."""
    if isinstance(x, Variable):
        return Symbol(x)  # type: ignore[arg-type]
    if callable(x):
        return lambda *values, **named: wrap(x(*map(unwrap, values), **named))
    plain = isinstance(x, StandIn | _View | np.ndarray) or not hasattr(x, "__dict__")
    return x if plain else _View(x)


def unwrap(x: object) -> Any:
    """x, for PyTensor."""
    if isinstance(x, Symbol):
        return x.variable
    if isinstance(x, _View):
        return x._original
    return (lambda *values: unwrap(x(*map(wrap, values)))) if callable(x) else x


def __getattr__(name: str) -> Any:
    """The primitives of `bayesel.ops`, on symbols."""
    if name.startswith("_"):
        raise AttributeError(name)
    return wrap(getattr(functions, name))
