"""The row likelihood as a plain PyTensor graph: the definition that the kernels must match."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesel._distributions.mechanisms.base import JointLaw
from bayesel._distributions.recipe import Recipe
from bayesel._math.tensors.tools import as_float, frozen, known

# Maps a tensor, and the number of its trailing axes that belong to one row, to some of its rows.
type Take = Callable[..., Any]


def every_row(x: Any, core: int = 0) -> Any:
    return x


def taking(mask: np.ndarray) -> Take:
    """Pick the rows where the mask holds. What all rows share stays a single value."""

    def take(x: Any, core: int = 0) -> Any:
        x = pt.as_tensor(x)
        batch = x.ndim - core
        if all(x.type.broadcastable[:batch]):
            return x.squeeze(tuple(range(batch)))
        if x.type.broadcastable[:batch] != (False,) * mask.ndim:
            x = pt.broadcast_to(x, (*mask.shape, *tuple(x.shape)[batch:]))
        return x[np.nonzero(mask)]

    return take


def covers(shape: Sequence[int | None], parameters: Sequence[Any]) -> bool:
    """Whether broadcasting against the parameters leaves an array of this shape as it is."""
    return all(
        x.ndim <= len(shape)
        and all(n != 1 or one for n, one in zip(shape[::-1], x.broadcastable[::-1], strict=False))
        for x in parameters
    )


def by_side(
    y: Any,
    parameters: Sequence[Any],
    selected: Callable[[Take], Any],
    unselected: Callable[[Take], Any],
) -> Any:
    """Join the two terms. Where y is a constant, each is computed for its own rows only."""
    values = known(y)
    if values is not None:
        missing = np.isnan(values)
        if missing.all() or not missing.any():
            term = (unselected if missing.any() else selected)(every_row)
            return pt.broadcast_arrays(term, y, *parameters)[0]
        if covers(values.shape, parameters):
            result = pt.zeros(values.shape, dtype="float64")
            for mask, side in ((missing, unselected), (~missing, selected)):
                result = result[np.nonzero(mask)].set(side(taking(mask)))
            return result
    term = pt.switch(pt.isnan(y), unselected(every_row), selected(every_row))
    return pt.broadcast_arrays(term, *parameters)[0]


def plain_log_likelihood(
    recipe: Recipe, eta: Any, tau: Any, alpha: Any, extras: Sequence[Any], trials: Any, y: Any
) -> Any:
    """log f(y) G(y) for each row, or log(1 - pi) where y is NaN. The arguments broadcast.

    The parameters must be valid, and y in the family's support. A row whose sum or integral
    misses its error bound gives NaN.
    """
    parameters = [as_float(x) for x in (eta, tau, alpha, trials, *extras)]
    y = as_float(y)

    def case(take: Take) -> JointLaw:
        eta, tau, alpha, trials, *extras = (take(x) for x in parameters)
        return recipe.case(eta, tau, alpha, extras, trials)

    def selected(take: Take) -> Any:
        rows = case(take)
        # Unselected rows get a harmless value, or their NaN would reach the gradient.
        stand_in = 0.0 if recipe.discrete else frozen(rows.law.centre)
        value = take(y)
        values = known(value)
        if values is None or np.isnan(values).any():
            value = pt.switch(pt.isnan(value), stand_in, value)
        return recipe.mechanism._log_joint(rows, value, True)

    return by_side(
        y, parameters, selected, lambda take: recipe.mechanism._log_probability(case(take), False)
    )
