"""The levels of an ordered outcome."""

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesel._data.columns import as_numbers, match_levels
from bayesel._data.wording import count, listing, name_rows, plain, show
from bayesel._errors import DataError, SpecificationError

# Each level has a cut point, and the work for a row grows with the square of their number.
MOST_LEVELS = 50


def level_values(levels: Sequence[object]) -> np.ndarray:
    """What the levels count as in a mean: themselves if they are rising numbers, else 0, 1, ..."""
    if all(isinstance(level, numbers.Real) for level in levels):
        values = np.array(levels, dtype=float)
        if (np.diff(values) > 0).all():
            return values
    return np.arange(len(levels), dtype=float)


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    try:
        return as_numbers(column, name)
    except DataError:
        found = [plain(value) for value in pd.unique(column)]
        raise DataError(
            f"The ordered outcome {name!r} has levels with no order: {listing(found)}. Give them "
            "one, from the lowest to the highest, with pd.Categorical(values, categories=[...], "
            "ordered=True)."
        ) from None


def in_given_order(column: pd.Series, given: Sequence[object], name: str) -> pd.Series:
    """An ordered categorical with the levels that C(y, levels=[...]) lists."""
    levels = [plain(level) for level in given] if pd.api.types.is_list_like(given) else []
    if not levels or len(set(levels)) < len(levels):
        raise SpecificationError(f"In {name}, levels= must list each level once, the lowest first.")
    codes, _ = match_levels(column, name, levels)
    if (codes < 0).any():
        raise DataError(
            f"No level of {name} for {name_rows(column.index, codes < 0, column)}. List every "
            "level of the outcome, from the lowest to the highest."
        )
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True), column.index)


def as_ordered(column: pd.Series, name: str) -> tuple[np.ndarray, tuple[object, ...]]:
    """Each row's value, and the levels from the lowest up."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        levels = tuple(plain(level) for level in column.cat.categories)
        y = level_values(levels)[column.cat.codes.to_numpy()]
    else:
        y = _numbers(column, name)
        levels = tuple(plain(level) for level in np.unique(y))
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"The ordered outcome {name!r} has {count(len(levels), 'level')}, and at most "
            f'{MOST_LEVELS} can each have a cut point. Use family="semiparametric", which bins a '
            "numeric outcome for you, or merge levels."
        )
    if y.min() == y.max():
        raise DataError(
            f"The ordered outcome {name!r} has the single level {show(column.iloc[0])} among the "
            "selected rows, so there is nothing to model. Check the column and the selection "
            "indicator."
        )
    return y, levels


def refuse_empty_levels(y: np.ndarray, levels: Sequence[object], name: str) -> None:
    """`y` has the selected rows with a weight above 0."""
    if not levels:
        return
    occurs = np.isin(level_values(levels), y)
    if not occurs.all():
        empty = [level for level, found in zip(levels, occurs, strict=True) if not found]
        raise DataError(
            f"No selected row has the level {listing(empty)} of the ordered outcome {name!r} (rows "
            "of weight 0 do not count), so its cut point cannot be estimated. Merge it with a "
            f"neighbour, or drop it with .cat.remove_categories({empty!r})."
        )
