"""The data of a `Selection`, in each form that users give it, as a tensor with NaN where unseen."""

from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.raise_op import Assert
from pytensor.tensor import TensorLike, TensorType, TensorVariable

from bayesel._errors import DataError
from bayesel._math.tensors.tools import as_float, known

# An error lists no more rows than this.
_ROWS_SHOWN = 5


def _numbers(data: ArrayLike) -> np.ndarray:
    """Floats, with NaN for None, `pd.NA` and a masked entry."""
    values = np.asarray(data)
    if values.dtype.kind not in "biufO":
        raise TypeError(f"its type is {values.dtype}")
    missing = pd.isna(values) | (np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else False)
    return np.where(missing, np.nan, values).astype(float)


def _outcomes(name: str | None, observed: TensorLike) -> TensorVariable:
    if isinstance(observed, Variable):
        return observed
    try:
        return pt.constant(_numbers(observed), name=name)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The observed values of {repr(name) if name else 'a Selection'} must be numbers, with "
            f"NaN for an unselected row ({error}). Code categories as 0, 1, 2, ..."
        ) from error


def _indicator(name: str, selected: TensorLike) -> TensorVariable:
    try:
        return selected if isinstance(selected, Variable) else pt.constant(_numbers(selected))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"`selected` of {name!r} must be 1 or True for a selected row, and 0 or False for any "
            f"other ({error})."
        ) from error


def _rows(bad: np.ndarray) -> str:
    places = [str(i[0] if len(i) == 1 else tuple(i)) for i in np.argwhere(bad).tolist()]
    more = f" and {len(places) - _ROWS_SHOWN} more" if len(places) > _ROWS_SHOWN else ""
    return f"row{'s' * (len(places) > 1)} {', '.join(places[:_ROWS_SHOWN])}{more}"


def _check(name: str, outcomes: np.ndarray, selected: np.ndarray) -> None:
    if outcomes.shape != selected.shape:
        raise DataError(
            f"`selected` of {name!r} has the shape {selected.shape}, and `observed` has "
            f"{outcomes.shape}. Give both for every row, with any number, such as 0, as the "
            "outcome of an unselected row."
        )
    if (neither := (selected != 0) & (selected != 1)).any():
        raise DataError(
            f"`selected` of {name!r} is neither 0 nor 1 in {_rows(neither)}. Give 1 or True for a "
            "selected row, and 0 or False for any other."
        )
    if (lacking := (selected == 1) & np.isnan(outcomes)).any():
        raise DataError(
            f"{name!r} has no observed value in {_rows(lacking)}, where `selected` is 1. Give the "
            "values, or set `selected` to 0 there."
        )


def _checked_when_run(
    name: str, outcomes: TensorVariable, selected: TensorVariable
) -> TensorVariable:
    """The outcomes, behind `_check` as a graph, since `pm.set_data` can change them later."""
    same_shape = Assert(
        f"`observed` and `selected` of {name!r} differ in shape. Change both in `pm.set_data`."
    )
    consistent = Assert(
        f"`selected` of {name!r} must be 0 or 1 in every row, and `observed` must have a value "
        "wherever it is 1. Correct the data that were given to `pm.set_data`."
    )
    outcomes = same_shape(outcomes, pt.eq(outcomes.shape, selected.shape).all())
    valid = pt.eq(selected, 0) | (pt.eq(selected, 1) & ~pt.isnan(outcomes))
    return consistent(outcomes, valid.all())


def _present_value(x: TensorVariable) -> np.ndarray | None:
    return x.get_value() if isinstance(x, SharedVariable) else known(x)


def observed_tensor(
    name: str, observed: TensorLike, selected: TensorLike | None = None
) -> TensorVariable:
    """The data with NaN in each unselected row. PyMC would impute those of an array."""
    outcomes = _outcomes(name, observed)
    if selected is None:
        return outcomes
    indicator = _indicator(name, selected)
    values, flags = _present_value(outcomes), _present_value(indicator)
    if values is not None and flags is not None:
        _check(name, values, flags)
        if isinstance(outcomes, Constant) and isinstance(indicator, Constant):
            return pt.constant(np.where(flags == 1, _numbers(values), np.nan), name=name)
    outcomes = _checked_when_run(name, as_float(outcomes), indicator)
    return pt.switch(pt.eq(indicator, 1), outcomes, np.nan)


def _filter_outcomes(
    plain: TensorType, other: TensorLike, allow_convert: bool = True
) -> TensorVariable:
    if not isinstance(other, Variable):
        other = _outcomes(None, other).data.astype(plain.dtype)
    return plain.filter_variable(other, allow_convert=allow_convert)


def outcome_type(plain: TensorType) -> TensorType:
    """An equal type, which reads data as `observed=` does.

    `pm.observe` hands the data to `filter_variable` of the variable's type, and by default that
    keeps the numbers under a mask. The method is set on an instance because PyTensor takes a
    subclass of `TensorType` for a sparse tensor.
    """
    reading = plain.clone()
    reading.filter_variable = partial(_filter_outcomes, plain.clone())
    return reading
