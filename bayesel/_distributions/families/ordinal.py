"""An ordered outcome: P(Y <= level k) = F(cut_k - eta). Its formulas take k, from 0 up."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bayesel import ops
from bayesel._data.levels import level_values
from bayesel._distributions import special
from bayesel._distributions.family import Family, FamilyLaw
from bayesel._distributions.links import Link
from bayesel._math.types import Curve, Value

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Stands for log 0 in a sum of log probabilities, where -inf would give NaN.
_NEVER = -1e200


class OrderedLaw(FamilyLaw):
    """Both links have a symmetric F, so every probability can come from a lower tail."""

    family: Ordinal

    def __init__(self, family: Ordinal, link: Link, eta: Value, cuts: Sequence[Value]) -> None:
        super().__init__(family, link, eta, {})
        self.cuts, self.largest, self.signed = list(cuts), float(len(cuts)), False

    @property
    def centre(self) -> Value:
        """Just above the median level. The last level always counts as the upper tail."""
        return sum((ops.where(cut < self.eta, 1.0, 0.0) for cut in self.cuts[:-1]), 0.5)

    def value(self, y: Value) -> Value:
        return special.look_up(self.family.values, y, self.eta)

    def with_few_variables(self, function: Callable[..., Value], *arguments: Value) -> Value:
        return special.locally(function, *arguments)

    def _ends(self, y: Value) -> tuple[Value, Value]:
        """The cut points around a level. The outer levels have the same one twice."""
        lower = upper = self.cuts[0]
        for k, (below, cut) in enumerate(
            zip(self.cuts, [*self.cuts[1:], self.cuts[-1]], strict=True)
        ):
            lower, upper = ops.where(y > k + 0.5, below, lower), ops.where(y > k + 0.5, cut, upper)
        return lower, upper

    def _log_mass(self, y: Value, lower: Value, upper: Value) -> Value:
        """log(F(upper) - F(lower)), where the outer levels lack one of the two ends."""
        first, last = y < 0.5, y > self.largest - 0.5
        # F(upper) - F(lower) = F(-lower) - F(-upper), and the smaller pair has kept its digits.
        high = ops.where(first, upper, ops.where(last, -lower, ops.minimum(upper, -lower)))
        width = ops.where(first | last, 1.0, upper - lower)
        log_high = self.link.log_inverse(high)
        rest = ops.log1mexp(self.link.log_inverse(high - width) - log_high)
        return log_high + ops.where(first | last, 0.0, rest)

    def log_density(self, y: Value) -> Value:
        lower, upper = self._ends(y)
        return special.locally(
            lambda *ends: self._log_mass(y, *ends), lower - self.eta, upper - self.eta
        )

    def log_expectation(self, log_weight: Curve, monotone: bool) -> Value:
        def term(y: Value, lower: Value, upper: Value) -> Value:
            return self._log_mass(y, lower - self.eta, upper - self.eta) + log_weight(y)

        return special.log_level_sum(self.cuts, term)

    def _log_expectation_up_to(self, y: Value, log_weight: Curve) -> Value:
        return self.log_expectation(
            lambda k: log_weight(k) + ops.where(k > y + 0.5, _NEVER, 0.0), False
        )

    def log_tail(self, y: Value, below: Value) -> Value:
        lower, upper = self._ends(y)
        tail = self.link.log_inverse(ops.where(below, lower - self.eta, self.eta - upper))
        empty = ops.where(below, y, self.largest - y) < 0.5
        return ops.where(empty, -math.inf, tail)

    def moment(self, power: int) -> Value:
        """E Y^power: the lowest value, plus each step up times the chance of taking it."""
        heights = [self.value(float(k)) ** power for k in range(len(self.cuts) + 1)]
        steps = zip(pairwise(heights), self.cuts, strict=True)
        rises = ((b - a) * ops.exp(self.link.log_inverse(self.eta - cut)) for (a, b), cut in steps)
        return sum(rises, heights[0])


class Ordinal(Family):
    """`values` are what the `levels` count as in a mean."""

    name = "ordinal"
    support = "ordered"
    links = ("probit", "logit")
    _dependence = "score"

    def __init__(self, levels: Sequence[object] = ()) -> None:
        self.levels, self.values = tuple(levels), level_values(levels)
        self._level_names = tuple(map(str, levels))
        self._cuts = tuple(f"{below}|{above}" for below, above in pairwise(levels))

    @property
    def _tables(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        return (self.values,)

    @property
    def _is_whole(self) -> bool:
        return bool((self.values == np.rint(self.values)).all())

    def _fitted(self, y: np.ndarray, weights: np.ndarray, levels: tuple[object, ...]) -> Family:
        return Ordinal(levels)

    def _range(self, trials: np.ndarray | float) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def _with_value_moved(self, level: int, step: float) -> Family:
        moved = copy.copy(self)
        moved.values = self.values + step * (np.arange(len(self.values)) == level)
        return moved

    def _encode(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), np.nan, np.searchsorted(self.values[:-1], y))

    def _decode(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.values[y.astype(np.intp)]

    def _law(self, link: Link, eta: Value, extras: Sequence[Value], trials: Value) -> OrderedLaw:
        return OrderedLaw(self, link, eta, extras)

    def log_density(self, y: Value, row: FamilyLaw) -> Value:
        return row.log_density(y)

    def mean(self, row: FamilyLaw) -> Value:
        return row.moment(1)

    def variance(self, row: FamilyLaw) -> Value:
        return row.moment(2) - row.moment(1) ** 2

    def distribution(self, row: FamilyLaw) -> TensorVariable:
        import pymc as pm
        import pytensor.tensor as pt

        cuts = pt.stack(row.cuts, axis=-1)
        below = ops.exp(row.link.log_inverse(cuts - pt.as_tensor(row.eta)[..., None]))
        ends = pt.zeros_like(below[..., :1]), below, pt.ones_like(below[..., :1])
        return pm.Categorical.dist(p=pt.diff(pt.concatenate(ends, axis=-1), axis=-1))

    def random(self, rng: np.random.Generator, row: FamilyLaw) -> np.ndarray:
        latent = row.eta + row.link.forward(rng.random(row.eta.shape))
        return np.sum([latent > cut for cut in row.cuts], axis=0)
