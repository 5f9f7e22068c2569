"""The checked data of one model."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesel._data import arguments
from bayesel._data.arguments import OF_EQUATION
from bayesel._data.checks.missing import refuse_gaps
from bayesel._data.columns import conform
from bayesel._data.design import Covariates, Design
from bayesel._data.table import get_column


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays with one entry for each kept row.

    `y` is NaN where a row is unselected. A row of `X` is NaN where the row is unselected, lacks a
    value, and the model does not need it. `offset` includes the log of the exposure. `kept` and
    `source` cover all of the user's rows. `frame` holds the clean values of the columns in use.
    """

    X: np.ndarray
    W: np.ndarray
    y: np.ndarray
    selected: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    selection_offset: np.ndarray | None
    freq_weights: np.ndarray | None
    sampling_weights: np.ndarray | None
    index: pd.Index
    kept: np.ndarray
    outcome_terms: tuple[str, ...]
    selection_terms: tuple[str, ...]
    outcome_name: str
    selection_name: str | None
    notes: tuple[str, ...]
    frame: pd.DataFrame = field(repr=False)
    source: pd.DataFrame = field(repr=False)
    design: Design = field(repr=False)
    missing: str = "raise"

    def covariates(self) -> Covariates:
        return Covariates(
            self.X, self.W, self.offset, self.selection_offset, self.trials, self.index
        )

    def rows_with(self, column: str, values: Any, *, strict: bool = True) -> Covariates:
        """The fitted rows with one raw column replaced by a single value, or by one for each row.

        With `strict=False`, a row that has no value (outside a spline's range, or the log of a
        negative number) is NaN, and nothing is raised.
        """
        dtype = get_column(self.frame, column).dtype
        if pd.api.types.is_scalar(values):
            new = pd.Series([values]).repeat(len(self.index)).set_axis(self.index)
        else:
            new = arguments.as_series(column, values, self.index)
        frame = self.frame.copy(deep=False)
        frame[column] = conform(new, column, dtype)
        absent = frame[column].isna().to_numpy()
        matrices = {"outcome": self.X, "selection": self.W}
        for part, equation in self.design.equations.items():
            if column not in equation.side.columns:
                continue
            rows = ~np.isnan(matrices[part][:, 0])
            if strict:
                refuse_gaps({column: frame[column][rows]}, self.index[rows])
            rows &= ~absent
            if rows.all():
                matrices[part] = equation.matrix(frame, strict=strict, changed=column)
                continue
            matrices[part] = np.full_like(matrices[part], np.nan)
            if rows.any():
                matrices[part][rows] = equation.matrix(frame[rows], strict=strict, changed=column)
        result = dataclasses.replace(
            self.covariates(), X=matrices["outcome"], W=matrices["selection"]
        )
        return self._with_arguments(result, frame, column, strict)

    def _with_arguments(
        self, rows: Covariates, frame: pd.DataFrame, column: str, strict: bool
    ) -> Covariates:
        """Follow the column into an offset, exposure or trials that names it."""
        given = {
            name: value[self.kept] if isinstance(value, np.ndarray) else value
            for name, value in self.design.arguments.items()
            if not name.endswith("weights")
        }
        if not any(isinstance(value, str) and value == column for value in given.values()):
            return rows
        values = arguments.read(given, frame)
        arguments.check(values, given, self.index, ~np.isnan(self.X[:, 0]) & strict)
        return dataclasses.replace(
            rows,
            offset=arguments.total_offset(values),
            selection_offset=values.get("selection_offset"),
            trials=values.get("trials"),
        )


def has_exclusion(sample: Sample) -> bool:
    """Whether the selection equation has a covariate, or an offset, that the outcome's lacks."""
    design = sample.design
    named = (design.arguments.get(name) for name in OF_EQUATION["outcome"])
    shared = {*design.outcome_columns, *(name for name in named if isinstance(name, str))}
    if set(design.selection_columns) - shared:
        return True
    own = sample.selection_offset
    if own is None or own.min() == own.max():
        return False
    given = design.arguments["selection_offset"]
    if isinstance(given, str):
        return given not in shared
    # An array has no name: it is the equation's own unless the outcome's terms reproduce it.
    rows = ~np.isnan(sample.X[:, 0])
    extra = [v[rows] for v in (sample.offset, sample.trials) if v is not None]
    known = np.column_stack([np.ones(rows.sum()), sample.X[rows], *extra])
    known /= np.maximum(np.abs(known).max(axis=0), np.finfo(float).tiny)
    residual = own[rows] - known @ np.linalg.lstsq(known, own[rows])[0]
    return bool(residual.std() > 1e-7 * own.std())
