"""The log-probability of `Selection`: by the kernels where there are any, else by the graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayesel._backends.tensor_tools import as_float, known
from bayesel._component.built_in import BuiltIn, recognise
from bayesel._component.rows_op import compiled_log_likelihood, compiled_log_weight
from bayesel._ingredients.dependence import Dependence, Standardized
from bayesel._ingredients.mechanism import Mechanism
from bayesel._ingredients.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Parts:
    """All that defines a `SelectionRV`. The numbers are float64 tensors."""

    dist: Any
    tau: Any
    alpha: Any
    mechanism: Mechanism
    dependence: Dependence
    mean: Any = None
    sd: Any = None
    # For a subclass: further inputs of the node, and any object that can be pickled.
    carried: tuple[Any, ...] = ()
    context: Any = None

    @property
    def tensors(self) -> list[Any]:
        """Those that broadcast to the variable's shape."""
        return [x for x in (self.dist, self.tau, self.alpha, self.mean, self.sd) if x is not None]

    @property
    def built_in(self) -> BuiltIn | None:
        return recognise(self.dist) if self.mean is None and self.sd is None else None


def _recipe(parts: Parts, found: BuiltIn) -> Recipe:
    return Recipe.choose(found.family, None, parts.mechanism, parts.dependence)


def _folded(x: Any) -> Any:
    values = known(x)
    return x if values is None else pt.constant(values)


def _compiled(parts: Parts, found: BuiltIn, y: Any) -> Any:
    recipe = _recipe(parts, found)
    impossible = _folded(~(pt.isnan(y) | found.possible(y)))
    inside = _folded(pt.switch(impossible, as_float(0.0 if recipe.discrete else 1.0), y))
    term = compiled_log_likelihood(
        recipe, found.eta, parts.tau, parts.alpha, found.extras, found.trials, inside
    )
    if found.always_none is not np.False_:
        impossible = impossible | found.excluded(y)
    conditions = [*found.conditions, *(x > 0 for x in found.extras)]
    message = f"the parameters of the {found.name} distribution are in their ranges"
    if isinstance(parts.dependence, Standardized) and not recipe.is_copula:
        conditions.append(recipe.row(found.eta, found.extras, found.trials).sd > 0)
        message += ", and its sd exists"
    return check_parameters(pt.switch(impossible, -np.inf, term), *conditions, msg=message)


def log_likelihood(parts: Parts, y: Any) -> Any:
    found = parts.built_in
    assert found
    term = _compiled(parts, found, y)
    if parts.mechanism._nonnegative_alpha:
        term = check_parameters(term, parts.alpha >= 0, msg="alpha >= 0")
    return term


def log_weight(parts: Parts, y: Any) -> Any:
    found = parts.built_in
    assert found
    recipe = _recipe(parts, found)
    arguments = (found.eta, parts.tau, parts.alpha, found.extras, found.trials)
    if recipe.is_copula:
        return compiled_log_weight(recipe, *arguments, y)
    return parts.mechanism._log_weight(recipe.case(*arguments), y, True)
