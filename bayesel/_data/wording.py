"""Rows, values and names as they appear in messages."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

# A message shows this many bad rows, and this many characters of a value.
_SHOWN, _LONGEST = 5, 100


def plain(value: object) -> object:
    """The Python value of a label. A whole float is an int, so that 2.0 and 2 are one level."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def show(value: object) -> str:
    value = plain(value)
    text = str(value) if isinstance(value, pd.Timestamp) else repr(value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def listing(values: Iterable[object], limit: int = 10) -> str:
    items = list(values)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(show, items[:limit])) + more


def count(number: int, noun: str = "row") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_rows(
    index: pd.Index, bad: np.ndarray, values: np.ndarray | pd.Series | None = None
) -> str:
    """Such as "2 rows (index 4: -1, 17: -3)": the first bad rows by label, with their values."""
    where = np.flatnonzero(bad)
    first = where[:_SHOWN]
    parts = [show(label) for label in index[first]]
    if values is not None:
        shown = pd.Series(values).iloc[first]
        parts = [f"{label}: {show(value)}" for label, value in zip(parts, shown, strict=True)]
    return f"{count(len(where))} (index {', '.join(parts)}{', ...' * (len(where) > _SHOWN)})"


def in_formula(column: str) -> str:
    """A column's name as it must be typed in a formula."""
    return column if column.isidentifier() else f"`{column}`"
