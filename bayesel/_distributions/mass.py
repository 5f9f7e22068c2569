"""Recognise a user's density whose normalising constant is only approximate.

Sums over a user's family are checked against a total mass of one. A density such as Efron's
double Poisson never passes that check, however well it is summed.
"""

import copy

import numpy as np

from bayesel._distributions.family import Family
from bayesel._distributions.links import Link
from bayesel._errors import warn

# The mass is found at these linear predictors, with this for each further parameter and the trials.
_PREDICTORS, _PARAMETER, _TRIALS = np.array([[0.3], [1.5]]), 2.7, 8.0
# The counts, or the points of the trapezoid rule, and how far it reaches in the law's coordinate.
_POINTS, _REACH = 100_000, 25.0
_RULES = ((0, 1), (0, 2), (1, 2), (0, 3))
# A mass further from one than the first, on counts, or the second, where a jump costs the trapezoid
# rule some digits, is not exact. Beyond the third it is no approximation, but a fault.
_COUNT_ERROR, _INTEGRAL_ERROR, _APPROXIMATE = 1e-6, 1e-3, 0.15


def _masses(family: Family, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The total at each of `_PREDICTORS`, and a measure of what the points may have missed."""
    law = family._law(
        link,
        _PREDICTORS,
        [_PARAMETER] * len(family.parameters),
        _TRIALS if family._support.has_trials else 1.0,
    )
    if law.discrete:
        heights = np.exp(law.log_density(np.arange(min(law.largest + 1, _POINTS))))
        beyond = heights[:, -1] * _POINTS * np.isinf(law.largest)
        return np.nansum(heights, axis=1), np.nan_to_num(beyond)
    v = np.linspace(-_REACH, _REACH, _POINTS)
    y, log_slope = law._response(v)
    heights = np.nan_to_num(np.exp(law.log_density(y) + log_slope), posinf=0)
    # Where f has a pole, rules on every other point, or every third, show the error.
    totals = [heights[:, first::step].sum(axis=1) * step * (v[1] - v[0]) for first, step in _RULES]
    return totals[0], heights[:, 0] + heights[:, -1] + np.ptp(totals, axis=0)


def with_mass_checked(family: Family, link: Link) -> Family:
    """The family, or with a warning a copy whose sums assume one mode and are not checked."""
    if family._support.binary:
        return family
    try:
        with np.errstate(all="ignore"):
            masses, missed = _masses(family, link)
    except (TypeError, ValueError, IndexError):
        # Compiling the formula says what is wrong with it.
        return family
    errors = np.abs(masses - 1)
    allowed = (_COUNT_ERROR if family._support.discrete else _INTEGRAL_ERROR) + 10 * missed
    if not (errors > allowed).any() or errors.max() > _APPROXIMATE:
        return family
    warn(
        f"The density of the family {family.name!r} totals {masses[errors.argmax()]:.6g} where it "
        "was tried, and not 1. It is used as it is, and its sums are taken around one mode, so "
        "they would miss any other. Give log_density its exact normalising constant."
    )
    approximate = copy.copy(family)
    approximate._is_approximate = True
    return approximate
