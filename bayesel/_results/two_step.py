"""Heckman's two-step estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from bayesel._distributions.special import log_normal_density
from bayesel._errors import DataError, SpecificationError
from bayesel._estimation.mode.covariance import inverse_information
from bayesel._estimation.mode.diagnostics import exclusion_warning
from bayesel._estimation.mode.scan import start_curve
from bayesel._estimation.mode.search import refuse_separation
from bayesel._estimation.objective import Objective
from bayesel._likelihood.likelihood import Likelihood
from bayesel._results.report import Report, Reported, by_equation, describe_rows, wald_table


@dataclass(frozen=True, eq=False, repr=False)
class TwoStepFit(Reported):
    """A probit for selection, then least squares with the inverse Mills ratio as a covariate.

    It is the result of `SelectionModel.fit_two_step`, and is not made directly.

    Examples
    --------
    >>> model.fit_two_step().summary()
    """

    _not_draws = (
        "A two-step fit has no joint covariance of all the parameters, and its rho can lie outside "
        "(-1, 1), so nothing more is derived from it. Pass a result of this model's own "
        "fit_mle(), fit_map() or sample()."
    )

    _likelihood: Likelihood
    _params: pd.Series
    _errors: pd.Series
    warnings: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """beta, gamma, `inverse_mills` (which estimates ρσ), and the derived `sigma` and `rho`."""
        return self._params.copy()

    def standard_errors(self) -> pd.Series:
        """Heckman's corrected standard errors; NaN for the derived `sigma` and `rho`.

        Returns
        -------
        Series

        Examples
        --------
        >>> model.fit_two_step().standard_errors()
        """
        return self._errors.copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, tests against 0, and intervals.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            With the columns `estimate`, `se`, `z`, `p_value`, `lower` and `upper`.

        Examples
        --------
        >>> model.fit_two_step().summary()
        """
        return wald_table(self._params, self._errors, level)

    def _report(self) -> Report:
        likelihood = self._likelihood
        return Report(
            "Heckman's two-step estimator",
            [describe_rows(likelihood)],
            by_equation(likelihood, self.summary()),
            ["Standard errors allow for the estimated first step.", *likelihood.sample.notes],
            self.warnings,
        )


def _refuse_other_models(likelihood: Likelihood) -> None:
    sample, recipe = likelihood.sample, likelihood.recipe
    if not (recipe.family._gaussian and recipe.has_rho):
        raise SpecificationError(
            f"The two-step estimator is for Heckman's model, and this one has: {recipe}. Use "
            'family="normal" with its default mechanism and dependence, or fit_mle().'
        )
    if sample.design.auxiliary:
        raise SpecificationError(
            "The two-step estimator has one sigma and one rho for all rows. Leave auxiliary= out, "
            "or use fit_mle()."
        )
    if sample.sampling_weights is not None:
        raise SpecificationError(
            "The two-step estimator's standard errors are not valid with sampling weights. Use "
            "fit_mle(), whose robust ones are."
        )


def fit_two_step(objective: Objective) -> TwoStepFit:
    likelihood, parameters = objective.likelihood, objective.parameters
    sample = likelihood.sample
    _refuse_other_models(likelihood)
    curve = start_curve(objective)
    refuse_separation(curve)
    z, beta, gamma = curve.points[0].z, parameters.beta, parameters.gamma
    values = likelihood.to_values(z)
    first = inverse_information(objective, z, [objective.alpha])[gamma, gamma]

    # All in orthonormal columns, so that the covariates' units cost no digits.
    seen, w = sample.selected & (likelihood.weights > 0), likelihood.weights_seen
    to_beta, to_gamma = (
        likelihood.basis[beta, beta] / likelihood.unit,
        likelihood.basis[gamma, gamma],
    )
    tau = np.asarray(likelihood.rows(values).tau)[seen]
    mills = np.exp(log_normal_density(tau) - log_ndtr(tau))
    X, W = np.c_[sample.X[seen] @ to_beta, mills], sample.W[seen] @ to_gamma
    y = likelihood.y_seen - (0 if sample.offset is None else sample.offset[seen])
    gram = (X.T * w) @ X
    if np.linalg.cond(gram) > 1e13:
        raise DataError(
            "The inverse Mills ratio is collinear with the outcome's covariates, so its "
            "coefficient is not identified. Add a covariate that moves selection alone."
        )
    slopes = np.linalg.solve(gram, (X.T * w) @ y)
    shrinkage = mills * (mills + tau)
    variance = np.average((y - X @ slopes) ** 2 + slopes[-1] ** 2 * shrinkage, weights=w)
    rho = slopes[-1] / np.sqrt(variance)
    messages = exclusion_warning(objective)
    if abs(rho) > 1:
        messages.append(
            f"The two-step estimate of rho is {rho:.3f}, outside [-1, 1], so the model fits badly "
            "and the standard errors are doubtful. Compare with fit_mle()."
        )
    cross, bread = (X.T * (w * shrinkage)) @ W, np.linalg.inv(gram)
    meat = (X.T * (w * (1 - rho**2 * shrinkage))) @ X + rho**2 * cross @ first @ cross.T
    second = variance * bread @ meat @ bread
    variances = np.r_[
        np.diag(to_beta @ second[:-1, :-1] @ to_beta.T),
        np.diag(to_gamma @ first @ to_gamma.T),
        second[-1, -1],
    ]
    errors = np.r_[np.sqrt(np.where(variances > 0, variances, np.nan)), np.nan, np.nan]
    labels = [*parameters.labels[: objective.alpha], "inverse_mills", "sigma", "rho"]
    estimates = np.r_[to_beta @ slopes[:-1], values[gamma], slopes[-1], np.sqrt(variance), rho]
    return TwoStepFit(
        likelihood,
        pd.Series(estimates, labels, name="estimate"),
        pd.Series(errors, labels, name="se"),
        tuple(messages),
    )
