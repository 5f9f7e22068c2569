"""The log-likelihood of a sample, in coordinates that suit an optimiser.

There are three forms of the parameter vector. `values` are as reported. `theta` has the logarithm
of each of the family's own parameters. `z`, with theta = basis @ z, has beta and gamma for
orthonormal design columns, so that nothing depends on the covariates' units.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesel._data.design import Covariates
from bayesel._data.predictors import Predictor
from bayesel._data.sample import Sample
from bayesel._distributions.recipe import Recipe
from bayesel._distributions.special import weighted_sd
from bayesel._likelihood.compiled.tiles import Evaluation, Tiles, kernel_addresses
from bayesel._likelihood.parameters import Parameters
from bayesel._likelihood.rows import RowLikelihood


def _orthonormalise(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """matrix @ T, whose weighted mean square is the identity, and T.

    One pass through the Gram matrix removes about seven digits of ill-conditioning.
    """
    basis, share = np.eye(matrix.shape[1]), weights / weights.sum()
    for _ in range(4):
        gram = (matrix.T * share) @ matrix
        lengths = np.sqrt(np.diag(gram))
        spectrum, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        step = (vectors / np.sqrt(np.maximum(spectrum, 1e-14))) @ vectors.T / lengths[:, None]
        matrix, basis = (step.T @ matrix.T).T, basis @ step
        if spectrum[0] > 1e-6:
            break
    return matrix, basis


class Likelihood:
    """Sampling weights are scaled to a mean of one here; `weight_unit` scales a total back."""

    def __init__(self, recipe: Recipe, sample: Sample) -> None:
        self.recipe, self.sample = recipe, sample
        self.parameters = Parameters(recipe, sample.outcome_terms, sample.selection_terms)
        ones = np.ones(len(sample.y))
        self.frequencies = ones if sample.freq_weights is None else sample.freq_weights
        self.weights, self.weight_unit = self.frequencies, 1.0
        if sample.sampling_weights is not None:
            self.weight_unit = float(np.average(sample.sampling_weights, weights=self.frequencies))
            self.weights = self.frequencies * sample.sampling_weights / self.weight_unit
        self.weighted = sample.freq_weights is not None or sample.sampling_weights is not None
        self.size = float(self.frequencies.sum())

        seen = sample.selected & (self.weights > 0)
        self.y_seen, self.weights_seen = sample.y[seen], self.weights[seen]
        self.typical = recipe.family.typical(self.y_seen, self.weights_seen)
        # The linear predictor has the response's units under the identity link, and none otherwise.
        identity = recipe.link.name == "identity"
        self.unit = weighted_sd(self.y_seen, self.weights_seen) if identity else 1.0
        self.covariates = self._covariates()
        X, outcome_basis = _orthonormalise(self.covariates.X, self.weights * sample.selected)
        W, selection_basis = _orthonormalise(sample.W, self.weights)
        X *= self.unit
        rest = np.eye(1 + len(recipe.family.parameters))
        self.basis = block_diag(outcome_basis * self.unit, selection_basis, rest)
        self.inverse_basis = np.linalg.inv(self.basis)
        # z for the coefficients that best give an index of `unit` in the outcome, and of 1 in the
        # selection equation. The same numbers are the means of the orthonormal columns.
        self.constant = np.r_[
            (self.weights * sample.selected) @ X / (self.unit * self.weights_seen.sum()),
            self.weights @ W / self.weights.sum(),
            np.zeros(len(rest)),
        ]
        self.guess = self._guess(X, W, seen)
        c = self.covariates
        weights = self.weights if self.weighted else None
        self.tiles = Tiles.pack(
            [
                Predictor.dense(sample.outcome_terms, X, c.offset),
                Predictor.dense(sample.selection_terms, W, c.selection_offset),
                *[Predictor()] * len(rest),
            ],
            sample.y,
            c.trials,
            weights,
            recipe.data,
        )

    def _covariates(self) -> Covariates:
        """The fitted rows. Where pi is free of mu, the unselected get a harmless outcome index."""
        given = self.sample.covariates()
        if self.recipe.needs_mean:
            return given
        seen = self.sample.selected
        return replace(
            given,
            X=np.where(seen[:, None], given.X, 0.0),
            offset=None if given.offset is None else np.where(seen, given.offset, 0.0),
            trials=None if given.trials is None else np.where(seen, given.trials, 1.0),
        )

    def _guess(self, X: np.ndarray, W: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Least squares on the link of a response pulled halfway to its mean. Sets `centres`."""
        c, w, link = self.covariates, self.weights_seen, self.recipe.link
        y = self.y_seen if c.trials is None else self.y_seen / np.maximum(c.trials[seen], 1)
        offset = np.zeros(len(y)) if c.offset is None else c.offset[seen]
        mean = np.average(y, weights=w)
        if link.name == "identity":
            target = y
        else:
            mean = np.clip(mean, 0.5 / w.sum() if self.recipe.discrete else 1e-300, None)
            mean = min(mean, 1 - 0.5 / w.sum()) if link.log_complement else mean
            target = link.forward((y + mean) / 2 if self.recipe.discrete else y + 1e-3 * mean)
        shift = 0.0 if c.selection_offset is None else c.selection_offset
        # The average outcome and selection index of a model with no covariates and even odds.
        self.centres = (
            float(link.forward(mean) - np.average(offset, weights=w)),
            -float(np.sum(self.weights * shift) / self.weights.sum()),
        )
        spread = np.zeros(len(seen))
        spread[seen] = w * (target - offset)
        beta = spread @ X / (w.sum() * self.unit**2)
        gamma = (self.weights * (2.0 * self.sample.selected - 1 - shift)) @ W / self.weights.sum()
        return np.r_[beta, gamma, 0.0, np.log([self.typical[name] for name in self._extras])]

    @property
    def _extras(self) -> tuple[str, ...]:
        return self.recipe.family.parameters

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_addresses"}

    @cached_property
    def _addresses(self) -> tuple[int, int]:
        return kernel_addresses(self.recipe, 2)

    def __call__(self, z: np.ndarray) -> Evaluation:
        return self.tiles.total(self._addresses, z)

    def to_z(self, values: np.ndarray) -> np.ndarray:
        theta = values.copy()
        theta[self.parameters.extras] = np.log(values[self.parameters.extras])
        return np.linalg.solve(self.basis, theta)

    def to_values(self, z: np.ndarray) -> np.ndarray:
        values = z @ self.basis.T
        values[..., self.parameters.extras] = np.exp(values[..., self.parameters.extras])
        return values

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """d values / d z."""
        return self._stretch(values)[:, None] * self.basis

    def _stretch(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(values)) > self.parameters.alpha, values, 1.0)

    def as_reported(self, values: np.ndarray) -> Evaluation:
        """The log-likelihood with the user's weights, and its derivatives in `values`."""
        value, gradient, hessian = self(self.to_z(values))
        stretch = self._stretch(values)
        back = self.inverse_basis / stretch
        with np.errstate(invalid="ignore", over="ignore"):
            score, curvature = gradient @ back, back.T @ hessian @ back
        for i in range(self.parameters.alpha + 1, len(values)):
            curvature[i, i] -= score[i] / values[i]
        unit = self.weight_unit
        return Evaluation(unit * value, unit * score, unit * (curvature + curvature.T) / 2)

    def rows(self, values: np.ndarray) -> RowLikelihood:
        """The fitted rows, fit for their likelihood terms (not for predicting unselected means)."""
        return self.parameters.rows(values, self.covariates)

    def row_scores(self, values: np.ndarray) -> np.ndarray:
        """Each row's unweighted gradient in z."""
        _, eta, tau, *rest = self.rows(values).log_likelihood(self.sample.y, order=2)[
            : 4 + len(self._extras)
        ]
        scores = np.column_stack(
            [eta[:, None] * self.covariates.X, tau[:, None] * self.sample.W, *rest]
        )
        scores[self.weights == 0] = 0
        return scores @ self.basis
