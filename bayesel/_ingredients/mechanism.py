"""Selection mechanisms of the form G(y) = G0{h(y)}."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bayesel import ops
from bayesel._ingredients import maths
from bayesel._ingredients.dependence import Affine, Dependence, Linear, Relative, Standardized
from bayesel._ingredients.family import Family
from bayesel._ingredients.law import Law


@dataclass(frozen=True, eq=False)
class Case:
    """All that a row's selection depends on. `selected` below says which side is meant."""

    law: Law
    dependence: Dependence
    tau: Any
    alpha: Any

    def h(self, y: Any) -> Any:
        return self.dependence.h(y, self.tau, self.alpha, self.law)


class Mechanism:
    """A distribution function G₀, which turns h(y) into the probability of selection.

    Subclass it and define `log_cdf`, with `bayesel.ops`, to use your own. Define `log_sf` too
    where 1 − G₀ can be tiny, because the default has then lost its digits.

    Attributes
    ----------
    name : str
    """

    name: str = "custom"

    _nonnegative_alpha: bool = False

    def log_cdf(self, h: Any) -> Any:
        """log G₀(h)."""
        raise NotImplementedError(f"{type(self).__name__} must define `log_cdf`")

    def log_sf(self, h: Any) -> Any:
        """log(1 − G₀(h))."""
        return ops.log1mexp(ops.minimum(self.log_cdf(h), -1e-100))

    def _log_weight(self, case: Case, y: Any, selected: bool) -> Any:
        """log G(y), or log(1 - G(y))."""
        return self.log_cdf(case.h(y)) if selected else self.log_sf(case.h(y))

    def _log_joint(self, case: Case, y: Any, selected: bool) -> Any:
        """log f(y) G(y), or log f(y) (1 - G(y))."""
        return case.law.log_density(y) + self._log_weight(case, y, selected)

    def _log_probability(self, case: Case, selected: bool) -> Any:
        """log pi, or log(1 - pi). Neither is ever taken from the other by subtraction."""
        return case.law.log_expectation(
            lambda y: self._log_weight(case, y, selected), case.dependence.monotone
        )

    def _mean_given(self, case: Case, selected: bool) -> Any:
        """E(Y | side), or None where it has no closed form."""
        return None

    def _draw_given(self, case: Case, selected: bool, rng: Any) -> Any:
        """Draws of Y given the side, on arrays, or None where there is no direct way."""
        return None

    def _objection(self, signed: bool, dependence: Dependence, family: Family | None) -> str | None:
        """Why this combination has no meaning, if it has none."""
        if signed and isinstance(dependence, Relative):
            return (
                'dependence="relative" divides y by its mean, which can be zero or negative for '
                'this response. Use "standardized" or "linear".'
            )
        return None

    def _has_rho(self, family: Family, dependence: Dependence) -> bool:
        """Whether alpha / sqrt(1 + alpha^2) is the correlation of two errors."""
        return False

    def _needs_mean(self, family: Family, dependence: Dependence) -> bool:
        """Whether pi depends on mu."""
        return family._pivot not in dependence._pivots

    def __repr__(self) -> str:
        return self.name


class Probit(Mechanism):
    name = "probit"

    def log_cdf(self, h: Any) -> Any:
        return ops.log_ndtr(h)

    def log_sf(self, h: Any) -> Any:
        return ops.log_ndtr(-h)

    def _margin(self, case: Case) -> tuple[Any, Any] | None:
        """For a normal h(Y): the x with pi = Phi(x), and the correlation of Y with selection."""
        if not (case.law.gaussian and isinstance(case.dependence, Affine)):
            return None
        spread = case.dependence.slope(case.alpha, case.law) * case.law.sd
        norm = ops.sqrt(1 + spread * spread)
        heckman = isinstance(case.dependence, Standardized)
        return case.tau if heckman else case.h(case.law.mean) / norm, spread / norm

    def _log_probability(self, case: Case, selected: bool) -> Any:
        margin = self._margin(case)
        if margin is None:
            return super()._log_probability(case, selected)
        return ops.log_ndtr(margin[0] if selected else -margin[0])

    def _mean_given(self, case: Case, selected: bool) -> Any:
        margin = self._margin(case)
        if margin is None:
            return None
        sign = 1 if selected else -1
        mills = ops.exp(maths.log_normal_density(margin[0]) - ops.log_ndtr(sign * margin[0]))
        return case.law.mean + sign * case.law.sd * margin[1] * mills

    def _has_rho(self, family: Family, dependence: Dependence) -> bool:
        return family._gaussian and isinstance(dependence, Standardized)


class Logit(Mechanism):
    name = "logit"

    def log_cdf(self, h: Any) -> Any:
        return ops.log_sigmoid(h)

    def log_sf(self, h: Any) -> Any:
        return ops.log_sigmoid(-h)


class Cloglog(Mechanism):
    name = "cloglog"

    def log_cdf(self, h: Any) -> Any:
        return maths.log_gumbel_cdf(h)

    def log_sf(self, h: Any) -> Any:
        return maths.log_gumbel_sf(h)


class Exponential(Mechanism):
    """G(y) = 1 - exp{-(exp(tau) + slope * y)}."""

    name = "exponential"
    _nonnegative_alpha = True

    def _parts(self, case: Case) -> tuple[Any, Any]:
        assert isinstance(case.dependence, Affine)
        return ops.exp(ops.minimum(case.tau, 300.0)), case.dependence.slope(case.alpha, case.law)

    def _log_weight(self, case: Case, y: Any, selected: bool) -> Any:
        base, slope = self._parts(case)
        return ops.log1mexp(-(base + slope * y)) if selected else -(base + slope * y)

    def _log_probability(self, case: Case, selected: bool) -> Any:
        base, slope = self._parts(case)
        log_mgf = case.law.log_mgf(-slope)
        if log_mgf is None:
            return super()._log_probability(case, selected)
        return ops.log1mexp(log_mgf - base) if selected else log_mgf - base

    def _objection(self, signed: bool, dependence: Dependence, family: Family | None) -> str | None:
        if signed:
            return (
                'mechanism="exponential" needs a response that is never negative, or G(y) is no '
                'probability. Use "cloglog", its nearest relative.'
            )
        if not isinstance(dependence, Relative | Linear):
            return (
                'mechanism="exponential" needs exp(tau) + slope * y to stay positive, so it takes '
                f'only dependence="relative" or "linear", not {dependence.name!r}.'
            )
        return None
