"""The result of `fit_mle` and `fit_map`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, ndtri

from bayesel._errors import SpecificationError, warn
from bayesel._estimation.mode import covariance
from bayesel._estimation.mode.curve import ProfileCurve
from bayesel._estimation.mode.diagnostics import describe_alpha
from bayesel._estimation.mode.search import Mode, alpha_range, point_at, survey
from bayesel._estimation.objective import Objective
from bayesel._results.profile import Profile, default_alphas, profile_frame
from bayesel._results.report import (
    Report,
    Reported,
    by_equation,
    checked_level,
    describe_rows,
    wald_table,
)

_KINDS = ("joint", "conditional", "robust", "cluster")


@dataclass(frozen=True)
class IndependenceTest:
    """The likelihood-ratio test of α = 0, and the null distribution that `p_value` comes from."""

    statistic: float
    p_value: float
    null_distribution: str

    @property
    def pvalue(self) -> float:
        """`p_value`, as SciPy spells it."""
        return self.p_value


@dataclass(frozen=True, eq=False, repr=False)
class ModeFit(Reported):
    """A maximum of the likelihood or of the posterior density."""

    _not_draws = (
        "This needs draws from the posterior, not a mode. Pass the result of sample(), or give "
        "the fit's params to bayesel.simulate()."
    )

    _objective: Objective
    _mode: Mode
    _scanned: ProfileCurve | None = None

    @cached_property
    def _curve(self) -> ProfileCurve:
        return self._scanned or survey(self._objective)[0]

    @property
    def _values(self) -> np.ndarray:
        return np.array(self._mode.values)

    @property
    def _has_sampling_weights(self) -> bool:
        return self._objective.likelihood.sample.sampling_weights is not None

    @property
    def params(self) -> pd.Series:
        """The estimates, and then the derived `rho` where there is one."""
        return self._objective.parameters.series(self._values).rename("estimate")

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, with all constants and no prior."""
        return self._mode.loglik

    @property
    def converged(self) -> bool:
        """Whether this is an interior point with zero gradient and a negative definite Hessian."""
        return self._mode.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is doubtful about this fit."""
        return tuple(self._mode.messages)

    @property
    def maxima(self) -> pd.DataFrame:
        """Each local maximum of the profile, the highest first. An infinite α is an edge."""
        height = "loglik" if self._objective.priors.is_flat else "log_posterior"
        heights = [value for _, value, _ in self._mode.maxima]
        frame = pd.DataFrame({"alpha": self._mode.alphas(self._objective), height: heights})
        if self._objective.likelihood.recipe.has_rho:
            frame["rho"] = np.sin(np.arctan(frame["alpha"]))
        return frame

    def _need_likelihood(self, what: str, free_alpha: bool = False) -> None:
        if not self._objective.priors.is_flat:
            raise SpecificationError(
                f"{what} needs the maximum of the likelihood, and this fit has informative "
                "priors. Use fit_mle(), or sample() for the posterior."
            )
        if free_alpha and self._mode.place == "fixed":
            raise SpecificationError(f"{what} needs alpha to be estimated. Use fit_mle().")

    def _penalised(self, name: str, penalty: float) -> float:
        self._need_likelihood(name)
        if self._has_sampling_weights:
            raise SpecificationError(
                f"{name} has no meaning with sampling weights: the weighted sum is no "
                "log-likelihood. Test terms with the robust standard errors."
            )
        return penalty * (len(self._values) - (self._mode.place == "fixed")) - 2 * self.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._penalised("AIC", 2)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion. It counts all rows, selected or not."""
        return self._penalised("BIC", math.log(self._objective.likelihood.size))

    def _kind(self, kind: str | None, groups: Any) -> str:
        if kind is None:
            usual = "robust" if self._has_sampling_weights else "joint"
            return usual if groups is None else "cluster"
        if kind not in _KINDS:
            raise SpecificationError(f"Unknown kind {kind!r}. Choose from: {', '.join(_KINDS)}.")
        if (kind == "cluster") != (groups is not None):
            raise SpecificationError('kind="cluster" and groups= (a column\'s name) go together.')
        if self._has_sampling_weights and kind in _KINDS[:2]:
            raise SpecificationError(
                f"{kind} standard errors are not valid with sampling weights, which are no counts "
                'of rows. Use kind="robust" or "cluster".'
            )
        return kind

    def _spread(self, kind: str | None = None, groups: Any = None) -> tuple[np.ndarray, list[int]]:
        """A root R of the covariance R R', and the parameters that have no standard error.

        The rows of the held parameters are zero, so that R serves the delta method as it is.
        """
        kind, objective = self._kind(kind, groups), self._objective
        likelihood = objective.likelihood
        z, held = likelihood.to_z(self._values), self._mode.held
        if kind == "conditional":
            held = sorted({*held, objective.alpha})
        if kind in _KINDS[:2]:
            matrix = covariance.inverse_information(objective, z, held)
        else:
            codes = None if groups is None else covariance.cluster_codes(groups, likelihood.sample)
            matrix = covariance.sandwich(objective, z, held, codes)
        if np.isfinite(matrix).all():
            sd = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
            spectrum, vectors = np.linalg.eigh(matrix / sd / sd[:, None])
            matrix = sd[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0))
        root = likelihood.jacobian(self._values) @ matrix
        root[held] = 0
        return root, [*held, *self._mode.undetermined]

    def covariance(self, kind: str | None = None, groups: Any = None) -> pd.DataFrame:
        """The covariance of the free parameters; NaN for one that is fixed or at an edge.

        Parameters
        ----------
        kind : {"joint", "conditional", "robust", "cluster"}, optional
            "joint" inverts the whole Hessian, and is the default except with sampling weights,
            where "robust" is. "conditional" holds α fixed, as the paper does, and can be far too
            small.
        groups : str or array, optional
            For "cluster": a column's name, or a label for each row.
        """
        root, undefined = self._spread(kind, groups)
        root[undefined] = np.nan
        labels = self._objective.parameters.labels
        return pd.DataFrame(root @ root.T, labels, labels)

    def standard_errors(self, kind: str | None = None, groups: Any = None) -> pd.Series:
        """Standard errors of `params`. The arguments are those of `covariance`."""
        matrix = self.covariance(kind, groups)
        errors = pd.Series(np.sqrt(np.diag(matrix)), matrix.index, name="se")
        if self._objective.likelihood.recipe.has_rho:
            errors["rho"] = errors["alpha"] * (1 + self.params["alpha"] ** 2) ** -1.5
        return errors

    def _interval(self, level: float) -> tuple[float, float, bool]:
        return alpha_range(self._curve, self._mode, chdtri(1, 1 - checked_level(level)) / 2)

    def alpha_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval for α. An open end is ±inf."""
        self._need_likelihood("The likelihood-ratio interval", free_alpha=True)
        lower, upper, gaps = self._interval(level)
        if gaps:
            warn(
                f"The {100 * level:g}% confidence set for alpha has gaps, because the profile has "
                "several maxima. This interval is its hull: look at profile().plot()."
            )
        return lower, upper

    def rho_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval for ρ = α/√(1+α²), carried over from that of α."""
        if not self._objective.likelihood.recipe.has_rho:
            raise SpecificationError("This model has no correlation rho. Use alpha_interval().")
        lower, upper = self.alpha_interval(level)
        return math.sin(math.atan(lower)), math.sin(math.atan(upper))

    def test_independence(self) -> IndependenceTest:
        """The likelihood-ratio test of α = 0, which is no selection bias."""
        self._need_likelihood("The likelihood-ratio test", free_alpha=True)
        objective, curve = self._objective, self._curve
        z = objective.likelihood.to_z(self._values)
        rise = max(0.0, curve.top.value - point_at(curve.copy(), 0.0, 1e-9).value)
        statistic = 2 * rise / covariance.design_effect(objective, z, self._mode.held)
        if not objective.likelihood.recipe.mechanism._nonnegative_alpha:
            return IndependenceTest(statistic, float(chdtrc(1, statistic)), "chi2(1)")
        # alpha = 0 is the end of the range, where half of all estimates fall.
        statistic = 0.0 if self._mode.place == "lower" else statistic
        p_value = float(chdtrc(1, statistic)) / 2 if statistic > 0 else 1.0
        return IndependenceTest(statistic, p_value, "an even mixture of 0 and chi2(1)")

    def profile(self, alphas: ArrayLike | None = None) -> Profile:
        """The profile at `alphas`; by default, on a grid over its top."""
        if alphas is None:
            grid = default_alphas(self._curve, self._mode)
        else:
            grid = np.array([*map(self._objective.parameters.checked_alpha, np.ravel(alphas))])
        if not grid.size:
            raise SpecificationError("alphas is empty. Give at least one value, or leave it out.")
        return Profile(profile_frame(self._curve, grid), self._curve, self._mode)

    def summary(
        self, kind: str | None = None, groups: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimates, standard errors, tests against 0, and intervals.

        The interval and the test for α and ρ are by likelihood ratio where that is valid, and
        else from the standard error. A positive parameter's interval is symmetric in its
        logarithm.
        """
        table = wald_table(self.params, self.standard_errors(kind, groups), level)
        recipe = self._objective.likelihood.recipe
        for name in recipe.family.parameters:
            estimate, error = table.loc[name, ["estimate", "se"]]
            factor = np.exp(min(ndtri((1 + level) / 2) * error / estimate, 300))
            table.loc[name, "z":] = [np.nan, np.nan, estimate / factor, estimate * factor]
        usual = self._kind(kind, groups) in ("conditional", self._kind(None, None))
        if self._objective.priors.is_flat and self._mode.place != "fixed" and usual:
            test = self.test_independence()
            table.loc["alpha", "z":] = [np.nan, test.p_value, *self._interval(level)[:2]]
        if recipe.has_rho:
            ends = np.sin(np.arctan(table.loc["alpha", ["lower", "upper"]]))
            table.loc["rho", "z":] = [*table.loc["alpha", ["z", "p_value"]], *ends]
        return table

    def _report(self) -> Report:
        objective, mode = self._objective, self._mode
        likelihood, flat = objective.likelihood, objective.priors.is_flat
        table, a = self.summary().astype(object), objective.alpha
        heights = f"log-likelihood {self.loglik:.2f}"
        if flat and not self._has_sampling_weights:
            heights += f", AIC {self.aic:.1f}, BIC {self.bic:.1f}"
        if not flat:
            heights += f", log posterior {mode.height:.2f}"
        if not self.converged:
            heights += " (no verified interior maximum: see the warnings)"
        notes = [f"Standard errors are {self._kind(None, None)}, and intervals are 95%."]
        if mode.place == "fixed":
            notes.append(f"alpha is held fixed at {mode.values[a]:g}.")
        elif flat:
            notes[0] += " The interval and the test for alpha are by likelihood ratio."
            if math.isinf(alpha := self.maxima["alpha"].iloc[0]):
                table.loc["alpha", "estimate"] = f"-> {alpha:+}"
        table.iloc[mode.undetermined, 0] = "(none)"
        if mode.place != "fixed" and len(mode.maxima) > 1:
            others = (
                f"{h:.2f} at {describe_alpha(objective, x, p)}" for x, h, p in mode.maxima[1:]
            )
            notes.append(
                f"Lower local maxima{'' if flat else ' of the log posterior'}: {'; '.join(others)}."
            )
        return Report(
            f"{'Maximum likelihood' if flat else 'Posterior mode'}: {likelihood.recipe}",
            [describe_rows(likelihood), heights],
            by_equation(likelihood, table),
            [*notes, *likelihood.sample.notes],
            mode.messages,
        )
