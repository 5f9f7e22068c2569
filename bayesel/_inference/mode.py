"""Find the mode and judge it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesel._data import find_separation
from bayesel._errors import DataError, SpecificationError
from bayesel._inference import doubts
from bayesel._inference.covariance import design_effect
from bayesel._inference.maxima import Peak, find_peaks, level_set
from bayesel._inference.objective import Objective
from bayesel._inference.ridge import EXACT, Point, Ridge
from bayesel._inference.scan import scan, start_ridge
from bayesel._progress import status


@dataclass(frozen=True)
class Mode:
    """All that a fit found, as plain data that can be saved.

    `place` is a `Peak`'s, or "fixed". `held` are the positions of the parameters that are fixed or
    at an end, and `adrift` those that have no finite estimate. Each of `maxima` is an alpha, a
    height and a place.
    """

    values: list[float]
    loglik: float
    height: float
    converged: bool
    place: str
    held: list[int]
    adrift: list[int]
    maxima: list[tuple[float, float, str]]
    messages: list[str]


def refuse_separation(ridge: Ridge) -> None:
    """Look for separation where the two separate fits have a direction with no curvature."""
    objective = ridge.objective
    solution, likelihood = ridge.points[0].solution, objective.likelihood
    if solution.solved and solution.stiffness.min(initial=1) > 1e-3:
        return
    priors, labels = objective.priors, objective.parameters.labels
    restrained = [i for i, prior in priors.given.items() if "Flat" not in prior.name]
    restrained += np.flatnonzero(priors.is_default).tolist()
    if len(restrained) == len(labels):
        return
    for found in find_separation(likelihood.sample, likelihood.recipe.family.support):
        block = "beta" if found.equation == "outcome" else "gamma"
        if not any(labels.index(f"{block}[{term}]") in restrained for term in found.terms):
            raise DataError(found.message)


def survey(objective: Objective) -> tuple[Ridge, list[Peak]]:
    """The whole profile and its maxima."""
    with status("Searching the profile") as report:
        ridge = start_ridge(objective)
        refuse_separation(ridge)
        scan(ridge, report)
        return ridge, find_peaks(ridge)


def point_at(ridge: Ridge, alpha: float, tolerance: float) -> Point:
    objective = ridge.objective
    point = None
    if objective.lower[objective.alpha] <= alpha <= objective.upper[objective.alpha]:
        point = ridge.at(alpha, tolerance)
    if point is None:
        raise SpecificationError(
            f"At alpha = {alpha:g} the likelihood or the prior is zero, or cannot be computed. "
            "Choose a value nearer to the estimate."
        )
    return point


def judge(ridge: Ridge, point: Point, place: str, peaks: list[Peak]) -> Mode:
    """The mode at a point of the profile: its highest peak, or the one at a fixed alpha."""
    objective = ridge.objective
    likelihood, a, solution = objective.likelihood, objective.alpha, point.solution
    held, adrift, messages = doubts.parameter_doubts(objective, point)
    held += [] if place == "interior" else [a]
    if place == "flat" or doubts.at_infinity(objective, place):
        # Whatever moves in step with alpha has no estimate either.
        reach = 10 / ridge.scale if place == "flat" else point.alpha
        adrift = sorted({*adrift, *doubts.drifting(objective, reach * point.tangent)})
    if place != "fixed":
        messages[:0] = doubts.exclusion_doubt(objective) + doubts.profile_doubts(ridge, peaks, held)

    verified = solution.solved and solution.concave and solution.gain < 1e-7
    if place == "interior":
        verified = verified and point.slope**2 < -2e-7 * point.curvature
    regular = place in ("interior", "fixed") and not adrift and set(held) <= {a}
    if regular and not verified:
        messages.append(
            "The fit did not converge: at the highest point found, the gradient is not zero or "
            "the Hessian is not negative definite. Look at profile().plot(), simplify the model, "
            "or use smooth priors."
        )
    extreme = doubts.extreme_rows(likelihood, point.z)
    unit = likelihood.weight_unit
    return Mode(
        values=likelihood.to_values(point.z).tolist(),
        loglik=unit * likelihood(point.z).value,
        height=unit * point.value,
        converged=bool(regular and verified and not extreme),
        place=place,
        held=held,
        adrift=adrift,
        maxima=[(p.point.alpha, unit * p.point.value, p.place) for p in peaks],
        messages=extreme + messages,
    )


def find_mode(objective: Objective, alpha: float | None) -> tuple[Mode, Ridge]:
    ridge, peaks = survey(objective)
    if alpha is None:
        return judge(ridge, peaks[0].point, peaks[0].place, peaks), ridge
    return judge(ridge, point_at(ridge, alpha, EXACT), "fixed", peaks), ridge


def alpha_range(ridge: Ridge, mode: Mode, drop: float) -> tuple[float, float, bool]:
    """Where the profile is within `drop` of the top; sampling weights stretch the drop."""
    objective = ridge.objective
    z = objective.likelihood.to_z(np.array(mode.values))
    return level_set(ridge, ridge.top.value - drop * design_effect(objective, z, mode.held))
