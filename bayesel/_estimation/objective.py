"""What a mode maximises: the log-likelihood plus the log prior of the reported parameters."""

import numpy as np

from bayesel._data.predictors import ALPHA
from bayesel._estimation.baseline import Baseline
from bayesel._estimation.newton import Bounds
from bayesel._estimation.priors.defaults import Priors
from bayesel._likelihood.compiled.tiles import Evaluation
from bayesel._likelihood.likelihood import Likelihood

# A family's own parameter stays within this factor's logarithm of its value in the baseline or
# its typical value. That is the edge: beyond it the likelihood no longer changes.
_LOG_RANGE = 19.0
# How far inside the end of a prior's range the search stays, in units of z.
_INSET = 1e-9
# Up to this logarithm, the square of a value is finite.
_LARGEST_LOG = 300


class Objective:
    """`lower` and `upper` are the ends of each entry of theta.

    `alpha` is the position in z of alpha, or of its mean over the rows, which has no ends.
    """

    def __init__(self, likelihood: Likelihood, baseline: Baseline, priors: Priors) -> None:
        self.likelihood, self.baseline, self.priors = likelihood, baseline, priors
        self.parameters = parameters = likelihood.parameters
        size, self.alpha = len(parameters.labels), parameters.alpha
        self.is_log = parameters.is_log
        self.given = np.array(list(priors.given), dtype=int)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        if likelihood.recipe.mechanism._nonnegative_alpha:
            self.lower[self.alpha] = 0.0
        for i, prior in priors.given.items():
            from bayesel._estimation.priors.given import support

            ends = np.array(support(prior))
            if self.is_log[i]:
                with np.errstate(divide="ignore"):
                    ends = np.log(np.maximum(ends, 0))
            self.lower[i], self.upper[i] = max(self.lower[i], ends[0]), ends[1]
        self.bounds = self._bounds()
        self._matrix = priors.matrix @ likelihood.basis
        self._curvature = self._matrix.T @ self._matrix

    def _bounds(self) -> Bounds:
        """The ends, slightly inside, where a prior's density is still finite."""
        basis, lower, upper = self.likelihood.basis, self.lower.copy(), self.upper.copy()
        lengths = np.linalg.norm(basis, axis=1)
        lengths[self.alpha] = 1 / self.baseline.t_sd
        lower[self.given] += _INSET * lengths[self.given]
        upper[self.given] -= _INSET * lengths[self.given]
        for i in np.flatnonzero(self.parameters.is_dispersion):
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
        place, weights = self.parameters.place(ALPHA), self.likelihood.alpha_weights
        change[self.alpha] -= change[place] @ weights / weights[0]
        return z + self.likelihood.inverse_basis @ change

    def directions(self, held: list[int]) -> np.ndarray:
        """The combinations of z that holding these parameters fixes; for `alpha`, its mean."""
        rows = self.likelihood.basis[held]
        rows[np.equal(held, self.alpha)] = np.arange(rows.shape[1]) == self.alpha
        return rows

    def given_terms(self, theta: np.ndarray) -> np.ndarray:
        """The user's log priors, and their first and second derivatives in theta."""
        from bayesel._estimation.priors.given import compiled

        values, is_log = theta[self.given], self.is_log[self.given]
        values[is_log] = np.exp(np.minimum(values[is_log], _LARGEST_LOG))
        density, first, second = compiled(tuple(self.priors.given.values()))(values)
        stretch = np.where(is_log, values, 1.0)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(
                [density, stretch * first, stretch * (stretch * second + is_log * first)]
            )

    def log_prior(self, z: np.ndarray) -> Evaluation:
        theta, residual = self.likelihood.basis @ z, self._matrix @ z - self.priors.shift
        value = self.priors.log_defaults(theta).sum()
        gradient, hessian = self.priors.tilt - residual @ self._matrix, -self._curvature
        if self.given.size:
            basis = self.likelihood.basis[self.given]
            density, first, second = self.given_terms(theta)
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
