"""Weights, offsets, exposure and trials: each a column's name, a number or an array."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesel._data.columns import as_numbers, refuse_infinite
from bayesel._data.table import get_column
from bayesel._data.wording import name_rows
from bayesel._errors import DataError, SpecificationError

type Argument = str | float | np.ndarray
# The same as a user gives it.
type PerRow = str | ArrayLike | None

OF_EQUATION = {"outcome": ("trials", "offset", "exposure"), "selection": ("selection_offset",)}

_RULES = {
    "trials": (lambda v: (v >= 1) & (v == np.rint(v)), "whole numbers of 1 or more."),
    "exposure": (lambda v: v > 0, "above 0. Give it in its own units, not as a logarithm."),
    "freq_weights": (
        lambda v: (v >= 0) & (v == np.rint(v)),
        "whole numbers of 0 or more. For survey weights, use sampling_weights=.",
    ),
    "sampling_weights": (lambda v: v >= 0, "0 or more."),
}


def normalise(given: Mapping[str, PerRow], index: pd.Index) -> dict[str, Argument]:
    """The arguments that are not None, with each array checked against the rows and copied."""
    return {
        name: _normalise(name, value, index) for name, value in given.items() if value is not None
    }


def _normalise(name: str, value: PerRow, index: pd.Index) -> Argument:
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return as_numbers(as_series(name, value, index), name)


def as_series(name: str, value: object, index: pd.Index) -> pd.Series:
    if isinstance(value, pd.Series) and not value.index.equals(index):
        raise DataError(
            f"The index of the Series for {name} differs from the data's. Pass "
            "series.reindex(data.index) to match rows by label, or series.to_numpy() to match "
            "them by position."
        )
    if not isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray):
        value = np.asarray(value, dtype=object)
    if value.ndim == 0:
        raise SpecificationError(f"{name} must be a column's name, a number or an array.")
    if value.shape != (len(index),):
        raise DataError(
            f"Wrong shape for {name}: {value.shape}. Give one value for each of the data's "
            f"{len(index):,} rows."
        )
    return pd.Series(value).infer_objects().set_axis(index)


def describe(name: str, argument: Argument) -> str:
    """Its name in messages. The sign keeps an array apart from a column named "offset"."""
    return argument if isinstance(argument, str) else f"{name}="


def read(arguments: Mapping[str, Argument], table: pd.DataFrame) -> dict[str, np.ndarray]:
    """One float for each row, NaN where it is missing."""
    return {
        name: as_numbers(get_column(table, argument), argument)
        if isinstance(argument, str)
        else np.full(len(table), argument)
        for name, argument in arguments.items()
    }


def check(
    values: Mapping[str, np.ndarray],
    arguments: Mapping[str, Argument],
    index: pd.Index,
    outcome_needed: np.ndarray | None = None,
) -> None:
    """Refuse impossible values. Those of the outcome equation become NaN where not needed."""
    for name, value in values.items():
        refuse_infinite(value, describe(name, arguments[name]), index)
        if name not in _RULES:
            continue
        holds, rule = _RULES[name]
        bad = ~holds(value) & ~np.isnan(value)
        if outcome_needed is not None and name in OF_EQUATION["outcome"]:
            value[bad & ~outcome_needed] = np.nan
            bad &= outcome_needed
        if bad.any():
            column = f" (column {arguments[name]!r})" if isinstance(arguments[name], str) else ""
            raise DataError(
                f"Impossible {name}{column} in {name_rows(index, bad, value)}. The values must "
                f"be {rule}"
            )


def total_offset(values: Mapping[str, np.ndarray]) -> np.ndarray | None:
    if "exposure" not in values:
        return values.get("offset")
    return np.log(values["exposure"]) + values.get("offset", 0.0)
