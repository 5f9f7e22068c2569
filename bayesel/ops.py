"""Mathematical functions for writing your own family, mechanism or dependence form.

A formula made of these and of ordinary arithmetic runs on NumPy arrays, builds a PyTensor graph,
and compiles to a vectorised kernel with exact derivatives. It must not branch on a value with
`if`; use `where`. In a formula the operators mean what they mean in NumPy: `+ - * / // % **`, the
comparisons, and `& | ^ ~` on conditions. A condition times a number counts as 0 or 1.
"""

import dis
import sys
from types import FrameType
from typing import Any

import numpy as np

from bayesel._math.backend import backend, is_ours, is_tensor
from bayesel._math.types import Value

__all__ = [
    "arctan",
    "equal",
    "exp",
    "expm1",
    "gammaln",
    "log",
    "log1mexp",
    "log1p",
    "log_ndtr",
    "log_sigmoid",
    "logaddexp",
    "maximum",
    "minimum",
    "sqrt",
    "tanh",
    "where",
]


def exp(x: Value) -> Any:
    """e to the power x.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.exp(np.array([0.5]))
    array([1.64872127])
    """
    return backend(x).exp(x)


def expm1(x: Value) -> Any:
    """exp(x) − 1, accurate near 0.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.expm1(np.array([0.5]))
    array([0.64872127])
    """
    return backend(x).expm1(x)


def log(x: Value) -> Any:
    """The natural logarithm.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.log(np.array([0.5]))
    array([-0.69314718])
    """
    return backend(x).log(x)


def log1p(x: Value) -> Any:
    """log(1 + x), accurate near 0.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.log1p(np.array([0.5]))
    array([0.40546511])
    """
    return backend(x).log1p(x)


def sqrt(x: Value) -> Any:
    """The square root.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.sqrt(np.array([0.5]))
    array([0.70710678])
    """
    return backend(x).sqrt(x)


def arctan(x: Value) -> Any:
    """The inverse tangent.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.arctan(np.array([0.5]))
    array([0.46364761])
    """
    return backend(x).arctan(x)


def gammaln(x: Value) -> Any:
    """log Γ(x), for x > 0.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.gammaln(np.array([0.5]))
    array([0.57236494])
    """
    return backend(x).gammaln(x)


def log_ndtr(x: Value) -> Any:
    """log Φ(x), the logarithm of the standard normal CDF.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.log_ndtr(np.array([0.5]))
    array([-0.36894642])
    """
    return backend(x).log_ndtr(x)


def log_sigmoid(x: Value) -> Any:
    """−log(1 + exp(−x)), the logarithm of the logistic CDF.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.log_sigmoid(np.array([0.5]))
    array([-0.47407698])
    """
    return backend(x).log_sigmoid(x)


def equal(a: Value, b: Value) -> Any:
    """Whether a and b have the same value.

    In the methods of a family `a == b` says the same. Use this one on PyTensor variables of your
    own, for which `==` asks whether they are the same object.

    Parameters
    ----------
    a, b : number, array or tensor

    Examples
    --------
    >>> ops.equal(np.array([0.0, 2.0]), 0)
    array([ True, False])
    """
    return backend(a, b).equal(a, b)


def _may_have_compared_tensors(caller: FrameType) -> bool:
    """Whether a user's code has come past == or != with a PyTensor variable at hand.

    The plain boolean that PyTensor gives carries no trace of its origin, so only the caller's code
    can tell it from a sound one.
    """
    if is_ours(caller.f_globals.get("__name__", "")):
        return False
    at_hand = {**caller.f_globals, **caller.f_locals}
    code = caller.f_code
    names = (*code.co_varnames, *code.co_cellvars, *code.co_freevars, *code.co_names)
    return any(is_tensor(at_hand.get(name)) for name in names) and any(
        step.opname == "COMPARE_OP" and step.argval in ("==", "!=") and step.offset < caller.f_lasti
        for step in dis.get_instructions(code)
    )


def where(condition: Value, yes: Value, no: Value) -> Any:
    """`yes` where the condition holds, and `no` elsewhere.

    Parameters
    ----------
    condition : boolean, or a comparison of values
    yes, no : number, array or tensor

    Examples
    --------
    >>> ops.where(np.array([0.0, 2.0]) == 0, 1.0, 0.5)
    array([1. , 0.5])
    """
    if isinstance(condition, bool) and _may_have_compared_tensors(sys._getframe(1)):
        raise TypeError(
            "== and != do not compare the values of PyTensor variables. Write ops.equal(a, b) or "
            "~ops.equal(a, b); for a condition on plain numbers, use `if`."
        )
    if isinstance(condition, int) and condition in (-1, -2):
        raise TypeError("~ turns a plain boolean into -1 or -2, which are both true; write `not`")
    if isinstance(condition, int | float | np.bool_ | np.number):
        return yes if condition else no
    return backend(condition, yes, no).where(condition, yes, no)


def minimum(a: Value, b: Value) -> Any:
    """The smaller of the two.

    Parameters
    ----------
    a, b : number, array or tensor

    Examples
    --------
    >>> ops.minimum(np.array([0.0]), 1.0)
    array([0.])
    """
    return where(a > b, b, a)


def maximum(a: Value, b: Value) -> Any:
    """The larger of the two.

    Parameters
    ----------
    a, b : number, array or tensor

    Examples
    --------
    >>> ops.maximum(np.array([0.0]), 1.0)
    array([1.])
    """
    return where(a < b, b, a)


def tanh(x: Value) -> Any:
    """The hyperbolic tangent.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.tanh(np.array([0.5]))
    array([0.46211716])
    """
    return 2 * exp(log_sigmoid(2 * x)) - 1


def logaddexp(a: Value, b: Value) -> Any:
    """log(exp(a) + exp(b)).

    Parameters
    ----------
    a, b : number, array or tensor

    Examples
    --------
    >>> ops.logaddexp(np.array([0.0]), 1.0)
    array([1.31326169])
    """

    def careful(a: Value, b: Value) -> Any:
        larger, smaller = where(a < b, b, a), where(a < b, a, b)
        return larger - log_sigmoid(larger - smaller)

    quick = getattr(backend(a, b), "log_sum_exp", None)
    return careful(a, b) if quick is None else quick(a, b, careful)


def log1mexp(x: Value) -> Any:
    """log(1 − exp(x)), for x ≤ 0.

    Parameters
    ----------
    x : number, array or tensor

    Examples
    --------
    >>> ops.log1mexp(np.array([-1.0]))
    array([-0.45867515])
    """
    # The forms are equally exact at -log 2.
    # Each branch gets an argument at which its gradient is finite.
    near = x > -0.7
    return where(near, log(-expm1(where(near, x, -1.0))), log1p(-exp(where(near, -1.0, x))))
