"""Priors: the user's, and the defaults for all the other parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayesel._errors import SpecificationError
from bayesel._estimation.baseline import Baseline
from bayesel._likelihood.likelihood import Likelihood
from bayesel._likelihood.parameters import Parameters

# Standard deviations of the defaults: of the index per standard deviation of a covariate, of the
# average selection index, of alpha * sd(t), and of the logarithm of a family's own parameter.
SLOPE_SD, SELECTION_LEVEL_SD, ALPHA_SD, LOG_SD = 2.5, 5.0, 2.5, 2.0


class Prior:
    """A prior, as the name of a continuous PyMC distribution and its arguments.

    It applies to the parameter as that is reported, in the units of the data. For a whole block,
    an argument can be a list with one number for each coefficient.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    def __init__(self, name: str, **arguments: Any) -> None:
        if not isinstance(name, str):
            raise SpecificationError('Name the distribution as text: Prior("Normal", mu=0, ...).')
        self.name = name
        self.arguments: dict[str, Any] = {}
        for key, value in arguments.items():
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
                raise SpecificationError(
                    f"The argument {key} of the {name} prior must be a number or a list of "
                    f"numbers, not {value!r}. For a hierarchical prior, write a PyMC model with "
                    "bayesel.Selection."
                )
            self.arguments[key] = tuple(array.tolist()) if array.ndim else array.item()

    def _element(self, position: int, size: int, key: str) -> Prior:
        picked = {}
        for name, value in self.arguments.items():
            if isinstance(value, tuple) and len(value) != size:
                raise SpecificationError(
                    f"The prior for {key} has {len(value)} values of {name}, and needs 1 or {size}."
                )
            picked[name] = value[position] if isinstance(value, tuple) else value
        return Prior(self.name, **picked)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.arguments.items())))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v}' for k, v in self.arguments.items())})"


def assign_priors(priors: Any, parameters: Parameters) -> dict[int, Prior] | None:
    """The user's prior for each position that has one; None for flat priors."""
    if isinstance(priors, str) and priors == "flat":
        return None
    if priors is not None and not isinstance(priors, Mapping):
        raise SpecificationError(
            f'priors must be "flat" or a dict such as {{"alpha": Prior(...)}}, not {priors!r}.'
        )
    given: dict[int, Prior] = {}
    positions = range(len(parameters.labels))
    # Blocks first, so that a label wins.
    for key, prior in sorted((priors or {}).items(), key=lambda item: item[0] in parameters.labels):
        if key == "rho":
            raise SpecificationError("rho is derived from alpha. Put the prior on alpha.")
        if key not in (*parameters.labels, "beta", "gamma"):
            raise SpecificationError(parameters.unknown(key))
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f'The prior for {key} must be a bayesel.Prior, such as Prior("Normal", mu=0, '
                f"sigma=1), not {prior!r}."
            )
        if key in parameters.labels:
            places = [parameters.labels.index(key)]
        else:
            places = list(positions[parameters.beta if key == "beta" else parameters.gamma])
        given |= {place: prior._element(i, len(places), key) for i, place in enumerate(places)}
    return dict(sorted(given.items()))


@dataclass(frozen=True, eq=False)
class Priors:
    """The defaults make the entries of `matrix @ theta - shift` independent standard normals.

    Both have a row for each parameter, which is zero unless that parameter `is_default`. Row i
    involves only its own block, and for gamma also alpha.
    """

    given: Mapping[int, Prior]
    is_default: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray
    descriptions: tuple[str, ...]

    @classmethod
    def flat(cls, size: int) -> Priors:
        return cls(
            {}, np.zeros(size, bool), np.zeros((size, size)), np.zeros(size), ("flat",) * size
        )

    @property
    def is_flat(self) -> bool:
        given = all(prior.name in ("Flat", "HalfFlat") for prior in self.given.values())
        return given and not self.is_default.any()

    def log_constant(self, places: Any, half_normal: bool = False) -> float:
        """The logarithm of the normalising constant of the defaults among `places`."""
        rows = np.atleast_1d(np.arange(len(self.shift))[places])
        rows = rows[self.is_default[rows]]
        volume = np.linalg.slogdet(self.matrix[np.ix_(rows, rows)])[1]
        return volume - len(rows) / 2 * math.log(2 * math.pi) + half_normal * math.log(2)


def build_priors(given: Mapping[int, Prior], likelihood: Likelihood, baseline: Baseline) -> Priors:
    """Coefficients of orthonormal columns are independent (Zellner's prior).

    So no change of units or origin, nor any recombination of the columns, alters the posterior.
    """
    parameters = likelihood.parameters
    size, a = len(parameters.labels), parameters.alpha
    is_default = np.array([i not in given for i in range(size)])
    matrix, shift = np.zeros((size, size)), np.zeros(size)
    texts = {i: repr(prior) for i, prior in given.items()}
    equations = (
        (parameters.beta, parameters.outcome_terms, likelihood.unit, SLOPE_SD, 0.0),
        (parameters.gamma, parameters.selection_terms, 1.0, SELECTION_LEVEL_SD, baseline.t_mean),
    )
    for (block, terms, unit, level_sd, t_mean), centre in zip(
        equations, likelihood.centres, strict=True
    ):
        basis, constant = likelihood.basis[block, block], likelihood.constant[block]
        one = basis @ constant / unit
        root = np.c_[SLOPE_SD * basis, math.sqrt(level_sd**2 - SLOPE_SD**2) * one]
        # The intercept's prior is on the average index, so it follows any slopes that are given.
        centring = np.eye(len(terms))
        if "Intercept" in terms:
            centring[terms.index("Intercept")] = unit * np.linalg.solve(basis.T, constant)
        kept = np.flatnonzero(is_default[block])
        if not kept.size:
            continue
        root, mean, rows = centring[kept] @ root, centring[kept] @ one, block.start + kept
        triangle = np.linalg.qr(root.T, mode="r").T
        matrix[rows, block] = solve_triangular(triangle, centring[kept], lower=True)
        level = solve_triangular(triangle, mean, lower=True)
        shift[rows], matrix[rows, a] = level * centre, level * t_mean
        for row, j, mu, sd in zip(rows, kept, mean, np.linalg.norm(root, axis=1), strict=True):
            mu = round(mu, 9) * centre + 0.0
            texts[row] = f"Normal(mu={mu:.3g}, sigma={sd:.3g})"
            if terms[j] == "Intercept":
                texts[row] += " on the index at the covariates' means"
                texts[row] += f" {'+-'[t_mean < 0]} {abs(t_mean):.3g} alpha" if t_mean else ""
    if is_default[a]:
        sd = ALPHA_SD / baseline.t_sd
        matrix[a, a] = 1 / sd
        half = likelihood.recipe.mechanism._nonnegative_alpha
        texts[a] = f"HalfNormal(sigma={sd:.3g})" if half else f"Normal(mu=0, sigma={sd:.3g})"
    for i in range(a + 1, size):
        if is_default[i]:
            centre = math.log(likelihood.typical[parameters.labels[i]])
            sd = likelihood.recipe.family._log_sds.get(parameters.labels[i], LOG_SD)
            matrix[i, i], shift[i] = 1 / sd, centre / sd
            texts[i] = f"LogNormal(mu={centre:.3g}, sigma={sd:g})"
    return Priors(dict(given), is_default, matrix, shift, tuple(texts[i] for i in range(size)))
