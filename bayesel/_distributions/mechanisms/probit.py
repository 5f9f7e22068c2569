"""G is a normal distribution function. With a normal response this is Heckman's model."""

from typing import Any

from bayesel import ops
from bayesel._distributions import special
from bayesel._distributions.dependence import (
    Affine,
    Dependence,
    Standardized,
)
from bayesel._distributions.family import Family
from bayesel._distributions.mechanisms.base import JointLaw, Mechanism
from bayesel._math.types import Value


class Probit(Mechanism):
    name = "probit"

    def log_cdf(self, h: Value) -> Any:
        return ops.log_ndtr(h)

    def log_sf(self, h: Value) -> Any:
        return ops.log_ndtr(-h)

    def _margin(self, case: JointLaw) -> tuple[Any, Any] | None:
        """For a normal h(Y): the x with pi = Phi(x), and the correlation of Y with selection."""
        if not (case.law.gaussian and isinstance(case.dependence, Affine)):
            return None
        spread = case.dependence.slope(case.alpha, case.law) * case.law.sd
        norm = ops.sqrt(1 + spread * spread)
        heckman = isinstance(case.dependence, Standardized)
        return case.tau if heckman else case.h(case.law.mean) / norm, spread / norm

    def _log_probability(self, case: JointLaw, selected: bool) -> Any:
        margin = self._margin(case)
        if margin is None:
            return super()._log_probability(case, selected)
        return ops.log_ndtr(margin[0] if selected else -margin[0])

    def _mean_given(self, case: JointLaw, selected: bool) -> Any:
        margin = self._margin(case)
        if margin is None:
            return None
        sign = 1 if selected else -1
        mills = ops.exp(special.log_normal_density(margin[0]) - ops.log_ndtr(sign * margin[0]))
        return case.law.mean + sign * case.law.sd * margin[1] * mills

    def _has_rho(self, family: Family, dependence: Dependence) -> bool:
        return family._gaussian and isinstance(dependence, Standardized)
