"""G is an exponential distribution function, for a response that is never negative."""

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

    def _base_and_slope(self, joint: JointLaw) -> tuple[Value, Value]:
        assert isinstance(joint.dependence, Affine)
        return ops.exp(ops.minimum(joint.tau, 300.0)), joint.dependence.slope(
            joint.alpha, joint.law
        )

    def _log_weight(self, joint: JointLaw, y: Value, selected: bool) -> Value:
        base, slope = self._base_and_slope(joint)
        return ops.log1mexp(-(base + slope * y)) if selected else -(base + slope * y)

    def _log_probability(self, joint: JointLaw, selected: bool) -> Value:
        base, slope = self._base_and_slope(joint)
        log_mgf = joint.law.log_mgf(-slope)
        if log_mgf is None:
            return super()._log_probability(joint, selected)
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
