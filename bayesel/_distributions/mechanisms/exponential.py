"""G is an exponential distribution function, for a response that is never negative."""

from typing import Any

from bayesel import ops
from bayesel._distributions.dependence import (
    Affine,
    Dependence,
    Linear,
    Relative,
)
from bayesel._distributions.family import Family
from bayesel._distributions.mechanisms.base import JointLaw, Mechanism
from bayesel._math.types import Value


class Exponential(Mechanism):
    """G(y) = 1 - exp{-(exp(tau) + slope * y)}."""

    name = "exponential"
    _nonnegative_alpha = True

    def _parts(self, case: JointLaw) -> tuple[Any, Any]:
        assert isinstance(case.dependence, Affine)
        return ops.exp(ops.minimum(case.tau, 300.0)), case.dependence.slope(case.alpha, case.law)

    def _log_weight(self, case: JointLaw, y: Value, selected: bool) -> Any:
        base, slope = self._parts(case)
        return ops.log1mexp(-(base + slope * y)) if selected else -(base + slope * y)

    def _log_probability(self, case: JointLaw, selected: bool) -> Any:
        base, slope = self._parts(case)
        log_mgf = case.law.log_mgf(-slope)
        if log_mgf is None:
            return super()._log_probability(case, selected)
        return ops.log1mexp(log_mgf - base) if selected else log_mgf - base

    def _objection(self, signed: bool, dependence: Dependence, family: Family | None) -> str | None:
        if signed:
            return (
                'mechanism="exponential" needs a response that is never negative, or G(y) is no '
                'probability. Use "cloglog", its nearest relative.'
            )
        if not isinstance(dependence, Relative | Linear):
            return (
                'mechanism="exponential" needs exp(tau) + slope * y to stay positive, so it takes '
                f'only dependence="relative" or "linear", not {dependence.name!r}.'
            )
        return None
