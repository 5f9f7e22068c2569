"""The model class. It is thin: each method hands over to a lower layer."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from bayesel._data.formulas.expressions import caller_functions
from bayesel._data.preparation import prepare
from bayesel._distributions.dependence import Dependence
from bayesel._distributions.family import Family
from bayesel._distributions.mechanisms.base import Mechanism
from bayesel._distributions.recipe import Recipe
from bayesel._errors import SpecificationError, warn
from bayesel._estimation.baseline import Baseline, find_baseline
from bayesel._estimation.mode.search import find_mode
from bayesel._estimation.objective import Objective
from bayesel._estimation.priors.defaults import Prior, Priors, assign_priors, build_priors
from bayesel._likelihood.likelihood import Likelihood
from bayesel._progress import status
from bayesel._results.fit import ModeFit
from bayesel._results.report import Report, Reported, by_equation, describe_rows
from bayesel._results.two_step import TwoStepFit, fit_two_step

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

type Params = Mapping[str, float] | pd.Series


class SelectionModel(Reported):
    """A regression whose outcome is seen only for the selected rows.

    A selected row contributes f(y)·G(y) to the likelihood, and an unselected row 1 − π, where
    π = E G(Y).

    Parameters
    ----------
    outcome : str
        A formula such as ``"visits ~ age + income"``. Its left side is read on selected rows only.
    selection : str
        A formula such as ``"insured ~ age + female"``. With no left side, a row is selected where
        its outcome is present.
    data : DataFrame
        Or a polars or Arrow table, or a dict of arrays. It is not changed.
    family : str or Family
        "bernoulli", "binomial", "poisson", "negative_binomial", "exponential", "gamma",
        "inverse_gaussian", "normal", "student_t" or "poisson_lognormal".
    link : str, optional
        For "bernoulli" and "binomial": "logit" (the default), "probit" or "cloglog".
    mechanism : str or Mechanism, optional
        "probit" (the default), "logit", "cloglog", "exponential" or "gaussian_copula".
        "student_t" has "t_copula" by default, and "poisson_lognormal" has "latent_normal".
    dependence : str or Dependence, optional
        "relative" (the default for a response that cannot be negative), "standardized" (the
        default otherwise) or "linear".
    priors : dict or "flat", optional
        A `Prior` for any label, such as "beta[age]", or block, such as "beta". Printing the model
        shows the priors in force.
    missing : {"raise", "drop"}
        What to do about rows with a missing covariate.
    trials, freq_weights, sampling_weights, offset, exposure, selection_offset : str or array
        Each is a column's name or has one value for each row. `trials` can be one number.
    """

    def __init__(
        self,
        outcome: str,
        selection: str,
        data: Any,
        family: str | Family = "normal",
        *,
        link: str | None = None,
        mechanism: str | Mechanism | None = None,
        dependence: str | Dependence | None = None,
        priors: Mapping[str, Prior] | str | None = None,
        missing: str = "raise",
        trials: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        selection_offset: Any = None,
    ) -> None:
        recipe = Recipe.choose(family, link, mechanism, dependence)
        sample = prepare(
            outcome,
            selection,
            data,
            support=recipe.family.support,
            family_name=recipe.family.name,
            unselected_need_mean=recipe.needs_mean,
            missing=missing,
            trials=trials,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            offset=offset,
            exposure=exposure,
            selection_offset=selection_offset,
            functions=caller_functions(1),
        )
        self._likelihood = Likelihood(recipe, sample)
        self._given_priors = assign_priors(priors, self._likelihood.parameters)
        if self._given_priors:
            from bayesel._estimation.priors.given import check_supports

            check_supports(self._given_priors, self._likelihood.parameters)

    @cached_property
    def _baseline(self) -> Baseline:
        with status("Fitting the two equations apart (a first run compiles)"):
            return find_baseline(self._likelihood)

    @cached_property
    def _without_priors(self) -> Objective:
        flat = Priors.flat(len(self._likelihood.parameters.labels))
        return Objective(self._likelihood, self._baseline, flat)

    @cached_property
    def _with_priors(self) -> Objective:
        if self._given_priors is None:
            return self._without_priors
        priors = build_priors(self._given_priors, self._likelihood, self._baseline)
        return Objective(self._likelihood, self._baseline, priors)

    def _posterior(self) -> Objective:
        if self._likelihood.sample.sampling_weights is not None:
            raise SpecificationError(
                "There is no posterior with sampling weights: the weighted sum is no "
                "log-likelihood, so its spread would be wrong. Use fit_mle(), whose standard "
                "errors are robust, or put the design's variables into both equations."
            )
        return self._with_priors

    def _fit(self, objective: Objective, alpha: float | None) -> ModeFit:
        if alpha is not None:
            alpha = objective.parameters.checked_alpha(alpha)
        fit = ModeFit(objective, *find_mode(objective, alpha))
        for message in fit.warnings:
            warn(message)
        return fit

    def fit_mle(self, alpha: float | None = None) -> ModeFit:
        """The highest maximum of the likelihood, from a scan of α. `alpha` holds α fixed."""
        return self._fit(self._without_priors, alpha)

    def fit_map(self, alpha: float | None = None) -> ModeFit:
        """The highest mode of the posterior of the reported parameters. `alpha` holds α fixed."""
        flat = self._given_priors is None
        return self._fit(self._without_priors if flat else self._posterior(), alpha)

    def fit_two_step(self) -> TwoStepFit:
        """Heckman's two-step estimator, for a normal response."""
        fit = fit_two_step(self._without_priors)
        for message in fit.warnings:
            warn(message)
        return fit

    def log_likelihood(self, params: Params) -> float:
        """The log-likelihood at `params`, which maps each label to a value."""
        return self._likelihood.as_reported(self._likelihood.parameters.vector(params)).value

    def score(self, params: Params) -> pd.Series:
        """The gradient of the log-likelihood."""
        parameters = self._likelihood.parameters
        gradient = self._likelihood.as_reported(parameters.vector(params)).gradient
        return pd.Series(gradient, parameters.labels, name="score")

    def hessian(self, params: Params) -> pd.DataFrame:
        """The second derivatives of the log-likelihood."""
        parameters = self._likelihood.parameters
        hessian = self._likelihood.as_reported(parameters.vector(params)).hessian
        return pd.DataFrame(hessian, parameters.labels, parameters.labels)

    @cached_property
    def pymc_model(self) -> pm.Model:
        """An ordinary PyMC model: the priors, and the observed variable `y`, a `Selection`."""
        from bayesel._estimation.posterior.pymc_model import build_pymc_model

        return build_pymc_model(self._posterior())

    def sample(
        self,
        draws: int = 1000,
        *,
        alpha: float | None = None,
        log_likelihood: bool = False,
        log_prior: bool = False,
        **kwargs: Any,
    ) -> xr.DataTree:
        """Draw from the posterior with NUTS: four chains, which start around the highest mode.

        Parameters
        ----------
        draws : int
            The draws to keep from each chain.
        alpha : float, optional
            Hold α fixed.
        log_likelihood, log_prior : bool
            Add that group, for `az.loo` and for prior sensitivity. The first has draws × rows
            numbers.
        **kwargs
            The arguments of `pm.sample`. Those that need a PyMC graph (`step`, `nuts_sampler`,
            `backend` and the like) run on `pymc_model` itself, which is slower.
        """
        from bayesel._estimation.posterior.sampling import sample
        from bayesel._results.groups import add_groups, check_pointwise

        options = dict(kwargs.pop("idata_kwargs", None) or {})
        log_likelihood = bool(options.pop("log_likelihood", log_likelihood))
        objective = self._posterior()
        if log_likelihood:
            check_pointwise(self._likelihood)
        if alpha is not None:
            alpha = objective.parameters.checked_alpha(alpha)
        kwargs |= {"idata_kwargs": options} if options else {}
        names = kwargs.pop("var_names", None)
        idata = sample(objective, lambda: self.pymc_model, alpha, log_prior, draws=draws, **kwargs)
        add_groups(self._likelihood, idata, log_likelihood=log_likelihood)
        if names is not None:
            idata["posterior"] = idata["posterior"].to_dataset()[list(names)]
        return idata

    def predict(
        self, fit: ModeFit | xr.DataTree, data: Any = None, kind: str = "mean", **options: Any
    ) -> pd.DataFrame | xr.DataArray:
        """Predictions for the fitted rows or for `data`, on the scale of the formula's left side.

        Parameters
        ----------
        fit : ModeFit or DataTree
        data : DataFrame, optional
        kind : str
            "mean" (of the whole population), "mean_selected", "mean_unselected",
            "selection_probability" or, for a binary response, "log_odds_ratio".
        **options
            `level` (0.95) for a mode's intervals; `draws`, to thin a posterior to that many for
            each chain; and `trials`, `offset`, `exposure` or `selection_offset` for the new rows.

        Returns
        -------
        DataFrame or DataArray
            From a mode, the columns `estimate`, `se`, `lower` and `upper`, by the delta method.
            From a posterior, one value for each draw and row.
        """
        from bayesel._results.prediction.predict import predict

        return predict(self._likelihood, fit, data, kind, **options)

    def marginal_effects(
        self, fit: ModeFit | xr.DataTree, kind: str = "mean", **options: Any
    ) -> pd.DataFrame:
        """Each covariate's effect on a `kind` of prediction, averaged over the rows.

        A factor's levels are contrasted with its first. The options are `level` and `draws`.
        """
        from bayesel._results.prediction.effects import marginal_effects

        return marginal_effects(self._likelihood, fit, kind, **options)

    def prior_predictive(self, draws: int = 500, random_seed: Any = None) -> xr.DataTree:
        """Draws from the priors, and of `selected` and `y_selected` given them."""
        from bayesel._results.simulation.predictive import prior_predictive

        return prior_predictive(self._posterior(), draws, random_seed)

    def posterior_predictive(
        self, idata: xr.DataTree, random_seed: Any = None, **options: Any
    ) -> xr.DataTree:
        """`idata` with draws of `selected`, and of `y_selected` given selection.

        The option `draws` thins the posterior to that many for each chain.
        """
        from bayesel._results.simulation.predictive import posterior_predictive

        return posterior_predictive(self._likelihood, idata, random_seed, **options)

    def impute(self, idata: xr.DataTree, random_seed: Any = None, **options: Any) -> xr.DataTree:
        """`idata` with draws of the unseen outcomes, from f·(1 − G)/(1 − π).

        The option `draws` thins the posterior to that many for each chain.
        """
        from bayesel._results.simulation.predictive import impute

        return impute(self._likelihood, idata, random_seed, **options)

    def sensitivity(self, alphas: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The maximum-likelihood estimates and the population mean, for each assumed α."""
        from bayesel._results.sensitivity import sensitivity

        return sensitivity(self._without_priors, alphas, level)

    def save(
        self, path: str | os.PathLike[str], fit: ModeFit | TwoStepFit | xr.DataTree | None = None
    ) -> None:
        """Write the model, with the columns that it uses, and a fit to one netCDF file."""
        from bayesel._saving.files import save

        save(self, path, fit, SelectionModel)

    def _report(self) -> Report:
        likelihood, priors = self._likelihood, self._with_priors.priors
        table = pd.DataFrame({"prior": priors.descriptions}, likelihood.parameters.labels)
        notes = list(likelihood.sample.notes)
        if priors.is_default.any():
            notes.append(
                "An equation's default priors are jointly normal, and independent for "
                "uncorrelated combinations of its columns. fit_mle() uses no priors."
            )
        title = f"Selection model: {likelihood.recipe}"
        return Report(title, [describe_rows(likelihood)], by_equation(likelihood, table), notes)


def load(
    path: str | os.PathLike[str],
) -> tuple[SelectionModel, ModeFit | TwoStepFit | xr.DataTree | None]:
    """Read a file that `SelectionModel.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    model : SelectionModel
    fit : ModeFit, TwoStepFit, DataTree or None
        The fit that was saved with the model.

    Raises
    ------
    DataError
        If the file is truncated or damaged, is not bayesel's, or has a newer format.
    """
    from bayesel._saving import files

    return files.load(path, SelectionModel)
