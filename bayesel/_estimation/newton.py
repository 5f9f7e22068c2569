"""Newton's method, with some coordinates held fixed and linear bounds on the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesel._likelihood.compiled.tiles import Evaluation

type Function = Callable[[np.ndarray], Evaluation]

_MOST_STEPS = 80


@dataclass(frozen=True, eq=False)
class Bounds:
    """The region normals @ z >= levels. `owners` says which parameter and end each bound is."""

    normals: np.ndarray
    levels: np.ndarray
    owners: tuple[tuple[int, str], ...]

    def slack(self, z: np.ndarray) -> np.ndarray:
        return self.normals @ z - self.levels

    def reach(self, z: np.ndarray, step: np.ndarray) -> float:
        """The share of `step`, at most one, that stays inside."""
        if not self.owners:
            return 1.0
        rate = self.normals @ step
        closing = rate < -1e-13
        return float(np.min(np.maximum(self.slack(z)[closing], 0) / -rate[closing], initial=1.0))


@dataclass(frozen=True, eq=False)
class Solution:
    """The last point evaluated, and the quadratic model there.

    `axes` are the free directions, and `stiffness` the absolute curvature along each.
    `gain` is what the model expects from the `step` that was not taken.
    """

    z: np.ndarray
    local: Evaluation
    axes: np.ndarray
    stiffness: np.ndarray
    concave: bool
    touching: tuple[int, ...]
    step: np.ndarray
    gain: float
    solved: bool = False

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.axes @ (vector @ self.axes / self.stiffness)


def is_finite(local: Evaluation) -> bool:
    return bool(np.isfinite(local.value) and np.abs(local.hessian).max() < 1e150)


def _model(z: np.ndarray, local: Evaluation, free: np.ndarray, bounds: Bounds) -> Solution:
    """Curvature of the wrong sign is mirrored, so that the step always climbs."""
    near: list[int] = np.flatnonzero(bounds.slack(z) < 1e-9).tolist() if bounds.owners else []
    touching: list[int] = []
    while True:
        space = free
        if touching:
            space = free @ np.linalg.svd(bounds.normals[touching] @ free)[2][len(touching) :].T
        spectrum, vectors = np.linalg.eigh(space.T @ -local.hessian @ space)
        stiffness = np.abs(spectrum)
        stiffness += 1e-15 * stiffness.max(initial=0) + 1e-13
        axes = space @ vectors
        pull = local.gradient @ axes
        step = axes @ (pull / stiffness)
        blocked = [i for i in near if i not in touching and bounds.normals[i] @ step < 0]
        if not blocked:
            concave = bool((spectrum > 0).all())
            gain = float(pull @ (pull / stiffness)) / 2
            return Solution(z, local, axes, stiffness, concave, tuple(touching), step, gain)
        # The gradient's own bound first: that one is binding whatever the others do.
        touching.append(min(blocked, key=lambda i: bounds.normals[i] @ local.gradient))


def _damped(model: Solution, radius: float) -> np.ndarray:
    """Levenberg's step: the soft directions are cut short, and the stiff ones kept."""
    pull, damping = model.local.gradient @ model.axes, 0.0
    while np.linalg.norm(shares := pull / (model.stiffness + damping)) > radius:
        damping = max(3 * damping, float(np.max(np.abs(pull) / radius - model.stiffness)), 1e-13)
    return model.axes @ shares


def _bent_back(
    function: Function,
    z: np.ndarray,
    local: Evaluation,
    free: np.ndarray,
    bounds: Bounds,
    radius: float,
    goal: float,
) -> tuple[np.ndarray, Evaluation] | None:
    """Climb from a step that fell off a narrow, curved crest, until it is as high as `goal`.

    Shortening such a step until it stays on the crest would take hundreds of steps in all.
    """
    for _ in range(3):
        if not is_finite(local):
            return None
        model = _model(z, local, free, bounds)
        if local.value + 2 * model.gain < goal:
            return None
        step = _damped(model, radius)
        z = z + bounds.reach(z, step) * step
        local, before = function(z), local
        if is_finite(local) and local.value >= goal:
            return z, local
        if not local.value > before.value:
            return None
    return None


def _advance(
    function: Function, model: Solution, free: np.ndarray, bounds: Bounds, radius: float
) -> tuple[np.ndarray, Evaluation, float] | None:
    """A higher point, and the radius for the next step; None if there is none to be found."""
    z, local = model.z, model.local
    step = _damped(model, radius)
    if bounds.reach(z, step) < 1e-12:
        step = model.step * min(1.0, radius / max(float(np.linalg.norm(model.step)), 1e-300))
    step = bounds.reach(z, step) * step
    noise = 1e-12 * (abs(local.value) + 100)
    # A gain that many halvings do not bring is lost in the quadrature's noise.
    for attempt in range(25 if model.gain > 1e-4 else 4):
        rise, length = float(local.gradient @ step), float(np.linalg.norm(step))
        trial = function(z + step)
        change = trial.value - local.value if is_finite(trial) else -np.inf
        if change >= 1e-4 * rise - noise:
            return z + step, trial, max(radius, 3 * length) if attempt == 0 else 4 * length
        if attempt < 2 and model.concave:
            goal = local.value + 0.05 * rise
            found = _bent_back(function, z + step, trial, free, bounds, length / 4, goal)
            if found is not None:
                return *found, 2 * length
        # The top of the parabola through what is known, within safe limits.
        step = step * min(0.5, max(0.2, 0.5 * rise / (rise - change)))
    return None


def maximise(
    function: Function,
    z: np.ndarray,
    fixed: int | list[int],
    bounds: Bounds,
    tolerance: Callable[[float], float],
    local: Evaluation | None = None,
) -> Solution | None:
    """Climb until less than `tolerance(value)` is left to gain. None if the start is not finite."""
    local = function(z) if local is None else local
    if not is_finite(local):
        return None
    free = np.delete(np.eye(len(z)), fixed, axis=1)
    model, radius, idle = _model(z, local, free, bounds), 2.0, 0
    for _ in range(_MOST_STEPS):
        # On a convex shelf a small gain proves nothing: the next steps grow.
        if idle > 4 or (model.concave and model.gain < tolerance(model.local.value)):
            break
        found = _advance(function, model, free, bounds, radius)
        if found is None:
            break
        z, local, radius = found
        idle = idle + 1 if local.value - model.local.value < 1e-11 * (abs(local.value) + 100) else 0
        model, radius = _model(z, local, free, bounds), max(radius, 1e-6)
    return replace(model, solved=model.gain < max(1e-4, tolerance(model.local.value)))
