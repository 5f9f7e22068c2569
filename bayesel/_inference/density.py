"""The log posterior density in whitened coordinates, for the sampler."""

import numpy as np

from bayesel._inference.objective import Objective
from bayesel._inference.whitening import Whitening, backward, forward
from bayesel._rows.drivers import compiled, fold
from bayesel._rows.tiles import kernel_addresses


@compiled
def _density(u: np.ndarray, pull: np.ndarray, fixed: tuple) -> tuple[float, np.ndarray]:
    """All but the user's priors, whose gradient in theta is `pull`. One call, free of the GIL."""
    selected, unselected, values, counts, layout, to_z, matrix, shift, tilt = fixed[:9]
    along, across, bounds, alpha = fixed[9:]
    mapped, size = forward(u, along, across, bounds, alpha), len(shift)
    z, residual = np.zeros(size), -shift
    for i in range(size):
        for j in range(size):
            z[i] += to_z[i, j] * mapped[0, j]
            residual[i] += matrix[i, j] * mapped[0, j]
    data = fold(selected, unselected, values, counts, layout, z, 1)
    value, gradient = data[0], pull + tilt
    for i in range(size):
        value += tilt[i] * mapped[0, i] - residual[i] ** 2 / 2
        for j in range(size):
            gradient[j] += data[1 + i] * to_z[i, j] - residual[i] * matrix[i, j]
    log_jacobian, slope = backward(u, mapped, gradient, along, across, alpha)
    return value + log_jacobian, slope


class Density:
    def __init__(self, objective: Objective, whitening: Whitening) -> None:
        self.objective = objective
        likelihood, priors = objective.likelihood, objective.priors
        self.size = len(objective.lower) - (whitening.alpha < 0)
        self.map = (*(np.ascontiguousarray(x) for x in whitening[:3]), whitening.alpha)
        # The Jacobian of exp cancels a lognormal prior's own term, and is left for other priors.
        tilt = objective.tilt + objective.is_log
        self._fixed = (
            *kernel_addresses(likelihood.recipe, 1),
            *vars(likelihood.tiles).values(),
            *(np.ascontiguousarray(x) for x in (likelihood.inverse_basis, priors.matrix)),
            priors.shift,
            tilt,
            *self.map,
        )
        self._no_pull = np.zeros(len(tilt))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        given = self.objective.given
        if not given.size:
            return _density(u, self._no_pull, self._fixed)
        pull = self._no_pull.copy()
        densities, pull[given], _ = self.objective.given_terms(forward(u, *self.map)[0])
        value, gradient = _density(u, pull, self._fixed)
        return value + densities.sum(), gradient

    def values(self, u: np.ndarray) -> np.ndarray:
        """The reported parameters, for coordinates of shape (..., size)."""
        rows = [forward(row, *self.map)[0] for row in u.reshape(-1, self.size).copy()]
        theta = np.reshape(rows, (*u.shape[:-1], len(self._no_pull)))
        theta[..., self.objective.is_log] = np.exp(theta[..., self.objective.is_log])
        return theta
