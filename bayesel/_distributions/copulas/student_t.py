"""The t copula, for a Student t response."""

import math
from typing import Any

from bayesel import ops
from bayesel._distributions import special
from bayesel._distributions.copulas.base import Copula, side_sign
from bayesel._distributions.dependence import (
    Dependence,
    correlation,
    latent_index,
)
from bayesel._distributions.families.student_t import StudentT
from bayesel._distributions.family import Family
from bayesel._distributions.mechanisms.base import JointLaw
from bayesel._math.types import Value


class TCopula(Copula):
    """Marchenko and Genton's bivariate t."""

    name = "t_copula"
    _family = StudentT

    def _log_weight(self, joint: JointLaw, y: Value, selected: bool) -> Value:
        row: Any = joint.law
        z = (y - row.mu) / row.sigma
        index = latent_index(z, joint.tau, joint.alpha) * ops.sqrt((row.nu + 1) / (row.nu + z * z))
        return special.log_t_cdf(side_sign(selected) * index, row.nu + 1)

    def _log_probability(self, joint: JointLaw, selected: bool) -> Value:
        row: Any = joint.law
        return special.log_t_cdf(side_sign(selected) * joint.tau, row.nu)

    def _needs_parameter(self, name: str, family: Family, dependence: Dependence) -> bool:
        return name == "nu"

    def _mean_given(self, joint: JointLaw, selected: bool) -> Value:
        row: Any = joint.law
        log_mills = special.log_t_density(joint.tau, row.nu) - self._log_probability(
            joint, selected
        )
        shift = (row.nu + joint.tau**2) / (row.nu - 1) * ops.exp(log_mills)
        mean = row.mu + side_sign(selected) * row.sigma * correlation(joint.alpha) * shift
        return ops.where(row.nu > 1, mean, math.nan)
