"""The kinds of prediction: what each needs, its value, and the scale on which it has no bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayesel._data.design import Covariates
from bayesel._data.wording import name_rows
from bayesel._distributions.dependence import Linear
from bayesel._distributions.family import Family
from bayesel._distributions.recipe import Recipe
from bayesel._errors import SpecificationError, warn
from bayesel._likelihood.likelihood import Likelihood
from bayesel._likelihood.rows import RowLikelihood

KINDS = ("mean", "mean_selected", "mean_unselected", "selection_probability", "log_odds_ratio")
ARRAYS = ("X", "W", "offset", "selection_offset", "trials")

_TINY = 1e-300


def arrays_of(covariates: Covariates) -> dict[str, np.ndarray]:
    found = {name: getattr(covariates, name) for name in ARRAYS}
    return {name: array for name, array in found.items() if array is not None}


def take_rows(covariates: Covariates, key: Any) -> Covariates:
    taken: dict[str, Any] = {name: array[key] for name, array in arrays_of(covariates).items()}
    return replace(covariates, index=covariates.index[key], **taken)


def complete_rows(covariates: Covariates) -> np.ndarray:
    finite = (np.isfinite(array) for array in arrays_of(covariates).values())
    return np.logical_and.reduce([ok.all(axis=1) if ok.ndim > 1 else ok for ok in finite])


def averaging_rows(likelihood: Likelihood, covariates: Covariates) -> np.ndarray:
    """The fitted rows that an average can cover, with a warning if that is not all."""
    counted, complete = likelihood.weights > 0, complete_rows(covariates)
    if (counted & ~complete).any():
        warn(
            "The outcome equation lacks a covariate for unselected rows, so this average leaves "
            f"out {name_rows(covariates.index, counted & ~complete)}, and is not that of the "
            "whole population. Fill the covariate in to cover them."
        )
    return counted & complete


def unbounded_mean(recipe: Recipe, mean: Any, trials: Any) -> np.ndarray:
    """A mean of the response, carried from the support to the whole line."""
    if recipe.family.support in ("binary", "bounded_count"):
        return special.logit(np.clip(mean / trials, _TINY, 1 - 2e-16))
    return mean if recipe.family.support == "real" else np.log(np.maximum(mean, _TINY))


def bounded_mean(recipe: Recipe, free: Any, trials: Any) -> np.ndarray:
    if recipe.family.support in ("binary", "bounded_count"):
        return trials * special.expit(free)
    return free if recipe.family.support == "real" else np.exp(free)


@dataclass(frozen=True)
class Quantity:
    """One of `KINDS`, as a function of rows."""

    recipe: Recipe
    kind: str

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise SpecificationError(
                f"Unknown kind {self.kind!r}. Choose from: {', '.join(KINDS)}."
            )
        if self.kind == "log_odds_ratio" and self.recipe.family.support != "binary":
            raise SpecificationError(
                "The log-odds ratio between the outcome and selection needs a binary response, "
                f"and this one is {self.recipe.family.name}. Compare mean_selected with "
                "mean_unselected."
            )

    @property
    def needs(self) -> tuple[str, ...]:
        """The equations that it depends on."""
        if self.kind == "mean":
            return ("outcome",)
        free_of_mu = {
            "selection_probability": not self.recipe.needs_mean,
            "log_odds_ratio": type(self.recipe.dependence) is Linear,
        }
        return ("selection",) if free_of_mu.get(self.kind) else ("outcome", "selection")

    def needed(self, covariates: Covariates) -> Covariates:
        """`covariates` without the equation that it does not need."""
        if "outcome" not in self.needs:
            return replace(covariates, X=None, offset=None, trials=None)
        if "selection" not in self.needs:
            return replace(covariates, W=None, selection_offset=None)
        return covariates

    def __call__(self, rows: RowLikelihood) -> np.ndarray:
        with np.errstate(all="ignore"):
            if self.kind == "mean":
                return np.broadcast_to(rows.law.mean, rows.shape)
            if self.kind == "selection_probability":
                return np.exp(np.minimum(rows.term("log_pi"), 0))
            if self.kind == "log_odds_ratio":
                zero, one = (rows.term("log_G", y) - rows.term("log_1mG", y) for y in (0.0, 1.0))
                return one - zero
            return rows.term(self.kind)

    @property
    def _is_inverse_link(self) -> bool:
        plain = type(self.recipe.family).mean is Family.mean
        return self.kind == "mean" and plain and self.recipe.link.log_complement is not None

    def unbounded(self, rows: RowLikelihood) -> np.ndarray:
        """The value on the scale of its interval, with its digits also next to a bound."""
        if self._is_inverse_link:
            return np.broadcast_to(np.asarray(rows.eta), rows.shape)
        if self.kind == "selection_probability":
            inside, outside = rows.term("log_pi"), rows.term("unselected")
            score = special.ndtri_exp(np.minimum(inside, outside))
            return np.where(inside < outside, score, -score)
        if self.kind == "log_odds_ratio":
            return self(rows)
        return unbounded_mean(self.recipe, self(rows), rows.trials)

    def bounded(self, free: np.ndarray, trials: Any) -> np.ndarray:
        """The inverse of `unbounded`."""
        with np.errstate(over="ignore"):
            if self._is_inverse_link:
                return trials * self.recipe.link.inverse(free)
            if self.kind == "selection_probability":
                return special.ndtr(free)
            if self.kind == "log_odds_ratio":
                return free
            return bounded_mean(self.recipe, free, trials)

    def slope(self, free: np.ndarray, trials: Any) -> np.ndarray:
        """The derivative of `bounded`."""
        if self.kind == "log_odds_ratio" or (
            self.kind != "selection_probability" and self.recipe.family.support == "real"
        ):
            return np.ones_like(free)
        with np.errstate(invalid="ignore"):
            return (self.bounded(free + 1e-5, trials) - self.bounded(free - 1e-5, trials)) / 2e-5
