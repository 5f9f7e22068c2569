"""What a mode maximises: the log-likelihood plus the log prior of the reported parameters."""

import numpy as np

from bayesel._estimation.baseline import Baseline
from bayesel._estimation.newton import Bounds
from bayesel._estimation.priors.defaults import Priors
from bayesel._likelihood.compiled.tiles import Evaluation
from bayesel._likelihood.likelihood import Likelihood

# A family's own parameter stays within this factor's logarithm of its value in the baseline or
# its typical value. That is the edge: beyond it the likelihood no longer changes.
_LOG_RANGE = 19.0


class Objective:
    """`lower` and `upper` are the ends of each entry of theta."""

    def __init__(self, likelihood: Likelihood, baseline: Baseline, priors: Priors) -> None:
        self.likelihood, self.baseline, self.priors = likelihood, baseline, priors
        self.parameters = parameters = likelihood.parameters
        size, self.alpha = len(parameters.labels), parameters.alpha
        self.is_log = np.arange(size) > self.alpha
        self.given = np.array(list(priors.given), dtype=int)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        half_normal = likelihood.recipe.mechanism._nonnegative_alpha
        if half_normal:
            self.lower[self.alpha] = 0.0
        for i, prior in priors.given.items():
            from bayesel._estimation.priors.given import support

            ends = np.array(support(prior))
            if self.is_log[i]:
                with np.errstate(divide="ignore"):
                    ends = np.log(np.maximum(ends, 0))
            self.lower[i], self.upper[i] = max(self.lower[i], ends[0]), ends[1]
        self.bounds = self._bounds()
        # With no Jacobian, a lognormal density has the further term -log(value).
        self.matrix = priors.matrix @ likelihood.basis
        self.tilt = -1.0 * (self.is_log & priors.is_default)
        self._curvature = self.matrix.T @ self.matrix
        self._constant = priors.log_constant(
            slice(None), half_normal and priors.is_default[self.alpha]
        )

    def _bounds(self) -> Bounds:
        """The ends, a hair inside, where a prior's density is still finite."""
        basis, lower, upper = self.likelihood.basis, self.lower.copy(), self.upper.copy()
        lengths = np.linalg.norm(basis, axis=1)
        lengths[self.alpha] = 1 / self.baseline.t_sd
        lower[self.given] += 1e-9 * lengths[self.given]
        upper[self.given] -= 1e-9 * lengths[self.given]
        for i in np.flatnonzero(self.is_log):
            centre = np.clip(self.likelihood.guess[i], lower[i], upper[i])
            lower[i] = max(lower[i], centre - _LOG_RANGE)
            upper[i] = min(upper[i], centre + _LOG_RANGE)
        self.inner = lower, upper
        ends = [(i, "lower", 1, x) for i, x in enumerate(lower)]
        ends += [(i, "upper", -1, x) for i, x in enumerate(upper)]
        ends = [end for end in ends if np.isfinite(end[3]) and end[0] != self.alpha]
        return Bounds(
            np.array([s * basis[i] / lengths[i] for i, _, s, _ in ends]).reshape(-1, len(basis)),
            np.array([s * x / lengths[i] for i, _, s, x in ends]),
            tuple((i, side) for i, side, _, _ in ends),
        )

    def inside(self, z: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """z, with each parameter that is beyond a bound put back to `margin` inside it."""
        if not self.bounds.owners or self.bounds.slack(z).min() >= 0:
            return z
        basis, (lower, upper) = self.likelihood.basis, self.inner
        room = np.minimum(margin * np.linalg.norm(basis, axis=1), (upper - lower) / 2)
        theta = basis @ z
        change = np.clip(theta, lower + room, upper - room) - theta
        change[self.alpha] = 0
        return z + self.likelihood.inverse_basis @ change

    def given_terms(self, theta: np.ndarray) -> np.ndarray:
        """The user's log priors, and their first and second derivatives in theta."""
        from bayesel._estimation.priors.given import compiled

        values, is_log = theta[self.given], self.is_log[self.given]
        values[is_log] = np.exp(np.minimum(values[is_log], 300))
        density, first, second = compiled(tuple(self.priors.given.values()))(values)
        stretch = np.where(is_log, values, 1.0)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(
                [density, stretch * first, stretch * (stretch * second + is_log * first)]
            )

    def log_prior(self, z: np.ndarray) -> Evaluation:
        residual = self.matrix @ z - self.priors.shift
        value = self._constant - residual @ residual / 2 + self.tilt @ z
        gradient, hessian = self.tilt - residual @ self.matrix, -self._curvature
        if self.given.size:
            basis = self.likelihood.basis[self.given]
            density, first, second = self.given_terms(self.likelihood.basis @ z)
            if not np.isfinite([density, first, second]).all():
                return Evaluation(-np.inf, gradient, hessian)
            value, gradient = value + density.sum(), gradient + first @ basis
            hessian = hessian + (basis.T * second) @ basis
        return Evaluation(float(value), gradient, hessian)

    def __call__(self, z: np.ndarray) -> Evaluation:
        data = self.likelihood(z)
        if self.priors.is_flat:
            return data
        prior = self.log_prior(z)
        return Evaluation(data[0] + prior[0], data[1] + prior[1], data[2] + prior[2])
