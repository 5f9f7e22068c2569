"""A model of the same rows with fewer assumptions, to hold the user's model against."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesel._data.predictors import ALPHA, OUTCOME, SELECTION, Covariates, Predictor
from bayesel._data.sample import Sample
from bayesel._distributions.recipe import Recipe
from bayesel._estimation.baseline import find_baseline
from bayesel._estimation.objective import Objective
from bayesel._estimation.priors.defaults import build_priors
from bayesel._likelihood.likelihood import Likelihood

# A column is left out if the others and a constant leave less than this share of its spread.
_DEPENDENT = 1e-7


def _outcome_columns(sample: Sample) -> Predictor:
    """The outcome's terms without the constant, which cut points take over.

    An offset or a number of trials is on the scale of the user's link, and so becomes a covariate.
    """
    names, columns = list(sample.outcome_terms), list(sample.X.T)
    for name, extra in (("offset", sample.offset), ("trials", sample.trials)):
        if extra is not None:
            names.append(name)
            columns.append(extra if name == "offset" else np.log(extra))
    matrix = np.column_stack([np.ones(len(sample.y)), *columns])
    seen = matrix[sample.seen]
    varying = np.ptp(seen, axis=0) > 0
    centred = (seen - seen.mean(axis=0))[:, varying]
    kept: list[int] = []
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in range(centred.shape[1]):
        left = np.linalg.qr(triangle[:, [*kept, j]], mode="r")
        kept += [j] if len(left) > len(kept) and abs(left[len(kept), -1]) > _DEPENDENT else []
    places = np.flatnonzero(varying)[kept]
    return Predictor.dense(tuple(names[j - 1] for j in places), matrix[:, places])


def reference_objective(likelihood: Likelihood, dependence: str) -> Objective:
    """The semiparametric model under the default priors, with this dependence form.

    The rows that lack a covariate get the weight 0.
    """
    sample, given = likelihood.sample, likelihood.sample.covariates
    predictors = {OUTCOME: _outcome_columns(sample)}
    predictors |= {
        part: given.predictors[part] for part in (SELECTION, ALPHA) if part in given.predictors
    }
    covariates, complete = Covariates(predictors, None, given.index), given.complete()
    if not complete.all():
        covariates = covariates.map_rows(np.nan_to_num)
        sample = replace(sample, freq_weights=sample.frequencies * complete)
    sample = replace(sample, covariates=covariates)
    recipe = Recipe.choose("semiparametric", dependence=dependence)
    ours = Likelihood(recipe.fitted(sample.y[sample.seen], sample.weights[sample.seen]), sample)
    baseline = find_baseline(ours)
    return Objective(ours, baseline, build_priors({}, ours, baseline))
