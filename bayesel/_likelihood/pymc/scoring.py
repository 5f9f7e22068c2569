"""The arguments `scores=` and `bends=` of `Selection`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from bayesel._distributions.dependence import Dependence
from bayesel._distributions.scores import Flexible, Score, Scores
from bayesel._errors import DataError, SpecificationError
from bayesel._likelihood.pymc.ordered import last_length
from bayesel._math.tensors.tools import as_float, known


def _levels(dist: TensorVariable) -> range | None:
    count = (
        last_length(dist.owner.inputs[-1]) if isinstance(dist.owner.op, pm.Categorical) else None
    )
    return None if count is None else range(count)


def _selected_outcomes(observed: TensorVariable | None, levels: range | None) -> np.ndarray:
    """Those that the default scores come from."""
    values = None if observed is None else known(observed)
    if values is None:
        reason = "there are none" if observed is None else "`pm.set_data` can change these"
        raise SpecificationError(
            f"The default scores come from the observed outcomes, and {reason}. Pass `scores=`, "
            "one number for each level."
        )
    y = values[np.isfinite(values)].astype(float)
    if levels is None:
        return y
    if (strangers := np.setdiff1d(y, levels)).size:
        raise DataError(
            f"`observed` holds {strangers[0]:g}, which is not a level of `dist`. Number its "
            f"{len(levels)} levels from 0 to {len(levels) - 1}."
        )
    if (unseen := np.setdiff1d(levels, y)).size:
        raise DataError(
            f"No selected row has the level {unseen[0]}, so it has no default score. Pass "
            "`scores=`, one number for each level, or merge that level with a neighbour."
        )
    return y


def with_scores(
    form: Dependence, dist: TensorVariable, scores: Scores | None, observed: TensorVariable | None
) -> Dependence:
    """The form with the user's scores, or those of the outcomes, if it takes any."""
    y, levels = np.empty(0), None
    if isinstance(form, Score):
        levels = _levels(dist)
        y = _selected_outcomes(observed, levels) if scores is None else y
    return form._fitted(y, np.ones(len(y)), scores, levels)


def split_bends(form: Dependence, bends: TensorLike | None) -> tuple[TensorVariable, ...]:
    """One tensor for each bend of the form, from the last axis of `bends`."""
    count = len(form._bends)
    if bends is None and not count:
        return ()
    if not isinstance(form, Flexible):
        raise SpecificationError(
            '`bends=` belongs to dependence="flexible". Choose that, or leave it out.'
        )
    given = None if bends is None else pt.atleast_1d(as_float(bends))
    if given is None or last_length(given) not in (count, None):
        cures = (
            "Two different scores leave no room for a bend, so leave `bends=` out.",
            "Three different scores leave room for the quadratic bend alone, so pass a `bends=` "
            'of length 1, such as `pm.Normal("bend", 0, 0.2, shape=1)`.',
            "Pass a `bends=` of length 2, for the quadratic and the cubic bend, such as "
            '`pm.Normal("bend", 0, [0.2, 0.1])`.',
        )
        raise SpecificationError(f'dependence="flexible" has {count} bend(s) here. {cures[count]}')
    given = pt.specify_shape(given, (*given.type.shape[:-1], count))
    return tuple(given[..., k] for k in range(count))
