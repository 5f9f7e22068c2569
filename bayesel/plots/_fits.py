"""Read the model and the fit that a plot is given."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesel._errors import SpecificationError
from bayesel._likelihood.likelihood import Likelihood
from bayesel._model import SelectionModel
from bayesel._results.draws import read_draws
from bayesel._results.fit import ModeFit


def likelihood_of(model: SelectionModel) -> Likelihood:
    if not isinstance(model, SelectionModel):
        raise SpecificationError(
            f"This plot takes the SelectionModel and then its fit, not a {type(model).__name__} "
            "first."
        )
    return model._likelihood


def parameter_values(
    likelihood: Likelihood, fit: ModeFit | xr.DataTree, most: int | None = None
) -> np.ndarray:
    """A mode's values as one row, or about `most` draws spread evenly over the chains."""
    if isinstance(fit, ModeFit):
        fit._check_use(likelihood)
        return fit._values[None]
    values = read_draws(likelihood, fit).values
    count = min(most or len(values), len(values))
    return values[np.arange(count) * len(values) // count]


def equal_tails(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
