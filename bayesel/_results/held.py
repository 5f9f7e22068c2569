"""Fits with the dependence held at an assumed value."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesel._estimation.mode.curve import EXACT, ProfileCurve
from bayesel._estimation.mode.scan import start_curve
from bayesel._estimation.mode.search import Mode, independent_fit, judge, point_at
from bayesel._estimation.objective import Objective
from bayesel._estimation.problem import Problem
from bayesel._results.fit import ModeFit

if TYPE_CHECKING:
    import xarray as xr


def fit_at(curve: ProfileCurve, alpha: float) -> ModeFit:
    """The fit with alpha held, from the points already on the curve."""
    return ModeFit(curve.objective, judge(curve, point_at(curve, alpha, EXACT), "fixed", []), curve)


def independent(objective: Objective) -> ModeFit:
    """The two equations fitted apart: the fit if selection does not depend on the outcome."""
    likelihood, fixed = objective.likelihood, objective.parameters.dependence
    if len(fixed) == 1:
        return fit_at(start_curve(objective), 0.0)
    found = independent_fit(objective)
    values = likelihood.to_values(found.z).tolist()
    height = likelihood.weight_unit * found.local.value
    return ModeFit(
        objective, Mode(values, height, height, found.solved, "fixed", fixed, [], [], [])
    )


def at_random(problem: Problem, fit: ModeFit | xr.DataTree) -> ModeFit:
    """`independent`, under the priors of `fit` unless the user's may rule it out."""
    objective = fit._objective if isinstance(fit, ModeFit) else problem.with_priors
    if set(objective.parameters.dependence) & set(objective.priors.given):
        objective = problem.without_priors
    return independent(objective)
