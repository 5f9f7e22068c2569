"""Recognise the PyMC distributions that are built-in families, and so have compiled kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from bayesel._distributions.families import FAMILIES
from bayesel._distributions.families.ordinal import Ordinal
from bayesel._distributions.family import Family
from bayesel._distributions.links import LINKS, Link
from bayesel._distributions.pymc_poisson_lognormal import PoissonLognormal
from bayesel._likelihood.pymc.ordered import OrderedResponse
from bayesel._math.tensors.tools import as_float, known

# Stands for log(0) where a mean or a probability is at the end of its range. It is log(1e-100),
# so that the kernels can still square the mean, or divide by its square.
_LOG_ZERO = -230.0


@dataclass(frozen=True)
class BuiltIn:
    """A distribution in its family's terms."""

    name: str
    eta: TensorVariable
    extras: tuple[TensorVariable, ...] = ()
    trials: TensorVariable | float = 1.0
    # What valid parameters satisfy, beyond positive extras.
    conditions: tuple[TensorVariable, ...] = ()
    # Where Y is surely 0, and surely `trials`.
    always_none: TensorVariable | np.bool_ = np.False_
    always_all: TensorVariable | np.bool_ = np.False_

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def link(self) -> Link:
        return LINKS[self.family.links[0]]

    @property
    def constraints(self) -> list[TensorVariable]:
        """All that valid parameters satisfy."""
        return [*self.conditions, *(x > 0 for x in self.extras)]

    def possible(self, y: TensorVariable) -> TensorVariable:
        """Whether y lies in the support."""
        support = self.family._support
        inside = pt.lt(abs(y), np.inf)
        if not support.signed:
            inside &= y >= 0 if support.has_lower else y > 0
        if support.bounded:
            inside &= y <= self.trials
        if support.whole:
            inside &= pt.eq(y, pt.floor(y))
        return inside

    def excluded(self, y: TensorVariable) -> TensorVariable:
        """Whether parameters at the end of their range rule y out."""
        return ((y > 0) & self.always_none) | ((y < self.trials) & self.always_all)


@dataclass(frozen=True)
class BuiltInOrdinal(BuiltIn):
    """Its extras are the cut points."""

    link_name: str = "probit"

    @classmethod
    def of(cls, response: OrderedResponse) -> Self:
        cuts = tuple(response.cuts[..., k] for k in range(response.cuts.type.shape[-1]))
        return cls("ordinal", response.eta, cuts, link_name=response.link)

    @property
    def family(self) -> Family:
        return Ordinal(range(len(self.extras) + 1))

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def constraints(self) -> list[TensorVariable]:
        return [below <= above for below, above in pairwise(self.extras)]

    def possible(self, y: TensorVariable) -> TensorVariable:
        return (y >= 0) & (y <= len(self.extras)) & pt.eq(y, pt.floor(y))


def _argument_of(function: type[ps.ScalarOp], x: TensorVariable) -> TensorVariable | None:
    """The u with x = function(u), if x was written so. It has digits that x has lost."""
    op = x.owner.op if x.owner else None
    if isinstance(op, DimShuffle):
        inner = _argument_of(function, x.owner.inputs[0])
        return None if inner is None else op(inner)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, function):
        return as_float(x.owner.inputs[0])
    return None


def _log(x: TensorVariable) -> TensorVariable:
    return pt.switch(x > 0, pt.log(pt.switch(x > 0, x, 1.0)), _LOG_ZERO)


def _log_link(name: str, mu: TensorVariable, *extras: TensorVariable) -> BuiltIn:
    eta = _argument_of(ps.Exp, mu)
    if eta is not None:
        return BuiltIn(name, eta, extras)
    if name == "poisson":
        return BuiltIn(name, _log(mu), conditions=(mu >= 0,), always_none=pt.eq(mu, 0))
    return BuiltIn(name, _log(mu), extras, conditions=(mu > 0,))


def _logit_link(name: str, p: TensorVariable, n: TensorVariable | float = 1.0) -> BuiltIn:
    eta = _argument_of(ps.Sigmoid, p)
    if eta is not None:
        return BuiltIn(name, eta, (), n, (n >= 0,))
    conditions = (n >= 0, p >= 0, p <= 1)
    return BuiltIn(name, _log(p) - _log(1 - p), (), n, conditions, pt.eq(p, 0), pt.eq(p, 1))


def _negative_binomial(n: TensorVariable, p: TensorVariable) -> BuiltIn:
    odds = _logit_link("bernoulli", p)
    conditions = (p > 0, p <= 1) if len(odds.conditions) > 1 else ()
    return BuiltIn("negative_binomial", _log(n) - odds.eta, (n,), 1.0, conditions, odds.always_all)


def _wald(mu: TensorVariable, lam: TensorVariable, shift: TensorVariable) -> BuiltIn | None:
    fixed = known(shift)
    return None if fixed is None or fixed.any() else _log_link("inverse_gaussian", mu, lam)


_READERS: dict[type, Callable[..., BuiltIn | None]] = {
    pm.Bernoulli.rv_type: lambda p: _logit_link("bernoulli", p),
    pm.Binomial.rv_type: lambda n, p: _logit_link("binomial", p, n),
    pm.Poisson.rv_type: lambda mu: _log_link("poisson", mu),
    pm.NegativeBinomial.rv_type: _negative_binomial,
    pm.Exponential.rv_type: lambda scale: _log_link("exponential", scale),
    pm.Gamma.rv_type: lambda shape, scale: _log_link("gamma", shape * scale, shape),
    pm.Wald.rv_type: _wald,
    pm.Normal.rv_type: lambda mu, sigma: BuiltIn("normal", mu, (sigma,)),
    pm.StudentT.rv_type: lambda nu, mu, sigma: BuiltIn("student_t", mu, (sigma, nu)),
    PoissonLognormal.rv_type: lambda eta, sigma: BuiltIn("poisson_lognormal", eta, (sigma,)),
}


def recognise(dist: TensorVariable) -> BuiltIn | None:
    """The exact type decides, because a subclass may have another density."""
    op = dist.owner.op
    reader = _READERS.get(type(op))
    return reader(*(as_float(x) for x in op.dist_params(dist.owner))) if reader else None
