"""The log-probability of `Selection`: by the kernels where there are any, else by the graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayesel._distributions.dependence import Dependence, Relative, Standardized
from bayesel._distributions.mechanisms.base import JointLaw, Mechanism
from bayesel._distributions.mechanisms.exponential import Exponential
from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.pymc.built_in import BuiltIn, recognise
from bayesel._likelihood.pymc.components import checked_logp, decompose
from bayesel._likelihood.pymc.graph import Take, by_side
from bayesel._likelihood.pymc.law import PiecewiseLaw
from bayesel._likelihood.pymc.rows_op import compiled_log_likelihood, compiled_log_weight
from bayesel._math.tensors.tools import as_float, folded


@dataclass(frozen=True, eq=False)
class SelectionInputs:
    """All that defines a `SelectionRV`. The numbers are float64 tensors."""

    dist: Any
    tau: Any
    alpha: Any
    mechanism: Mechanism
    dependence: Dependence
    mean: Any = None
    sd: Any = None
    # For a subclass: further inputs of the node, and any object that can be pickled.
    carried: tuple[Any, ...] = ()
    context: Any = None

    @property
    def tensors(self) -> list[Any]:
        """Those that broadcast to the variable's shape."""
        return [x for x in (self.dist, self.tau, self.alpha, self.mean, self.sd) if x is not None]

    @property
    def built_in(self) -> BuiltIn | None:
        return recognise(self.dist) if self.mean is None and self.sd is None else None


def needs_nonnegative(mechanism: Any, dependence: Any) -> bool:
    """Whether a choice, by name or by instance, has a meaning only where y >= 0."""
    by_name = mechanism == "exponential" or dependence == "relative"
    return by_name or isinstance(mechanism, Exponential) or isinstance(dependence, Relative)


def _recipe(parts: SelectionInputs, found: BuiltIn) -> Recipe:
    return Recipe.choose(found.family, None, parts.mechanism, parts.dependence)


def _compiled(parts: SelectionInputs, found: BuiltIn, y: Any) -> Any:
    recipe = _recipe(parts, found)
    impossible = folded(~(pt.isnan(y) | found.possible(y)))
    inside = folded(pt.switch(impossible, as_float(0.0 if recipe.discrete else 1.0), y))
    term = compiled_log_likelihood(
        recipe, found.eta, parts.tau, parts.alpha, found.extras, found.trials, inside
    )
    if found.always_none is not np.False_:
        impossible = impossible | found.excluded(y)
    conditions = [*found.conditions, *(x > 0 for x in found.extras)]
    message = f"the parameters of the {found.name} distribution are in their ranges"
    if isinstance(parts.dependence, Standardized) and not recipe.is_copula:
        conditions.append(recipe.row(found.eta, found.extras, found.trials).sd > 0)
        message += ", and its sd exists"
    return check_parameters(pt.switch(impossible, -np.inf, term), *conditions, msg=message)


def _case(parts: SelectionInputs) -> JointLaw:
    nonnegative = needs_nonnegative(parts.mechanism, parts.dependence)
    given = {name: x for name, x in (("mean", parts.mean), ("sd", parts.sd)) if x is not None}
    law = PiecewiseLaw(parts.dist, decompose(parts.dist, nonnegative), given)
    return JointLaw(law, parts.dependence, parts.tau, parts.alpha)


def _plain(parts: SelectionInputs, y: Any) -> Any:
    case, mechanism = _case(parts), parts.mechanism
    law = case.law
    assert isinstance(law, PiecewiseLaw)
    possible = pt.lt(abs(y), np.inf) & (pt.eq(y, pt.floor(y)) if law.discrete else np.True_)
    log_f, conditions = checked_logp(parts.dist, pt.switch(possible, y, law.centre))
    possible &= log_f > -np.inf
    # G need not be defined outside the support.
    log_g = mechanism._log_weight(case, pt.switch(possible, y, law.centre), True)
    selected = pt.switch(possible, log_f + log_g, -np.inf)

    def unselected(take: Take) -> Any:
        if not law.familiar:
            return take(mechanism._log_probability(case, False))
        rows = JointLaw(law.take(take), parts.dependence, take(parts.tau), take(parts.alpha))
        return mechanism._log_probability(rows, False)

    shapes = [selected if x is parts.dist else x for x in parts.tensors]
    term = by_side(y, shapes, lambda take: take(selected), unselected)
    term = check_parameters(term, *conditions, msg="the parameters of dist are in their ranges")
    for name, moment in law.used.items():
        signed = name == "mean" and not isinstance(parts.dependence, Relative)
        low = -np.inf if signed else 0
        term = check_parameters(term, moment > low, moment < np.inf, msg=f"{low} < {name} < inf")
    if needs_nonnegative(mechanism, parts.dependence):
        lows = [p.lower >= 0 for p in law.parts if not p.nonnegative]
        term = check_parameters(term, *lows, msg="dist is never negative") if lows else term
    return term


def log_likelihood(parts: SelectionInputs, y: Any) -> Any:
    found = parts.built_in
    term = _compiled(parts, found, y) if found else _plain(parts, y)
    if parts.mechanism._nonnegative_alpha:
        term = check_parameters(term, parts.alpha >= 0, msg="alpha >= 0")
    return term


def log_weight(parts: SelectionInputs, y: Any) -> Any:
    found = parts.built_in
    if not found:
        return parts.mechanism._log_weight(_case(parts), y, True)
    recipe = _recipe(parts, found)
    arguments = (found.eta, parts.tau, parts.alpha, found.extras, found.trials)
    if recipe.is_copula:
        return compiled_log_weight(recipe, *arguments, y)
    return parts.mechanism._log_weight(recipe.case(*arguments), y, True)
