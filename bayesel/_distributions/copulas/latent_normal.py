"""A normal error that a Poisson-lognormal count shares with selection."""

from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from bayesel import ops
from bayesel._distributions.copulas.base import Copula, log_given_error, side_sign
from bayesel._distributions.dependence import (
    correlation,
)
from bayesel._distributions.families.poisson_lognormal import PoissonLognormal
from bayesel._distributions.family import FamilyLaw
from bayesel._distributions.mechanisms.base import JointLaw
from bayesel._math.types import Value


class LatentNormal(Copula):
    """Terza's model: the error in the log mean is correlated with selection."""

    name = "latent_normal"
    _family = PoissonLognormal

    def _log_joint(self, joint: JointLaw, y: Value, selected: bool) -> Value:
        row: Any = joint.law
        return row.family.log_mixture(y, row, lambda z: log_given_error(joint, z, selected))

    def _log_weight(self, joint: JointLaw, y: Value, selected: bool) -> Value:
        return self._log_joint(joint, y, selected) - joint.law.log_density(y)

    def _mean_given(self, joint: JointLaw, selected: bool) -> Value:
        row: Any = joint.law
        tilted = side_sign(selected) * (joint.tau + correlation(joint.alpha) * row.sigma)
        return row.mean * ops.exp(ops.log_ndtr(tilted) - self._log_probability(joint, selected))

    def _draw_given(self, joint: JointLaw, selected: bool, rng: np.random.Generator) -> np.ndarray:
        """Given the selection error, the other stays normal, with a shift and a smaller spread."""
        row: Any = joint.law
        log_chance = self._log_probability(joint, selected)
        error = -side_sign(selected) * ndtri_exp(log_chance - rng.exponential(size=row.eta.shape))
        rest = row.sigma / ops.sqrt(1 + joint.alpha**2)
        given = FamilyLaw(
            row.family, row.link, row.eta + joint.alpha * rest * error, {"sigma": rest}
        )
        return row.family.random(rng, given)
