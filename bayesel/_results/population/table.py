"""The result of `population_mean`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesel._data.columns import as_levels
from bayesel._data.sample import has_exclusion
from bayesel._data.wording import name_rows, show
from bayesel._errors import DataError, warn
from bayesel._estimation.mode.covariance import (
    Groups,
    cluster_codes,
    read_labels,
)
from bayesel._estimation.mode.diagnostics import exclusion_warning
from bayesel._estimation.problem import Problem
from bayesel._likelihood.likelihood import Likelihood
from bayesel._results.fit import ModeFit
from bayesel._results.held import at_random
from bayesel._results.population.answer import Answer, Comparison
from bayesel._results.population.completion import Completion
from bayesel._results.prediction.delta import normal_reach

if TYPE_CHECKING:
    import xarray as xr


def _subgroups(by: Groups | None, likelihood: Likelihood) -> tuple[np.ndarray | None, pd.Index]:
    if by is None:
        return None, pd.Index(["all"])
    name = by if isinstance(by, str) else getattr(by, "name", None)
    levels = as_levels(read_labels(by, likelihood.sample, "by", "subgroup"), str(name or "by"))
    used = np.unique(levels.codes[likelihood.weights > 0])
    codes = np.minimum(np.searchsorted(used, levels.codes), len(used) - 1)
    return codes, pd.Index(levels.categories[used].tolist(), name=name, tupleize_cols=False)


def lacking_rows(completion: Completion) -> list[str]:
    """What to say of unseen outcomes that cannot be predicted."""
    if not completion.lacking.any():
        return []
    problem = (
        "A covariate is missing for unselected rows, so their outcomes cannot be predicted: "
        f"{name_rows(completion.likelihood.sample.index, completion.lacking)}."
    )
    if not completion.unseen.size:
        raise DataError(f"{problem} Fill the covariate in, or leave it out of the formula.")
    return [
        f"{problem} This mean leaves them out, and is not that of the whole population. Fill the "
        "covariate in to cover them."
    ]


def _contradiction(comparison: Comparison, index: pd.Index) -> list[str]:
    if (i := comparison.contradicted()) is None:
        return []
    likelihood = comparison.completion.likelihood
    subgroup = "the subgroup" if index.name is None else f"{index.name} ="
    where = f" for {subgroup} {show(index[i])}" if list(index) != ["all"] else ""
    return [
        f"The {likelihood.recipe.family.name} family, or the way in which selection depends on the "
        "outcome, does not fit these data, and that moves the answer. The population mean"
        f"{where} is {comparison.ours.mean[i]:.4g} here, and {comparison.means[i]:.4g} in a "
        f"flexible model that fits better: a gap of {comparison.gaps[i]:.2f} sd of the outcome. "
        f"{comparison.cure}. model.check(fit) shows what does not fit."
    ]


def population_mean(
    problem: Problem,
    fit: ModeFit | xr.DataTree,
    by: Groups | None,
    groups: Groups | None,
    level: float,
    draws: int | None,
) -> pd.DataFrame:
    likelihood = problem.likelihood
    normal_reach(level)
    (codes, index), clusters = _subgroups(by, likelihood), cluster_codes(groups, likelihood.sample)
    completion = Completion(likelihood, codes)
    messages = lacking_rows(completion)
    answer = Answer.of(completion, fit, clusters, level, draws)
    estimate, messages = answer.estimate, messages + answer.messages
    if not answer.held and not has_exclusion(likelihood.sample):
        messages += exclusion_warning(problem.without_priors)
    elif not answer.held:
        comparison = Comparison(completion, estimate, clusters, level)
        messages += _contradiction(comparison, index)
        if likelihood.recipe.allows_for_bends:
            estimate = comparison.covering_both()
    if (bad := ~np.isfinite(estimate.mean)).any() and not completion.lacking.any():
        messages.append(
            f"The mean overflows, or does not exist, for {show(index[bad][0])}. Look for "
            "unselected rows with covariates far outside the selected rows' range, or tails too "
            "heavy for a mean."
        )
    columns = {"estimate": estimate.mean, "se": estimate.error}
    columns |= {"lower": estimate.lower, "upper": estimate.upper}
    columns |= {"selected_mean": completion.selected_means()}
    columns |= {"at_random": completion.means(at_random(problem, fit)._values)}
    columns |= dict(zip(("bound_low", "bound_high"), completion.bounds(), strict=True))
    frame = pd.DataFrame(columns, index)
    frame.attrs["warnings"] = tuple(messages)
    for message in messages:
        warn(message)
    return frame
