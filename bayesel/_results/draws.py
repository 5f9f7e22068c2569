"""Read the parameters out of a fit, and check that it belongs to the model."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesel._errors import SpecificationError
from bayesel._likelihood.likelihood import Likelihood

ROW, SELECTED_ROW, UNSELECTED_ROW = "row", "selected_row", "unselected_row"
# Draws times rows that are worked on at once.
BLOCK = 1 << 18
# The attribute of a posterior group that names the family, link, mechanism and dependence.
RECIPE = "selection_model"

_CURE = "Pass a result of this model's own fit_mle(), fit_map() or sample()."


def blocks(draws: int, rows: int) -> Iterator[slice]:
    step = max(1, BLOCK // max(rows, 1))
    return (slice(start, start + step) for start in range(0, draws, step))


def checked_count(draws: Any) -> int:
    if isinstance(draws, bool) or not isinstance(draws, numbers.Integral) or draws < 1:
        raise SpecificationError(f"draws must be a whole number of 1 or more, not {draws!r}.")
    return int(draws)


def signature(likelihood: Likelihood) -> str:
    """What the parameters' labels do not tell about a model."""
    return f"{likelihood.sample.outcome_name}: {likelihood.recipe}"


def _refuse_other(theirs: Any, ours: Any) -> None:
    if theirs != ours:
        raise SpecificationError(
            f"The fit is of another model: it has {theirs!r}, and this model has {ours!r}. {_CURE}"
        )


def check_mode(likelihood: Likelihood, other: Likelihood, draws: int | None = None) -> None:
    """The same formulas on other rows can learn other knots and centres, so the rows count too."""
    if draws is not None:
        raise SpecificationError("draws= thins a posterior, and this fit is a mode. Leave it out.")
    if other is likelihood:
        return
    _refuse_other(signature(other), signature(likelihood))
    _refuse_other(other.parameters.labels, likelihood.parameters.labels)
    arrays = ("X", "W", "y", "offset", "selection_offset", "trials")
    for name in (*arrays, "freq_weights", "sampling_weights"):
        theirs, ours = getattr(other.sample, name), getattr(likelihood.sample, name)
        if theirs is None or ours is None:
            same = theirs is ours
        else:
            same = theirs.shape == ours.shape and np.allclose(
                theirs, ours, 0, 1e-9 * np.nanmax(np.abs(ours), axis=0), equal_nan=True
            )
        if not same:
            raise SpecificationError(
                f"The fit is of another model, with the same terms but other data. {_CURE} To "
                "predict for other rows, pass them as data=."
            )


@dataclass(frozen=True, eq=False)
class Draws:
    """`values` has a row for each draw, chain after chain. `kept` are positions within a chain."""

    values: np.ndarray
    coords: dict[str, np.ndarray]
    kept: np.ndarray
    thinned: bool

    def by_chain(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(len(self.coords["chain"]), len(self.kept), *array.shape[1:])


def read_draws(likelihood: Likelihood, idata: Any, draws: int | None = None) -> Draws:
    """The posterior in `idata`, thinned evenly to at most `draws` for each chain."""
    if objection := getattr(type(idata), "_not_draws", None):
        raise SpecificationError(objection)
    if "posterior" not in getattr(idata, "children", ()):
        raise SpecificationError(f"This {type(idata).__name__} has no posterior group. {_CURE}")
    posterior, parameters = idata["posterior"].to_dataset(), likelihood.parameters
    _refuse_other(posterior.attrs.get(RECIPE, signature(likelihood)), signature(likelihood))
    if absent := [name for name in parameters.blocks if name not in posterior]:
        raise SpecificationError(
            f"The posterior lacks {', '.join(absent)}: it is of another model, or var_names= left "
            f"them out. {_CURE}"
        )
    for dim, terms in parameters.coords.items():
        _refuse_other(posterior[dim].values.tolist() if dim in posterior.dims else None, terms)
    if not {"chain", "draw"} <= set(posterior.dims) or not posterior["alpha"].size:
        raise SpecificationError(
            "The posterior needs the dimensions chain and draw, with at least one of each. Select "
            "with a list, as in idata.sel(chain=[0])."
        )
    total = posterior.sizes["draw"]
    count = total if draws is None else min(checked_count(draws), total)
    kept = np.arange(count) * total // count
    posterior = posterior[list(parameters.blocks)].isel(draw=kept)
    values = np.empty((posterior.sizes["chain"], count, len(parameters.labels)))
    for name, place in parameters.blocks.items():
        values[..., place] = posterior[name].transpose("chain", "draw", ..., missing_dims="ignore")
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    return Draws(values.reshape(-1, values.shape[-1]), coords, kept, count < total)
