"""The row likelihood as a plain PyTensor graph: the definition that the kernels must match."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from bayesel._distributions.mechanisms.base import JointLaw
from bayesel._distributions.recipe import Recipe
from bayesel._math.tensors.tools import as_float, double_precision, frozen, known


class Take(Protocol):
    """Picks some rows of a tensor, whose last `core` axes belong to one row."""

    def __call__(self, x: TensorVariable, core: int = 0) -> TensorVariable: ...


def every_row(x: TensorVariable, core: int = 0) -> TensorVariable:
    return x


def taking(mask: np.ndarray) -> Take:
    """Pick the rows where the mask holds. What all rows share stays a single value."""

    def take(x: TensorVariable, core: int = 0) -> TensorVariable:
        x = pt.as_tensor(x)
        batch = x.ndim - core
        if all(x.type.broadcastable[:batch]):
            return x.squeeze(tuple(range(batch)))
        if x.type.broadcastable[:batch] != (False,) * mask.ndim:
            x = pt.broadcast_to(x, (*mask.shape, *tuple(x.shape)[batch:]))
        return x[np.nonzero(mask)]

    return take


def covers(shape: Sequence[int | None], parameters: Sequence[TensorVariable]) -> bool:
    """Whether broadcasting against the parameters leaves an array of this shape as it is."""
    return all(
        x.ndim <= len(shape)
        and all(n != 1 or one for n, one in zip(shape[::-1], x.broadcastable[::-1], strict=False))
        for x in parameters
    )


def by_side(
    y: TensorVariable,
    parameters: Sequence[TensorVariable],
    selected: Callable[[Take], TensorVariable],
    unselected: Callable[[Take], TensorVariable],
) -> TensorVariable:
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


@double_precision()
def plain_log_likelihood(
    recipe: Recipe,
    eta: TensorLike,
    tau: TensorLike,
    alpha: TensorLike,
    extras: Sequence[TensorLike],
    trials: TensorLike,
    y: TensorLike,
) -> TensorVariable:
    """log f(y) G(y) for each row, or log(1 - pi) where y is NaN. The arguments broadcast.

    The parameters must be valid, and y in the family's support. A row whose sum or integral
    misses its error bound gives NaN.
    """
    parameters = [as_float(x) for x in (eta, tau, alpha, trials, *extras)]
    y = as_float(y)

    def joint_law(take: Take) -> JointLaw:
        eta, tau, alpha, trials, *extras = (take(x) for x in parameters)
        return recipe.joint(eta, tau, alpha, extras, trials)

    def selected(take: Take) -> TensorVariable:
        joint = joint_law(take)
        # Unselected rows get a harmless value, or their NaN would reach the gradient.
        stand_in = 0.0 if recipe.discrete else frozen(joint.law.centre)
        value = take(y)
        values = known(value)
        if values is None or np.isnan(values).any():
            value = pt.switch(pt.isnan(value), stand_in, value)
        return recipe.mechanism._log_joint(joint, value, True)

    return by_side(
        y,
        parameters,
        selected,
        lambda take: recipe.mechanism._log_probability(joint_law(take), False),
    )
