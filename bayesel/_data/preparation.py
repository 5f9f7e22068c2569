"""From two formulas and a table to a checked `Sample`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesel._data import arguments, responses
from bayesel._data.arguments import OF_EQUATION
from bayesel._data.checks import specification as checks
from bayesel._data.checks.collinearity import refuse_collinear
from bayesel._data.checks.missing import any_gap, find_gaps, refuse_gaps, rows_to_keep
from bayesel._data.columns import as_levels, clean, refuse_infinite
from bayesel._data.design import Covariates, Design
from bayesel._data.formulas.equation import Equation, RightSide, fit_equation
from bayesel._data.formulas.expressions import Expression, bind
from bayesel._data.formulas.parsing import ParsedFormula, Piece, parse
from bayesel._data.sample import Sample
from bayesel._data.table import as_table, get_column
from bayesel._errors import SpecificationError, warn


def prepare(
    outcome: str,
    selection: str,
    data: Any,
    *,
    support: str,
    family_name: str,
    unselected_need_mean: bool,
    missing: str = "raise",
    trials: Any = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    selection_offset: Any = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Sample:
    """Read and check the data of a model.

    `unselected_need_mean` is false where the chance of selection does not depend on the outcome's
    mean. The outcome equation's values may then be missing on unselected rows.
    """
    checks.check_options(support, family_name, missing, trials, exposure)
    functions = functions or {}
    formulas = parse(outcome), parse(selection)
    table = as_table(data)
    y_left = bind(_outcome_left(formulas[0]), table, functions)
    d_left = bind(formulas[1].left, table, functions) if formulas[1].left else None
    x_side, w_side = (RightSide.of(formula, table, functions) for formula in formulas)
    checks.refuse_circular(y_left, d_left, x_side, w_side)
    given = arguments.normalise(
        {
            "trials": trials,
            "freq_weights": freq_weights,
            "sampling_weights": sampling_weights,
            "offset": offset,
            "exposure": exposure,
            "selection_offset": selection_offset,
        },
        table.index,
    )
    notes: list[str] = []
    columns = _clean_columns(table, x_side, w_side, notes)
    values = arguments.read(given, table)
    if d_left is None:
        indicator = 1.0 - responses.absent_rows(y_left, table)
    else:
        indicator = responses.read_indicator(d_left, table)

    of_outcome = {name: columns[name] for name in x_side.columns}
    of_rest = {name: columns[name] for name in w_side.columns}
    for name, value in values.items():
        group = of_outcome if name in OF_EQUATION["outcome"] else of_rest
        group[arguments.describe(name, given[name])] = value
    hint = ""
    if d_left is not None:
        of_rest[d_left.label] = indicator
        if set(d_left.columns) & set(y_left.columns) and np.isnan(indicator).any():
            hint = ' To select the rows that have an outcome, give no left side: "~ x + z".'
    outcome_gaps = find_gaps(of_outcome)
    kept = rows_to_keep(
        find_gaps(of_rest),
        outcome_gaps,
        indicator,
        table.index,
        missing=missing,
        unselected_need_mean=unselected_need_mean,
        hint=hint,
        notes=notes,
    )
    index = table.index
    if not kept.all():
        index = index[kept]
        columns = {name: column[kept] for name, column in columns.items()}
        values = {name: value[kept] for name, value in values.items()}
    selected = indicator[kept] == 1
    needed = selected | unselected_need_mean
    for name, column in columns.items():
        refuse_infinite(column, name, index)
    arguments.check(values, given, index, needed)
    weighted = values.get("freq_weights", 1.0) * values.get("sampling_weights", 1.0) > 0
    counted = np.broadcast_to(weighted, selected.shape)
    checks.refuse_one_group(selected, counted, d_left or y_left, d_left is None, kept)

    y = np.full(len(index), np.nan)
    y[selected] = responses.read_outcome(
        y_left,
        table,
        kept & (indicator == 1),
        support=support,
        family_name=family_name,
        trials=values["trials"][selected] if "trials" in values else None,
    )
    frame = pd.DataFrame(columns, index=index, copy=False)
    complete = ~any_gap(outcome_gaps, len(kept))[kept] & ~any_gap(find_gaps(values), len(index))
    x_equation, X = _fit_where(x_side, frame, complete, needed)
    w_equation, W = fit_equation(w_side, frame, np.ones(len(index), dtype=bool))
    checks.refuse_few_rows(X, W, selected, counted * values.get("freq_weights", 1.0), support)
    refuse_collinear(W, w_equation.names, "selection", counted)
    refuse_collinear(X, x_equation.names, "outcome", counted & selected)

    lefts = [y_left] if d_left is None else [y_left, d_left]
    expressions = [*lefts, *x_side.expressions.values(), *w_side.expressions.values()]
    design = Design(
        outcome,
        selection,
        {"outcome": x_equation, "selection": w_equation},
        given,
        {name: column.dtype for name, column in columns.items()},
        _covariate_levels(frame, x_equation, w_equation),
        {name: f for expression in expressions for name, f in expression.functions.items()},
    )
    others = {v: values[k] for k, v in given.items() if isinstance(v, str)}
    others |= _left_columns(y_left, table, kept, selected, y)
    if d_left is not None:
        others |= _left_columns(d_left, table, kept, np.ones_like(selected), selected)
    for note in notes:
        warn(note)
    return Sample(
        X=X,
        W=W,
        y=y,
        selected=selected,
        trials=values.get("trials"),
        offset=arguments.total_offset(values),
        selection_offset=values.get("selection_offset"),
        freq_weights=values.get("freq_weights"),
        sampling_weights=values.get("sampling_weights"),
        index=index,
        kept=kept,
        outcome_terms=x_equation.names,
        selection_terms=w_equation.names,
        outcome_name=y_left.label,
        selection_name=d_left.label if d_left else None,
        notes=tuple(notes),
        frame=pd.DataFrame(others | columns, index=index, copy=False),
        source=table,
        design=design,
        missing=missing,
    )


def covariates_only(
    outcome: str,
    selection: str,
    data: Any,
    *,
    trials: Any = None,
    offset: Any = None,
    exposure: Any = None,
    selection_offset: Any = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> tuple[Covariates, tuple[str, ...], tuple[str, ...], str, str | None, pd.DataFrame]:
    """Read the right sides alone, for data that do not have the left sides yet.

    Returns the covariates, the terms of the two equations, their left sides as text (a bare
    column without backticks), and a copy of the whole table.
    """
    formulas = parse(outcome), parse(selection)
    y_left, d_left = _outcome_left(formulas[0]), formulas[1].left
    table = as_table(data)
    index = table.index
    x_side, w_side = (RightSide.of(formula, table, functions or {}) for formula in formulas)
    given = arguments.normalise(
        {
            "trials": trials,
            "offset": offset,
            "exposure": exposure,
            "selection_offset": selection_offset,
        },
        index,
    )
    notes: list[str] = []
    columns = _clean_columns(table, x_side, w_side, notes)
    values = arguments.read(given, table)
    refuse_gaps(columns | {arguments.describe(k, given[k]): v for k, v in values.items()}, index)
    for name, column in columns.items():
        refuse_infinite(column, name, index)
    arguments.check(values, given, index)
    frame = pd.DataFrame(columns, index=index, copy=False)
    needed = np.ones(len(index), dtype=bool)
    (x_equation, X), (w_equation, W) = (fit_equation(s, frame, needed) for s in (x_side, w_side))
    for note in notes:
        warn(note)
    offsets = arguments.total_offset(values), values.get("selection_offset")
    rows = Covariates(X, W, *offsets, values.get("trials"), index)
    d_name = d_left.label if d_left else None
    return rows, x_equation.names, w_equation.names, y_left.label, d_name, table.copy()


def _outcome_left(formula: ParsedFormula) -> Piece:
    if formula.left is None:
        raise SpecificationError(
            f'The outcome formula {formula.text!r} has no left side. Write it as "y ~ x + z".'
        )
    return formula.left


def _clean_columns(
    table: pd.DataFrame, x_side: RightSide, w_side: RightSide, notes: list[str]
) -> dict[str, Any]:
    expressions = [*x_side.expressions.values(), *w_side.expressions.values()]
    as_values = {c for e in expressions for c in e.columns if c not in e.label_columns}
    return {
        name: clean(get_column(table, name), name, name not in as_values, notes)
        for name in dict.fromkeys(x_side.columns + w_side.columns)
    }


def _fit_where(
    side: RightSide, frame: pd.DataFrame, complete: np.ndarray, needed: np.ndarray
) -> tuple[Equation, np.ndarray]:
    if complete.all():
        return fit_equation(side, frame, needed)
    equation, part = fit_equation(side, frame.loc[complete, list(side.columns)], needed[complete])
    matrix = np.full((len(frame), part.shape[1]), np.nan)
    matrix[complete] = part
    return equation, matrix


def _left_columns(
    left: Expression, table: pd.DataFrame, kept: np.ndarray, read: np.ndarray, value: np.ndarray
) -> dict[str, Any]:
    """The columns of a left side on the kept rows, missing where they are not `read`."""
    if left.code is None:
        return {left.label: value}
    rows = np.flatnonzero(kept)[read]
    position = np.where(read, np.cumsum(read) - 1, -1)
    result = {}
    for name in left.columns:
        column = table[name].iloc[rows]
        labels = name in left.label_columns or isinstance(column.dtype, pd.CategoricalDtype)
        values = clean(column, name, labels, [])
        result[name] = pd.api.extensions.take(values, position, allow_fill=True)
    return result


def _covariate_levels(
    frame: pd.DataFrame, *equations: Equation
) -> dict[str, tuple[Any, ...] | None]:
    result: dict[str, tuple[Any, ...] | None] = {}
    for name in frame.columns:
        learnt = [
            levels
            for equation in equations
            for label, levels in equation.levels.items()
            if name in (label, equation.side.expressions[label].wrapped)
        ]
        if learnt:
            result[name] = tuple(v for v in learnt[0] if all(v in other for other in learnt))
        elif frame[name].dtype == np.float64:
            result[name] = None
        else:
            result[name] = tuple(as_levels(frame[name], name).remove_unused_categories().categories)
    return result
