"""Any table as a pandas DataFrame, and its columns by name."""

import difflib
from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesel._data.wording import in_formula, listing
from bayesel._errors import DataError


class ArrowLike(Protocol):
    """A polars DataFrame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


type Table = pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray | ArrowLike


def as_table(data: Table) -> pd.DataFrame:
    """A DataFrame that shares the user's memory where it can, and is never written to."""
    if isinstance(data, pd.DataFrame):
        table = data.copy(deep=False)
    elif isinstance(data, Mapping):
        table = _from_mapping(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        table = pd.DataFrame(data)
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            table = data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which is optional
            table = pd.DataFrame(data.to_dict(as_series=False))  # type: ignore[union-attr]
    else:
        raise DataError(
            "The data must be a table: a pandas or polars DataFrame, an Arrow table or a dict of "
            f"arrays, not {type(data).__name__}."
        )
    if len(table) == 0:
        raise DataError("The data have no rows. Check the filter or the file that produced them.")
    return table


def _from_mapping(data: Mapping[str, ArrayLike]) -> pd.DataFrame:
    indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError(
            "The dict does not form a table: its Series have different indexes. Join them into "
            "one DataFrame, or pass plain arrays."
        )
    one_row = bool(data) and all(pd.api.types.is_scalar(value) for value in data.values())
    try:
        return pd.DataFrame(dict(data), index=pd.RangeIndex(1) if one_row else None)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The dict does not form a table: {error}. Give one-dimensional arrays of one length."
        ) from error


def get_column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table.columns:
        raise no_such_column(table, name)
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"Several columns are named {name!r}. Rename them, or keep one.")
    return column


def no_such_column(table: pd.DataFrame, name: str) -> DataError:
    names = {str(column).strip().casefold(): str(column) for column in table.columns}
    close = difflib.get_close_matches(name.casefold(), names, n=1, cutoff=0.7)
    close = close or [key for key in names if key.startswith((name + " ", name + "."))]
    if name in table.index.names:
        hint = "It is in the index: pass data.reset_index()."
    elif len(names) == 1 and any(mark in next(iter(names)) for mark in ";\t|"):
        hint = "The table has a single column: read the file again with the right sep=."
    elif close:
        hint = f"Did you mean {in_formula(names[close[0]])}?"
    else:
        hint = f"The columns are {listing(table.columns, 20)}."
    return DataError(f"The data have no column {name!r}. {hint}")
