"""The parameters' labels and their order."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesel._data.design import Covariates
from bayesel._distributions.dependence import correlation
from bayesel._distributions.recipe import Recipe
from bayesel._errors import SpecificationError
from bayesel._likelihood.rows import RowLikelihood

OUTCOME_DIM, SELECTION_DIM = "outcome_term", "selection_term"


@dataclass(frozen=True)
class Parameters:
    """A vector of `values` holds beta, gamma, alpha and the family's own, as they are reported."""

    recipe: Recipe
    outcome_terms: tuple[str, ...]
    selection_terms: tuple[str, ...]

    @cached_property
    def labels(self) -> list[str]:
        return [
            *(f"beta[{term}]" for term in self.outcome_terms),
            *(f"gamma[{term}]" for term in self.selection_terms),
            "alpha",
            *self.recipe.family.parameters,
        ]

    @property
    def beta(self) -> slice:
        return slice(0, len(self.outcome_terms))

    @property
    def gamma(self) -> slice:
        return slice(len(self.outcome_terms), self.alpha)

    @property
    def alpha(self) -> int:
        return len(self.outcome_terms) + len(self.selection_terms)

    @property
    def extras(self) -> slice:
        return slice(self.alpha + 1, len(self.labels))

    @property
    def blocks(self) -> dict[str, slice | int]:
        """Where each variable of the posterior lies in the vector."""
        scalars = {name: i for i, name in enumerate(self.labels) if i >= self.alpha}
        return {"beta": self.beta, "gamma": self.gamma, **scalars}

    @property
    def dims(self) -> dict[str, list[str]]:
        return {"beta": [OUTCOME_DIM], "gamma": [SELECTION_DIM]}

    @property
    def coords(self) -> dict[str, list[str]]:
        return {OUTCOME_DIM: list(self.outcome_terms), SELECTION_DIM: list(self.selection_terms)}

    def unknown(self, label: Any) -> str:
        close = difflib.get_close_matches(str(label), self.labels, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        return f"Unknown parameter {label!r}.{hint} The parameters are: {', '.join(self.labels)}."

    def vector(self, params: Mapping[str, float] | pd.Series) -> np.ndarray:
        """Checked values from labels. `rho` is ignored, unless it stands in for `alpha`."""
        if not hasattr(params, "items"):
            raise SpecificationError(f"params must map these labels to values: {self.labels}.")
        given: dict[Any, Any] = dict(params.items())
        rho = given.pop("rho", None)
        if "alpha" not in given and rho is not None and self.recipe.has_rho:
            if not -1 < rho < 1:
                raise SpecificationError(f"rho must lie strictly between -1 and 1, not {rho}.")
            given["alpha"] = rho / np.sqrt(1 - rho**2)
        for label in given:
            if label not in self.labels:
                raise SpecificationError(self.unknown(label))
        absent = [label for label in self.labels if label not in given]
        if absent:
            raise SpecificationError(f"params lacks a value for {', '.join(absent)}.")
        values = np.array([given[label] for label in self.labels], dtype=float)
        for i, (label, value) in enumerate(zip(self.labels, values, strict=True)):
            if not np.isfinite(value) or (i > self.alpha and value <= 0):
                kind = "positive" if i > self.alpha else "finite"
                raise SpecificationError(f"{label} must be a {kind} number, not {value}.")
        self.checked_alpha(values[self.alpha])
        return values

    def checked_alpha(self, alpha: Any) -> float:
        try:
            value = float(alpha)
        except (TypeError, ValueError):
            value = np.nan
        if not np.isfinite(value):
            raise SpecificationError(f"alpha must be a finite number, not {alpha!r}.")
        if value < 0 and self.recipe.mechanism._nonnegative_alpha:
            raise SpecificationError(
                f"The {self.recipe.mechanism.name} mechanism needs alpha >= 0, not {value}."
            )
        return value

    def series(self, values: np.ndarray) -> pd.Series:
        """The labelled values, and then rho where there is one."""
        if not self.recipe.has_rho:
            return pd.Series(values, self.labels, copy=True)
        return pd.Series([*values, correlation(values[self.alpha])], [*self.labels, "rho"])

    def variables(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Values of shape (..., parameters) as the variables of a posterior group."""
        found = {name: values[..., place] for name, place in self.blocks.items()}
        return found | ({"rho": correlation(found["alpha"])} if self.recipe.has_rho else {})

    def rows(self, values: np.ndarray, covariates: Covariates) -> RowLikelihood:
        """Rows of shape (..., n), from values of shape (..., parameters).

        An equation that `covariates` lacks has an index of 0. A row of X that is NaN gives NaN.
        """

        def index(matrix: np.ndarray | None, block: slice, offset: np.ndarray | None) -> Any:
            if matrix is None:
                return np.zeros(len(covariates.index))
            return values[..., block] @ matrix.T + (0 if offset is None else offset)

        return RowLikelihood(
            self.recipe,
            index(covariates.X, self.beta, covariates.offset),
            index(covariates.W, self.gamma, covariates.selection_offset),
            values[..., self.alpha, None],
            [values[..., i, None] for i in range(self.alpha + 1, len(self.labels))],
            1.0 if covariates.trials is None else covariates.trials,
        )
