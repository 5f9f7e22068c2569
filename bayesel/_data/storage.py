"""A model's formulas and data as an xarray Dataset that netCDF holds without pickling.

The columns in use are kept as the user gave them, dropped rows too. Reading them again with
`prepare` then repeats every step, and so gives the same levels, knots and notes.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesel._data.encoding import decode_column, decode_value, encode_column, encode_value
from bayesel._data.safety import check_formula_is_safe
from bayesel._data.sample import Sample
from bayesel._data.wording import listing
from bayesel._errors import DataError, SpecificationError

__all__ = ["check_formula_is_safe", "from_dataset", "to_dataset"]

_ARGUMENTS = (
    "trials",
    "freq_weights",
    "sampling_weights",
    "offset",
    "exposure",
    "selection_offset",
)


def to_dataset(sample: Sample) -> xr.Dataset:
    design, table = sample.design, sample.source
    try:
        for formula in (design.outcome_formula, design.selection_formula):
            check_formula_is_safe(formula, sample.frame.columns)
        if design.functions:
            raise SpecificationError(f"its formulas call your own {listing(design.functions)}")
    except SpecificationError as error:
        raise SpecificationError(
            f"The model cannot be saved whole: {error}. Loading runs no code from the file, so "
            "compute the column first, and use its name in the formula."
        ) from error
    arrays: dict[str, np.ndarray] = {}

    def put(key: str, name: Any, column: pd.Series | pd.Index, what: str) -> dict[str, Any]:
        # netCDF restricts the names of variables, so the user's names go in the JSON.
        try:
            arrays[key], about = encode_column(column)
            return {"variable": key, "name": encode_value(name), **about}
        except TypeError as error:
            raise SpecificationError(
                f"The model cannot be saved whole: {what} holds {error}. Convert them to text or "
                "numbers first."
            ) from error

    index = table.index
    layout = {
        "outcome": design.outcome_formula,
        "selection": design.selection_formula,
        "missing": sample.missing,
        "columns": [
            put(f"column_{i}", name, table[name], f"column {name!r}")
            for i, name in enumerate(sample.frame.columns)
        ],
        "index": [
            put(f"index_{i}", name, index.get_level_values(i), "the index")
            for i, name in enumerate(index.names)
        ],
        "multi_index": isinstance(index, pd.MultiIndex),
        "arguments": {k: v for k, v in design.arguments.items() if not isinstance(v, np.ndarray)},
        "arrays": [k for k, v in design.arguments.items() if isinstance(v, np.ndarray)],
    }
    arrays |= {k: v for k, v in design.arguments.items() if isinstance(v, np.ndarray)}
    variables = {key: ("source_row", values) for key, values in arrays.items()}
    return xr.Dataset(variables, attrs={"layout": json.dumps(layout)})


def from_dataset(dataset: xr.Dataset) -> dict[str, Any]:
    """The keyword arguments for `prepare` that do not come from the family."""
    try:
        result = _read(dataset)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise DataError(
            f"The saved data are damaged, or were not written by bayesel ({type(error).__name__}: "
            f"{error}). Save the model again."
        ) from error
    try:
        for formula in (result["outcome"], result["selection"]):
            check_formula_is_safe(formula, result["data"].columns)
    except SpecificationError as error:
        raise DataError(
            f"The saved formula is refused: {str(error).rstrip('.')}. bayesel saves no such "
            "formula, so do not trust this file."
        ) from error
    return result


def _read(dataset: xr.Dataset) -> dict[str, Any]:
    layout = json.loads(dataset.attrs["layout"])

    def get(about: dict[str, Any]) -> pd.Series:
        column = decode_column(dataset[about["variable"]].to_numpy(), about)
        column.name = decode_value(about["name"])
        return column

    levels = [get(about) for about in layout["index"]]
    data = pd.DataFrame({column.name: column for column in map(get, layout["columns"])})
    if layout["multi_index"]:
        data.index = pd.MultiIndex.from_arrays(levels)
    else:
        data.index = pd.Index(levels[0], dtype=levels[0].dtype, tupleize_cols=False)
    given = layout["arguments"] | {name: dataset[name].to_numpy() for name in layout["arrays"]}
    return {
        **{key: layout[key] for key in ("outcome", "selection", "missing")},
        "data": data,
        **{name: given.get(name) for name in _ARGUMENTS},
    }
