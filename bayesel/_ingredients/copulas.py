"""Mechanisms in which selection and the response have correlated errors.

In each, rho = alpha / sqrt(1 + alpha^2) is that correlation, and pi is a function of tau alone.
"""

import math
from typing import Any

from scipy.special import ndtri_exp

from bayesel import ops
from bayesel._ingredients import maths
from bayesel._ingredients.dependence import Dependence, Standardized, correlation, latent_index
from bayesel._ingredients.families.poisson_lognormal import PoissonLognormal
from bayesel._ingredients.families.student_t import StudentT
from bayesel._ingredients.family import Family, Row
from bayesel._ingredients.mechanism import Case, Mechanism, Probit


def _sign(selected: bool) -> float:
    return 1.0 if selected else -1.0


def _log_given_error(case: Case, z: Any, selected: bool) -> Any:
    return ops.log_ndtr(latent_index(z, _sign(selected) * case.tau, _sign(selected) * case.alpha))


class Copula(Mechanism):
    # The only family that has the error which this mechanism needs, if there is but one.
    _family: type[Family] | None = None

    def _log_probability(self, case: Case, selected: bool) -> Any:
        return ops.log_ndtr(_sign(selected) * case.tau)

    def _objection(self, signed: bool, dependence: Dependence, family: Family | None) -> str | None:
        if not isinstance(dependence, Standardized):
            return (
                f"mechanism={self.name!r} ties selection to the response through a correlation, "
                f"so dependence={dependence.name!r} has no meaning. Leave `dependence` out."
            )
        if self._family is not None and not isinstance(family, self._family):
            return (
                f"mechanism={self.name!r} shares its error with family={self._family.name!r}, and "
                'no other family has that error. Use that family, or mechanism="gaussian_copula".'
            )
        return None

    def _has_rho(self, family: Family, dependence: Dependence) -> bool:
        return True

    def _needs_mean(self, family: Family, dependence: Dependence) -> bool:
        return False


class GaussianCopula(Copula):
    """The response's error is its normal score: a point, or for a count an interval."""

    name = "gaussian_copula"

    def _log_weight(self, case: Case, y: Any, selected: bool) -> Any:
        law = case.law
        if law.gaussian:
            return _log_given_error(case, (y - law.mean) / law.sd, selected)
        below = y <= law.centre
        # Scores are mirrored above the centre, so that each comes from its smaller tail.
        mirror = ops.where(below, 1.0, -1.0)
        log_tail = law.log_tail(y, below)
        if not law.discrete:
            return _log_given_error(case, mirror * maths.normal_quantile(log_tail), selected)

        log_mass = law.log_density(y)
        bounded = log_tail > -math.inf
        log_tail = ops.where(bounded, log_tail, log_mass - 1)
        inner = maths.normal_quantile(
            ops.where(bounded, ops.logaddexp(log_tail, log_mass), log_mass)
        )
        length = ops.where(bounded, inner - maths.normal_quantile(log_tail), 1.0)
        length = ops.maximum(length, 1e-300)
        log_factor = ops.log(length)
        return -log_mass + maths.log_integral(
            0 * maths.constant(inner),
            1.3 / maths.constant(length),
            0.0,
            ops.where(bounded, 1.0, math.inf),
            lambda v: maths.log_normal_density(inner - length * v) + log_factor,
            lambda v: _log_given_error(case, mirror * (inner - length * v), selected),
            True,
        )

    def _mean_given(self, case: Case, selected: bool) -> Any:
        return Probit()._mean_given(case, selected)


class TCopula(Copula):
    """Marchenko and Genton's bivariate t."""

    name = "t_copula"
    _family = StudentT

    def _log_weight(self, case: Case, y: Any, selected: bool) -> Any:
        row: Any = case.law
        z = (y - row.mu) / row.sigma
        index = latent_index(z, case.tau, case.alpha) * ops.sqrt((row.nu + 1) / (row.nu + z * z))
        return maths.log_t_cdf(_sign(selected) * index, row.nu + 1)

    def _log_probability(self, case: Case, selected: bool) -> Any:
        row: Any = case.law
        return maths.log_t_cdf(_sign(selected) * case.tau, row.nu)

    def _mean_given(self, case: Case, selected: bool) -> Any:
        row: Any = case.law
        log_mills = maths.log_t_density(case.tau, row.nu) - self._log_probability(case, selected)
        shift = (row.nu + case.tau**2) / (row.nu - 1) * ops.exp(log_mills)
        mean = row.mu + _sign(selected) * row.sigma * correlation(case.alpha) * shift
        return ops.where(row.nu > 1, mean, math.nan)


class LatentNormal(Copula):
    """Terza's model: the error in the log mean is correlated with selection."""

    name = "latent_normal"
    _family = PoissonLognormal

    def _log_joint(self, case: Case, y: Any, selected: bool) -> Any:
        row: Any = case.law
        return row.family.log_mixture(y, row, lambda z: _log_given_error(case, z, selected))

    def _log_weight(self, case: Case, y: Any, selected: bool) -> Any:
        return self._log_joint(case, y, selected) - case.law.log_density(y)

    def _mean_given(self, case: Case, selected: bool) -> Any:
        row: Any = case.law
        tilted = _sign(selected) * (case.tau + correlation(case.alpha) * row.sigma)
        return row.mean * ops.exp(ops.log_ndtr(tilted) - self._log_probability(case, selected))

    def _draw_given(self, case: Case, selected: bool, rng: Any) -> Any:
        """Given the selection error, the other stays normal, with a shift and a smaller spread."""
        row: Any = case.law
        log_chance = self._log_probability(case, selected)
        error = -_sign(selected) * ndtri_exp(log_chance - rng.exponential(size=row.eta.shape))
        rest = row.sigma / ops.sqrt(1 + case.alpha**2)
        given = Row(row.family, row.link, row.eta + case.alpha * rest * error, {"sigma": rest})
        return row.family.random(rng, given)
