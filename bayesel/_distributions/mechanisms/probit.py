"""G is a normal distribution function. With a normal response this is Heckman's model."""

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

    def log_cdf(self, h: Value) -> Value:
        return ops.log_ndtr(h)

    def log_sf(self, h: Value) -> Value:
        return ops.log_ndtr(-h)

    def _margin(self, joint: JointLaw) -> tuple[Value, Value] | None:
        """For a normal h(Y): the x with pi = Phi(x), and the correlation of Y with selection."""
        if not (joint.law.gaussian and isinstance(joint.dependence, Affine)):
            return None
        spread = joint.dependence.slope(joint.alpha, joint.law) * joint.law.sd
        norm = ops.sqrt(1 + spread * spread)
        heckman = isinstance(joint.dependence, Standardized)
        return joint.tau if heckman else joint.h(joint.law.mean) / norm, spread / norm

    def _log_probability(self, joint: JointLaw, selected: bool) -> Value:
        margin = self._margin(joint)
        if margin is None:
            return super()._log_probability(joint, selected)
        return ops.log_ndtr(margin[0] if selected else -margin[0])

    def _mean_given(self, joint: JointLaw, selected: bool) -> Value | None:
        margin = self._margin(joint)
        if margin is None:
            return None
        sign = 1 if selected else -1
        mills = ops.exp(special.log_normal_density(margin[0]) - ops.log_ndtr(sign * margin[0]))
        return joint.law.mean + sign * joint.law.sd * margin[1] * mills

    def _has_rho(self, family: Family, dependence: Dependence) -> bool:
        return family._gaussian and isinstance(dependence, Standardized)
