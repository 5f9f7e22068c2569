"""The Gaussian copula, for any family."""

import math
from dataclasses import replace

from bayesel import ops
from bayesel._distributions import special
from bayesel._distributions.copulas.base import Copula, log_given_error
from bayesel._distributions.mechanisms.base import JointLaw
from bayesel._distributions.mechanisms.probit import Probit
from bayesel._math.types import Value


class GaussianCopula(Copula):
    """The response's error is its normal score: a point, or for a count an interval."""

    name = "gaussian_copula"

    def _log_weight(self, joint: JointLaw, y: Value, selected: bool) -> Value:
        law = joint.law
        if law.gaussian:
            return log_given_error(joint, (y - law.mean) / law.sd, selected)
        below = y <= law.centre
        # Scores are mirrored above the centre, so that each comes from its smaller tail.
        mirror = ops.where(below, 1.0, -1.0)
        log_tail = law.log_tail(y, below)
        if not law.discrete:
            return log_given_error(joint, mirror * special.normal_quantile(log_tail), selected)

        log_mass = law.log_density(y)
        bounded = log_tail > -math.inf

        def over_interval(log_tail: Value, log_mass: Value, tau: Value, alpha: Value) -> Value:
            given = replace(joint, tau=tau, alpha=alpha)
            inner = special.normal_quantile(
                ops.where(bounded, ops.logaddexp(log_tail, log_mass), log_mass)
            )
            length = ops.where(bounded, inner - special.normal_quantile(log_tail), 1.0)
            length = ops.maximum(length, 1e-300)
            log_factor = ops.log(length)
            return -log_mass + special.log_integral(
                0 * special.constant(inner),
                1.3 / special.constant(length),
                0.0,
                ops.where(bounded, 1.0, math.inf),
                lambda v: special.log_normal_density(inner - length * v) + log_factor,
                lambda v: log_given_error(given, mirror * (inner - length * v), selected),
                True,
            )

        arguments = ops.where(bounded, log_tail, log_mass - 1), log_mass, joint.tau, joint.alpha
        return law.with_few_variables(over_interval, *arguments)

    def _mean_given(self, joint: JointLaw, selected: bool) -> Value | None:
        return Probit()._mean_given(joint, selected)
