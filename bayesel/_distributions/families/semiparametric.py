"""A numeric outcome of unknown shape, as an ordered one in bins.

If some increasing function of Y is normal and linear in the covariates, then so is the ordered
model of any bins of Y exact. A bin counts as the mean of the outcomes that were seen in it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from bayesel._distributions.families.ordinal import Ordinal
from bayesel._distributions.family import Family
from bayesel._math.types import Operand

# The edges aim at evenly spaced normal scores up to this far out, so that the tails, which move a
# mean most, get narrow bins. On real outcomes, 8 or 32 bins did no better.
_MOST_BINS, _REACH = 16, 2.6
# The fewest observations in an outer bin.
_FEWEST = 5


def bin_edges(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The largest value in each bin but the last. Tied values stay together."""
    values, places = np.unique(y, return_inverse=True)
    masses = np.bincount(places, weights)
    below, total = np.cumsum(masses)[:-1], masses.sum()
    gaps = np.flatnonzero(np.minimum(below, total - below) >= _FEWEST)
    if not gaps.size:
        return values[[np.abs(below - total / 2).argmin()]]
    scores, reach = ndtri(below[gaps] / total), min(_REACH, -ndtri(_FEWEST / total))
    nearest = [np.abs(scores - aim).argmin() for aim in np.linspace(-reach, reach, _MOST_BINS - 1)]
    return values[gaps[np.unique(nearest)]]


def _names(below: np.ndarray, above: np.ndarray) -> tuple[str, ...]:
    """The seen values on either side of each cut point, with the digits that tell them apart."""
    for digits in range(4, 18):
        texts = [[f"{float(f'{x:.{digits}g}'):.15g}" for x in side] for side in (below, above)]
        names = tuple(map("|".join, zip(*texts, strict=True)))
        if len(set(names)) == len(names) and all(map(str.__ne__, *texts)):
            break
    return (
        names if len(set(names)) == len(names) else tuple(f"{k}|{k + 1}" for k in range(len(below)))
    )


class Semiparametric(Ordinal):
    """`seen` are the selected outcomes in order, and `cumulative` their running weight."""

    name = "semiparametric"
    support = "numeric"

    seen: np.ndarray
    cumulative: np.ndarray

    def _fitted(self, y: np.ndarray, weights: np.ndarray, levels: tuple[object, ...]) -> Family:
        family, order = Semiparametric(), np.argsort(y, kind="stable")
        family.seen, family.cumulative = y[order], np.cumsum(weights[order])
        family._edges = bin_edges(y, weights)
        bins = np.searchsorted(family._edges, y)
        # Measured from each bin's least value, a bin of one value keeps that value exactly.
        least = family.seen[np.r_[0, np.searchsorted(family.seen, family._edges, "right")]]
        above = np.bincount(bins, weights * (y - least[bins])) / np.bincount(bins, weights)
        family.values, family._cuts = least + above, _names(family._edges, least[1:])
        squares = np.bincount(bins, weights * (y - family.values[bins]) ** 2)
        family._value_errors = np.sqrt(squares) / np.bincount(bins, weights)
        ends = zip(least, [*family._edges, family.seen[-1]], strict=True)
        family._level_names = tuple(
            " to ".join(dict.fromkeys(f"{x:.4g}" for x in pair)) for pair in ends
        )
        family.levels = tuple(family.values.tolist())
        return family

    @property
    def _is_whole(self) -> bool:
        return bool((self.seen == np.rint(self.seen)).all())

    def _range(self, trials: Operand) -> tuple[float, float]:
        """The family knows no range. Outcomes of 0 and 1 alone, and counts, show their own."""
        if np.isin(self.seen, (0, 1)).all():
            return 0.0, 1.0
        counted = self.seen[0] == 0 or (self.seen[0] > 0 and self._is_whole)
        return (0.0 if counted else -math.inf), math.inf

    def _encode(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), np.nan, np.searchsorted(self._edges, y))

    def _decode(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One of the outcomes that were seen in each bin, by their weights."""
        last = np.r_[np.searchsorted(self.seen, self._edges, "right"), len(self.seen)] - 1
        ends, bins = np.r_[0.0, self.cumulative[last]], y.astype(np.intp)
        places = np.searchsorted(self.cumulative, rng.uniform(ends[bins], ends[bins + 1]), "right")
        return self.seen[np.minimum(places, last[bins])]
