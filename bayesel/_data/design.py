"""The two fitted equations, applied to new rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesel._data import arguments
from bayesel._data.arguments import OF_EQUATION, Argument
from bayesel._data.checks.missing import refuse_gaps
from bayesel._data.columns import conform, refuse_infinite
from bayesel._data.formulas.equation import Equation
from bayesel._data.table import as_table, get_column
from bayesel._errors import DataError, SpecificationError


@dataclass(frozen=True, eq=False)
class Covariates:
    """All that the model needs to know of some rows. An equation not asked for is None."""

    X: Any
    W: Any
    offset: np.ndarray | None
    selection_offset: np.ndarray | None
    trials: np.ndarray | None
    index: pd.Index


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """What the formulas learnt from the fitted rows, and the arguments as they were given."""

    outcome_formula: str
    selection_formula: str
    equations: Mapping[str, Equation]
    arguments: Mapping[str, Argument]
    dtypes: Mapping[str, Any]
    # Each raw column of the right sides: None if it is numeric, otherwise its levels.
    covariates: dict[str, tuple[Any, ...] | None]
    # The caller's functions that the formulas use.
    functions: Mapping[str, Any]

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return self.equations["outcome"].side.columns

    @property
    def selection_columns(self) -> tuple[str, ...]:
        return self.equations["selection"].side.columns

    def rows(
        self,
        data: Any,
        need: Iterable[str] = ("outcome", "selection"),
        *,
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
        selection_offset: Any = None,
    ) -> Covariates:
        """The covariates of new rows. A keyword replaces the argument that the model was given."""
        need = (need,) if isinstance(need, str) else tuple(need)
        table = as_table(data)
        index = table.index
        given = {
            "trials": trials,
            "offset": offset,
            "exposure": exposure,
            "selection_offset": selection_offset,
        }
        wanted = self._arguments_for(need, arguments.normalise(given, index))
        names = dict.fromkeys(c for part in need for c in self.equations[part].side.columns)
        columns = {c: conform(get_column(table, c), c, self.dtypes[c]) for c in names}
        values = arguments.read(wanted, table)
        described = {arguments.describe(k, wanted[k]): value for k, value in values.items()}
        refuse_gaps(columns | described, index)
        for name, column in columns.items():
            refuse_infinite(column, name, index)
        arguments.check(values, wanted, index)
        frame = pd.DataFrame(columns, index=index, copy=False)
        matrices = {part: self.equations[part].matrix(frame) for part in need}
        return Covariates(
            matrices.get("outcome"),
            matrices.get("selection"),
            arguments.total_offset(values),
            values.get("selection_offset"),
            values.get("trials"),
            index,
        )

    def _arguments_for(
        self, need: tuple[str, ...], given: Mapping[str, Argument]
    ) -> dict[str, Argument]:
        for name in given:
            if name not in self.arguments:
                raise SpecificationError(f"The model was built without {name}. Leave {name}= out.")
        names = [name for part in need for name in OF_EQUATION[part] if name in self.arguments]
        for name in names:
            if name not in given and isinstance(self.arguments[name], np.ndarray):
                raise DataError(
                    f"No {name} for the new rows: the model was given an array, which belongs to "
                    f"the fitted rows. Pass {name}= for the new rows, or build the model with a "
                    "column's name."
                )
        return {name: given.get(name, self.arguments[name]) for name in names}
