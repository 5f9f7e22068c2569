"""The index h(y), through which selection depends on the response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesel import ops
from bayesel._distributions.law import Law
from bayesel._errors import SpecificationError
from bayesel._math.types import Operand, Value


class Dependence:
    """A form of h(y). Subclass it to use your own.

    Define `t` for h = τ + α·t(y), or `h` itself for any other form that is τ at α = 0. `row` has
    the attributes `mean` and `sd` of the response. Write the formulas with `bayesel.ops`.

    Attributes
    ----------
    name : str
    monotone : bool
        Set it if h is monotone in y: sums and integrals can then stop sooner.
    """

    name: str = "custom"
    monotone: bool = False

    # The kinds of `Family._pivot` under which the distribution of h(Y) is free of mu.
    _pivots: tuple[str, ...] = ()
    # The labels of its parameters beside alpha, which are 0 where selection ignores the response.
    _bends: tuple[str, ...] = ()
    # The arrays that its formulas read with `look_up`.
    _tables: tuple[np.ndarray, ...] = ()

    def t(self, y: Value, row: Law) -> Any:
        """The function of the response that α multiplies."""
        raise NotImplementedError(f"{type(self).__name__} must define `t` or `h`")

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Any:
        """The argument of G₀."""
        return tau + alpha * self.t(y, row)

    def _fitted(
        self, y: np.ndarray, weights: np.ndarray, scores: Operand, levels: Sequence[object] | None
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
        return self.h(row.value(y), tau, alpha, row)

    def __repr__(self) -> str:
        return self.name


class Affine(Dependence):
    """h(y) = intercept + slope * y, which gives some mechanisms a closed form."""

    monotone = True

    def slope(self, alpha: Value, row: Law) -> Any:
        raise NotImplementedError

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Any:
        return tau + self.slope(alpha, row) * y


class Relative(Affine):
    name = "relative"
    _pivots = ("scale",)

    def slope(self, alpha: Value, row: Law) -> Any:
        return alpha / row.mean


class Linear(Affine):
    name = "linear"

    def slope(self, alpha: Value, row: Law) -> Any:
        return alpha


class Standardized(Affine):
    name = "standardized"
    _pivots = ("scale", "location")

    def slope(self, alpha: Value, row: Law) -> Any:
        return alpha / row.sd

    def h(self, y: Value, tau: Value, alpha: Value, row: Law) -> Any:
        return latent_index(y - row.mean, tau, alpha, self.slope(alpha, row))


def latent_index(z: Value, tau: Value, alpha: Value, slope: Value | None = None) -> Any:
    """tau sqrt(1 + alpha^2) + alpha z: the index given an error z with correlation rho."""
    return tau * ops.sqrt(1 + alpha * alpha) + (alpha if slope is None else slope) * z


def correlation(alpha: Value) -> Any:
    return alpha / ops.sqrt(1 + alpha * alpha)
