"""Fits with the dependence held at an assumed value."""

from bayesel._estimation.mode.curve import EXACT, ProfileCurve
from bayesel._estimation.mode.scan import start_curve
from bayesel._estimation.mode.search import Mode, independent_fit, judge, point_at
from bayesel._estimation.objective import Objective
from bayesel._results.fit import ModeFit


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
