"""The log posterior density in whitened coordinates, for the sampler."""

import numpy as np

from bayesel._estimation.objective import Objective
from bayesel._estimation.posterior.whitening import Whitening, backward, forward, to_gaps
from bayesel._likelihood.compiled.drivers import fold
from bayesel._likelihood.compiled.tiles import kernel_addresses
from bayesel._math.jit import compiled


@compiled
def _density(u: np.ndarray, pull: np.ndarray, fixed: tuple) -> tuple[float, np.ndarray]:
    """All but the user's priors, whose gradient in theta is `pull`. One call, free of the GIL."""
    selected, unselected, values, counts, layout, tables, to_z, matrix, shift, tilt, whitening = (
        fixed
    )
    mapped, size = forward(u, whitening), len(shift)
    z, residual = np.zeros(size), -shift
    for i in range(size):
        for j in range(size):
            z[i] += to_z[i, j] * mapped[0, j]
            residual[i] += matrix[i, j] * mapped[0, j]
    data = fold(selected, unselected, values, counts, layout, tables, z, 1)
    value, gradient = data[0], pull + tilt
    for i in range(size):
        value += tilt[i] * mapped[0, i] - residual[i] ** 2 / 2
        for j in range(size):
            gradient[j] += data[1 + i] * to_z[i, j] - residual[i] * matrix[i, j]
    log_jacobian, slope = backward(u, mapped, gradient, whitening)
    return value + log_jacobian, slope


def _normal_terms(objective: Objective) -> tuple[np.ndarray, np.ndarray, bool]:
    """The defaults' matrix and shift, with the user's priors too if all are normal in theta.

    Any other prior costs a call of PyTensor for each gradient, which holds the GIL.
    """
    priors = objective.priors
    matrix, shift = priors.matrix.copy(), priors.shift.copy()
    for i, prior in priors.given.items():
        names = ["LogNormal"] if objective.is_log[i] else ["Normal", "HalfNormal"]
        if prior.name not in names or not set(prior.arguments) <= {"mu", "sigma"}:
            return priors.matrix, priors.shift, False
        matrix[i, i] = 1 / prior.arguments.get("sigma", 1.0)
        shift[i] = prior.arguments.get("mu", 0.0) * matrix[i, i]
    return matrix, shift, True


class Density:
    def __init__(self, objective: Objective, whitening: Whitening) -> None:
        self.objective = objective
        likelihood = objective.likelihood
        self.size = len(objective.lower) - (not whitening.own.size)
        self.map = tuple(np.ascontiguousarray(x) for x in whitening)
        self._from_gaps = np.linalg.inv(to_gaps(objective))
        matrix, shift, self._all_normal = _normal_terms(objective)
        # The Jacobian of exp cancels a lognormal prior's own term, and is left for other priors.
        tilt = 1.0 * (objective.is_log & (np.diag(matrix) == 0))
        self._fixed = (
            *kernel_addresses(likelihood.recipe, 1),
            *vars(likelihood.tiles).values(),
            *(
                np.ascontiguousarray(x @ self._from_gaps)
                for x in (likelihood.inverse_basis, matrix)
            ),
            shift,
            tilt,
            self.map,
        )
        self._no_pull = np.zeros(len(tilt))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        given = self.objective.given
        if self._all_normal:
            return _density(u, self._no_pull, self._fixed)
        pull = self._no_pull.copy()
        theta = self._from_gaps @ forward(u, self.map)[0]
        densities, pull[given], _ = self.objective.given_terms(theta)
        value, gradient = _density(u, pull @ self._from_gaps, self._fixed)
        return value + densities.sum(), gradient

    def values(self, u: np.ndarray) -> np.ndarray:
        """The reported parameters, for coordinates of shape (..., size)."""
        rows = [forward(row, self.map)[0] for row in u.reshape(-1, self.size).copy()]
        theta = np.reshape(rows, (*u.shape[:-1], len(self._no_pull)))
        return self.objective.parameters.from_theta(theta @ self._from_gaps.T)
