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

    def _log_weight(self, case: JointLaw, y: Value, selected: bool) -> Any:
        row: Any = case.law
        z = (y - row.mu) / row.sigma
        index = latent_index(z, case.tau, case.alpha) * ops.sqrt((row.nu + 1) / (row.nu + z * z))
        return special.log_t_cdf(side_sign(selected) * index, row.nu + 1)

    def _log_probability(self, case: JointLaw, selected: bool) -> Any:
        row: Any = case.law
        return special.log_t_cdf(side_sign(selected) * case.tau, row.nu)

    def _needs_parameter(self, name: str, family: Family, dependence: Dependence) -> bool:
        return name == "nu"

    def _mean_given(self, case: JointLaw, selected: bool) -> Any:
        row: Any = case.law
        log_mills = special.log_t_density(case.tau, row.nu) - self._log_probability(case, selected)
        shift = (row.nu + case.tau**2) / (row.nu - 1) * ops.exp(log_mills)
        mean = row.mu + side_sign(selected) * row.sigma * correlation(case.alpha) * shift
        return ops.where(row.nu > 1, mean, math.nan)
