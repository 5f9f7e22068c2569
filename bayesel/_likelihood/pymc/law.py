"""Any scalar PyMC distribution as a `Law`, whose sums and integrals are plain graphs."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesel import ops
from bayesel._distributions.law import Law
from bayesel._distributions.special import no_weight
from bayesel._errors import SpecificationError
from bayesel._likelihood.pymc.components import (
    NOTHING,
    Component,
    checked_logp,
    log_or_nothing,
    look_up,
)
from bayesel._likelihood.pymc.graph import Take
from bayesel._likelihood.pymc.moments import moments, own_moments
from bayesel._math.tensors import functions as tensors
from bayesel._math.tensors import quadrature
from bayesel._math.tensors.panels import leading
from bayesel._math.tensors.tools import as_float, frozen
from bayesel._math.types import Curve

# The distances from a bound or a centre between which PyMC's densities do not overflow.
_NEAREST, _FARTHEST = 1e-300, 1e150
# Densities that go as (1 - y)^power near y = 1, where y itself has too few digits to show it.
_POWERS_AT_ONE: dict[Any, Any] = dict.fromkeys((pm.Beta, pm.Kumaraswamy), lambda a, b: b - 1)
_MASS_ERROR = 1e-7


def _spread(piece: Component, otherwise: Any) -> Any:
    variance = own_moments(piece)[1]
    if variance is None:
        return otherwise
    return frozen(pt.switch((variance > 0) & (variance < np.inf), pt.sqrt(variance), otherwise))


def _log_density(piece: Component, y: Any) -> Any:
    value = checked_logp(piece.dist, y)[0]
    # A user's formula need not say where its support ends. The check of the mass stands guard.
    return value if piece.familiar else pt.switch(pt.isnan(value), -np.inf, value)


def _integral(piece: Component, log_weight: Curve, monotone: bool) -> Any:
    """In the coordinate v the range is the real line, and the tails fall at least exponentially.

    The bounds are in the map from v to y, so derivatives pass through them.
    """
    lower, upper, point = piece.lower, piece.upper, piece.point()
    start: Any = 0.0
    if lower is not None and upper is not None:
        unit = frozen((point - lower) * (upper - point) / (upper - lower))
        start = pt.log((point - lower) / (upper - point))
    elif lower is not None or upper is not None:
        unit = frozen(upper - point if lower is None else point - lower)
    else:
        unit = _spread(piece, as_float(1.0))

    def response(v: Any) -> tuple[Any, Any]:
        """y and dy/dv."""
        if lower is not None and upper is not None:
            share = pt.sigmoid(-abs(v))
            gap = (upper - lower) * share
            return pt.switch(v < 0, lower + gap, upper - gap), gap * (1 - share)
        if lower is None and upper is None:
            return point + unit * pt.sinh(v), unit * pt.cosh(v)
        gap = unit * pt.exp(v)
        return (upper - gap if lower is None else lower + gap), gap

    def density(v: Any) -> Any:
        y, slope = response(v)
        power, correction = look_up(_POWERS_AT_ONE, piece.dist), 0.0
        if power is not None:
            gap, y = 1 - upper + (upper - lower) * pt.sigmoid(-v), pt.minimum(y, 1 - 1e-9)
            correction = power * (pt.log(gap) - pt.log1p(-y))
        value = _log_density(piece, y) + correction + pt.log(slope)
        # NaN, and not -inf, so that mass beyond the range of doubles is reported.
        return pt.switch((slope > _NEAREST) & (slope < _FARTHEST), value, np.nan)

    scale = pt.minimum(_spread(piece, unit) / unit, 1.0)
    return quadrature.log_integral(
        start, scale, -np.inf, np.inf, density, lambda v: log_weight(response(v)[0]), monotone
    )


def _categorical(piece: Component, log_weight: Curve) -> Any:
    """Term by term, which also keeps the gradient finite where a probability is zero."""
    logs = log_or_nothing(as_float(piece.dist.owner.inputs[-1]))
    ndim = (logs[..., 0] + log_weight(piece.lower) + piece.lower + piece.upper).ndim
    logs = pt.moveaxis(pt.atleast_Nd(logs, n=ndim + 1), -1, 0)
    count = logs.type.shape[0]
    if count is None:
        k = pt.shape_padright(pt.cumsum(pt.ones(logs.shape[0])) - 1, ndim)
    else:
        k = leading(np.arange(float(count)), ndim)
    inside = (k >= piece.lower) & (k <= piece.upper)
    return quadrature.log_terms(pt.switch(inside, logs + log_weight(k), NOTHING))


def _log_expectation(piece: Component, log_weight: Curve, monotone: bool) -> Any:
    if piece.dist is None:
        return piece.log_weight + log_weight(piece.lower)
    if isinstance(piece.dist.owner.op, pm.Categorical):
        return piece.log_weight + _categorical(piece, log_weight)
    if not piece.discrete:
        return piece.log_weight + _integral(piece, log_weight, monotone)
    return piece.log_weight + quadrature.log_sum(
        piece.point(),
        _spread(piece, as_float(1.0)),
        -np.inf if piece.lower is None else piece.lower,
        np.inf if piece.upper is None else piece.upper,
        functools.partial(_log_density, piece),
        log_weight,
        monotone,
    )


def _total(parts: list[Component], log_weight: Curve, monotone: bool) -> Any:
    return functools.reduce(
        ops.logaddexp, (_log_expectation(p, log_weight, monotone) for p in parts)
    )


@dataclass(eq=False)
class PiecewiseLaw(Law):
    """`given` holds the user's own "mean" and "sd", and `used` those that were asked for."""

    dist: Any
    parts: list[Component]
    given: dict[str, Any]
    used: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.discrete = all(p.discrete or p.dist is None for p in self.parts)
        self.signed = not all(p.nonnegative for p in self.parts)

    @property
    def familiar(self) -> bool:
        return all(p.familiar for p in self.parts)

    def take(self, take: Take) -> PiecewiseLaw:
        """Some rows of a familiar law, for expectations only: `dist` stays as it is."""
        given = {name: take(x) for name, x in self.given.items()}
        return PiecewiseLaw(self.dist, [p.take(take) for p in self.parts], given)

    def _moment(self, name: str) -> Any:
        if name not in self.used:
            value = self.given.get(name)
            if value is None:
                value = moments(self.parts)[name == "sd"]
            if value is None:
                kind = getattr(self.dist.owner.op, "_print_name", ("this distribution",))[0]
                raise SpecificationError(
                    f"The dependence form needs the {name} of `dist`, and none is known for "
                    f'{kind}. Pass `{name}=` ("relative" needs `mean=`, and "standardized" needs '
                    '`mean=` and `sd=`), or use dependence="linear", which needs neither.'
                )
            self.used[name] = value
        return self.used[name]

    @property
    def mean(self) -> Any:
        return self._moment("mean")

    @property
    def sd(self) -> Any:
        return self._moment("sd")

    @property
    def centre(self) -> Any:
        return next((p for p in self.parts if p.dist is not None), self.parts[0]).point()

    def log_density(self, y: Any) -> Any:
        return checked_logp(self.dist, as_float(y))[0]

    def log_expectation(self, log_weight: Curve, monotone: bool) -> Any:
        total = _total(self.parts, log_weight, monotone)
        if self.familiar:
            return total
        # An atom, or a mode that the search did not find, shows as mass that is missing.
        log_mass = frozen(_total(self.parts, no_weight, True))
        return total + pt.switch(abs(log_mass) < _MASS_ERROR, 0.0, np.nan)

    def log_tail(self, y: Any, below: Any) -> Any:
        if not self.familiar or (not self.discrete and any(p.dist is None for p in self.parts)):
            raise SpecificationError(
                'mechanism="gaussian_copula" needs a distribution of PyMC\'s own that is either '
                "discrete or has no atoms. Use another mechanism."
            )
        sides = (
            _total([p.within(low, high, strictly=True) for p in self.parts], no_weight, True)
            for low, high in ((None, y), (y, None))
        )
        tail = tensors.where(below, *sides)
        return tensors.where(tail < 0.1 * NOTHING, -np.inf, tail)
