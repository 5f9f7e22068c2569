"""The groups that ArviZ reads beside a posterior, and the labels of their rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesel._data.sample import ROW
from bayesel._errors import SpecificationError
from bayesel._likelihood.likelihood import Likelihood
from bayesel._results.draws import SELECTED_ROW, blocks, read_draws
from bayesel._results.ownership import stamp
from bayesel._results.simulation.sampler import family_dtype

# The most copies of rows that frequency weights may add: with 4,000 draws they fill 6.4 GB.
_MOST_COPIES = 200_000


@dataclass(frozen=True, eq=False)
class Units:
    """The observations. `rows` are positions in the sample, repeated by the frequency weights."""

    rows: np.ndarray
    labels: np.ndarray

    def where(self, wanted: np.ndarray) -> Units:
        keep = wanted[self.rows]
        return Units(self.rows[keep], self.labels[keep])


def _too_many(likelihood: Likelihood) -> bool:
    return likelihood.size - len(likelihood.frequencies) > _MOST_COPIES


def check_pointwise(likelihood: Likelihood) -> None:
    """Refuse weights under which the rows cannot stand for single observations."""
    if likelihood.sample.sampling_weights is not None:
        raise SpecificationError(
            "With sampling weights a row is no single observation, so the pointwise "
            "log-likelihood, LOO and predictive draws are not valid. Put the design's variables "
            "into both equations in place of the weights."
        )
    if _too_many(likelihood):
        raise SpecificationError(
            "The pointwise log-likelihood and predictive draws need each row as often as its "
            f"frequency weight says: {likelihood.size:,.0f} observations, which is more than "
            f"{_MOST_COPIES:,} beyond the rows. Compare models by fit_mle().aic, and check them "
            "with predict() and plots.plot_calibration()."
        )


def units(likelihood: Likelihood) -> Units:
    check_pointwise(likelihood)
    counts = likelihood.frequencies.astype(np.int64)
    rows = np.repeat(np.arange(len(counts)), counts)
    return Units(
        rows, np.arange(len(rows)) if counts.max() > 1 else likelihood.sample.row_labels[rows]
    )


def observed_data(likelihood: Likelihood) -> xr.Dataset:
    sample, weights = likelihood.sample, {}
    if _too_many(likelihood):
        everyone = Units(np.arange(len(sample.y)), likelihood.sample.row_labels)
        weights = {"freq_weights": (ROW, likelihood.frequencies)}
    else:
        everyone = units(likelihood)
    seen = everyone.where(sample.selected)
    variables: dict[str, Any] = {
        "selected": (ROW, sample.selected[everyone.rows].astype(np.int64)),
        "y_selected": (SELECTED_ROW, sample.y[seen.rows].astype(family_dtype(likelihood.recipe))),
    }
    return xr.Dataset(variables | weights, {ROW: everyone.labels, SELECTED_ROW: seen.labels})


def pointwise(likelihood: Likelihood, idata: xr.DataTree) -> xr.Dataset:
    """log f·G of a selected row and log(1 − π) of an unselected one, at each draw."""
    everyone, draws = units(likelihood), read_draws(likelihood, idata)
    terms = np.empty((len(draws.values), len(everyone.rows)))
    for block in blocks(len(terms), max(terms.shape[1], len(likelihood.sample.y))):
        rows = likelihood.rows(draws.values[block])
        terms[block] = rows.log_likelihood(likelihood.y)[0][:, everyone.rows]
    variables = {"y": (("chain", "draw", ROW), draws.by_chain(terms))}
    return xr.Dataset(variables, {**draws.coords, ROW: everyone.labels})


def add_groups(likelihood: Likelihood, idata: xr.DataTree, *, log_likelihood: bool) -> None:
    """Set `observed_data`, and `log_likelihood` on request. The posterior gets the model's name."""
    idata["posterior"].attrs |= stamp(likelihood)
    idata["observed_data"] = xr.DataTree(observed_data(likelihood))
    if log_likelihood:
        idata["log_likelihood"] = xr.DataTree(pointwise(likelihood, idata))
