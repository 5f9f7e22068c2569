"""The index h(y), through which selection depends on the response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayesel import ops
from bayesel._distributions.law import Law
from bayesel._errors import SpecificationError
from bayesel._math.backend import run_formula
from bayesel._math.types import Value


class Dependence:
    """A form of h(y). Subclass it to use your own.

    Define `t` for h = τ + α·t(y), or `h` itself for any other form that is τ at α = 0. `row` has
    the attributes `mean` and `sd` of the response. Write the formulas with `bayesel.ops`.

    Attributes
    ----------
    name : str
    monotone : bool
        Set it if h is monotone in y: sums and integrals can then stop sooner.

    Examples
    --------
    >>> class Logarithmic(bayesel.Dependence):
    ...     monotone = True
    ...
    ...     def t(self, y, row):
    ...         return ops.log1p(y)
    >>> bayesel.SelectionModel("y ~ x", "seen ~ x + z", data, "poisson", dependence=Logarithmic())
    """

    name: str = "custom"
    monotone: bool = False

    # The kinds of `Family._pivot` under which the distribution of h(Y) is free of mu.
    _pivots: tuple[str, ...] = ()
    # The labels of its parameters beside alpha, which are 0 where selection ignores the response.
    _bends: tuple[str, ...] = ()
    # The arrays that its formulas read with `look_up`.
    _tables: tuple[np.ndarray, ...] = ()

    def t(self, y: Value, row: Law) -> Value:
        """The function of the response that α multiplies.

        Parameters
        ----------
        y : array or tensor
        row : object
            Has the response's `mean` and `sd`.

        Examples
        --------
        >>> def t(self, y, row):
        ...     return ops.log1p(y / row.mean)
        """
        raise NotImplementedError(f"{type(self).__name__} must define `t` or `h`")

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Value:
        """The argument of G₀, which must be τ at α = 0. By default it is τ + α·t(y).

        Parameters
        ----------
        y : array or tensor
        tau : array or tensor
            The selection equation's linear predictor.
        alpha : array or tensor
        row : object
            Has the response's `mean` and `sd`.

        Examples
        --------
        >>> def h(self, y, tau, alpha, row):
        ...     return tau + ops.tanh(alpha * (y - row.mean) / row.sd)
        """
        return tau + alpha * self.t(y, row)

    def _fitted(
        self,
        y: np.ndarray,
        weights: np.ndarray,
        scores: ArrayLike | Mapping[object, float] | None,
        levels: Sequence[object] | None,
    ) -> Dependence:
        """The form for these selected outcomes, where it has something to learn from them."""
        if scores is not None:
            raise SpecificationError(
                'scores= belongs to dependence="score" or "flexible", which no copula has. Choose '
                "one of those, or leave it out."
            )
        return self

    def _index(self, y: Value, tau: Value, alpha: Value, bends: Sequence[Value], row: Law) -> Value:
        """`h`, for y as the likelihood sees it."""
        return run_formula(self.h, row.value(y), tau, alpha, row)

    def __repr__(self) -> str:
        return self.name


class Affine(Dependence):
    """h(y) = intercept + slope * y, which gives some mechanisms a closed form."""

    monotone = True

    def slope(self, alpha: Value, row: Law) -> Value:
        raise NotImplementedError

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Value:
        return tau + self.slope(alpha, row) * y


class Relative(Affine):
    name = "relative"
    _pivots = ("scale",)

    def slope(self, alpha: Value, row: Law) -> Value:
        return alpha / row.mean


class Linear(Affine):
    name = "linear"

    def slope(self, alpha: Value, row: Law) -> Value:
        return alpha


class Standardized(Affine):
    name = "standardized"
    _pivots = ("scale", "location")

    def slope(self, alpha: Value, row: Law) -> Value:
        return alpha / row.sd

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Value:
        return latent_index(y - row.mean, tau, alpha, self.slope(alpha, row))


def latent_index(z: Value, tau: Value, alpha: Value, slope: Value | None = None) -> Value:
    """tau sqrt(1 + alpha^2) + alpha z: the index given an error z with correlation rho."""
    return tau * ops.sqrt(1 + alpha * alpha) + (alpha if slope is None else slope) * z


def correlation[V: Value](alpha: V) -> V:
    return alpha / ops.sqrt(1 + alpha * alpha)
