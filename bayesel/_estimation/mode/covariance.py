"""Covariance matrices at a mode, in the coordinates z."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from bayesel._data.sample import Sample
from bayesel._data.table import get_column
from bayesel._errors import DataError, SpecificationError
from bayesel._estimation.objective import Objective


def inverse_information(objective: Objective, z: np.ndarray, held: list[int]) -> np.ndarray:
    """The inverse of minus the Hessian, given the `held` parameters; NaN if it is not a maximum.

    Directions with no curvature at all are left out. A fit reports them as undetermined.
    """
    rows = objective.likelihood.basis[held]
    free = null_space(rows / np.linalg.norm(rows, axis=1)[:, None]) if held else np.eye(len(z))
    # alpha has the response's units, so its curvature is put on the scale of the rest.
    free[objective.alpha] *= np.hypot(1 / objective.baseline.t_sd, z[objective.alpha])
    hessian = objective(z).hessian
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    spectrum, vectors = np.linalg.eigh(free.T @ -hessian @ free)
    if spectrum.min(initial=0) < -1e-5:
        return np.full_like(hessian, np.nan)
    firm = spectrum > 1e-7
    root = free @ vectors[:, firm] / np.sqrt(spectrum[firm])
    return root @ root.T


def sandwich(
    objective: Objective, z: np.ndarray, held: list[int], clusters: np.ndarray | None = None
) -> np.ndarray:
    """Huber and White's covariance; with `clusters`, times G / (G - 1) for G of them."""
    likelihood = objective.likelihood
    bread = inverse_information(objective, z, held)
    scores = likelihood.row_scores(likelihood.to_values(z)) * likelihood.weights[:, None]
    if clusters is None:
        # A row of frequency m is m independent rows, not one row with m times the score.
        frequencies = np.where(likelihood.frequencies > 0, likelihood.frequencies, 1)
        return bread @ (scores.T / frequencies) @ scores @ bread
    sums = np.column_stack([np.bincount(clusters, column) for column in scores.T])
    count = len(np.unique(clusters[likelihood.weights > 0]))
    if count < 2:
        raise DataError("groups has only one cluster. Cluster standard errors need many.")
    return bread @ sums.T @ sums @ bread * (count / (count - 1))


def design_effect(objective: Objective, z: np.ndarray, held: list[int]) -> float:
    """Rao and Scott's divisor, which makes a weighted likelihood ratio for alpha chi-squared.

    It is the ratio of alpha's robust variance to its naive one. At an edge alpha has neither, and
    Kish's factor from the spread of the weights stands in.
    """
    likelihood, a = objective.likelihood, objective.alpha
    if likelihood.sample.sampling_weights is None:
        return 1.0
    naive = inverse_information(objective, z, held)[a, a]
    if a not in held and naive > 0:
        return float(sandwich(objective, z, held)[a, a] / naive)
    relative = likelihood.sample.sampling_weights / likelihood.weight_unit
    return float(np.average(relative**2, weights=likelihood.frequencies))


def cluster_codes(groups: Any, sample: Sample) -> np.ndarray:
    """A code for each fitted row, from a column's name or from one label for each row."""
    name = "groups"
    if isinstance(groups, str):
        name, groups = f"The column {groups!r}", get_column(sample.source, groups)
    if np.ndim(groups) != 1:
        raise SpecificationError("groups must be a column's name, or one label for each row.")
    index = groups.index if isinstance(groups, pd.Series) else None
    labels = pd.Series(groups)
    if index is not None and not (index.equals(sample.source.index) or index.equals(sample.index)):
        if not (index.is_unique and sample.index.isin(index).all()):
            raise DataError(
                "The index of groups does not match that of the data. Pass a column's name, or "
                "groups.to_numpy() if the rows are in the same order."
            )
        labels = labels.loc[sample.index]
    elif len(labels) == len(sample.kept):
        labels = labels[sample.kept]
    if len(labels) != len(sample.y):
        raise DataError(f"groups has {len(labels)} labels for {len(sample.kept)} rows of data.")
    codes = pd.factorize(labels)[0]
    if (codes < 0).any():
        raise DataError(
            f"{name} is missing in {(codes < 0).sum()} rows (the first: "
            f"{sample.index[codes < 0][:5].tolist()}). Give each row a cluster."
        )
    return codes
