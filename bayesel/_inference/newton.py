"""Newton's method, with one coordinate held fixed and linear bounds on the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesel._rows.tiles import Local

type Function = Callable[[np.ndarray], Local]

_MOST_STEPS = 120


@dataclass(frozen=True, eq=False)
class Walls:
    """The region normals @ z >= levels. `owners` says which parameter and end each wall is."""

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
    local: Local
    axes: np.ndarray
    stiffness: np.ndarray
    concave: bool
    touching: tuple[int, ...]
    step: np.ndarray
    gain: float
    solved: bool = False

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.axes @ (vector @ self.axes / self.stiffness)


def is_finite(local: Local) -> bool:
    return bool(np.isfinite(local.value) and np.abs(local.hessian).max() < 1e150)


def _model(z: np.ndarray, local: Local, free: np.ndarray, walls: Walls) -> Solution:
    """Curvature of the wrong sign is mirrored, so that the step always climbs."""
    near = np.flatnonzero(walls.slack(z) < 1e-9) if walls.owners else []
    touching: list[int] = []
    while True:
        space = free
        if touching:
            space = free @ np.linalg.svd(walls.normals[touching] @ free)[2][len(touching) :].T
        spectrum, vectors = np.linalg.eigh(space.T @ -local.hessian @ space)
        stiffness = np.abs(spectrum)
        stiffness += 1e-15 * stiffness.max(initial=0) + 1e-13
        axes = space @ vectors
        pull = local.gradient @ axes
        step = axes @ (pull / stiffness)
        blocked = [i for i in near if i not in touching and walls.normals[i] @ step < 0]
        if not blocked:
            concave = bool((spectrum > 0).all())
            gain = float(pull @ (pull / stiffness)) / 2
            return Solution(z, local, axes, stiffness, concave, tuple(touching), step, gain)
        # The gradient's own wall first: that one is binding whatever the others do.
        touching.append(min(blocked, key=lambda i: walls.normals[i] @ local.gradient))


def _damped(model: Solution, radius: float) -> np.ndarray:
    """Levenberg's step: the soft directions are cut short, and the stiff ones kept."""
    pull, damping = model.local.gradient @ model.axes, 0.0
    while np.linalg.norm(shares := pull / (model.stiffness + damping)) > radius:
        damping = max(3 * damping, float(np.max(np.abs(pull) / radius - model.stiffness)), 1e-13)
    return model.axes @ shares


def maximise(
    function: Function,
    z: np.ndarray,
    fixed: int,
    walls: Walls,
    tolerance: Callable[[float], float],
    local: Local | None = None,
) -> Solution | None:
    """Climb until less than `tolerance(value)` is left to gain. None if the start is not finite."""
    local = function(z) if local is None else local
    if not is_finite(local):
        return None
    free = np.delete(np.eye(len(z)), fixed, axis=1)
    radius, idle = 2.0, 0
    for _ in range(_MOST_STEPS):
        model = _model(z, local, free, walls)
        noise = 1e-12 * (abs(local.value) + 100)
        small = model.gain < tolerance(local.value)
        # On a convex shelf a small gain proves nothing: the next steps grow.
        if small and (model.concave or idle >= 4):
            return replace(model, solved=True)
        step = _damped(model, radius)
        share = walls.reach(z, step)
        if share < 1e-12:
            step = model.step * min(1.0, radius / float(np.linalg.norm(model.step)))
            share = walls.reach(z, step)
        rise = float(local.gradient @ step)
        for attempt in range(30):  # noqa: B007
            trial = function(z + share * step)
            change = trial.value - local.value
            if is_finite(trial) and change >= 1e-4 * share * rise - noise:
                break
            # The top of the parabola through what is known, within safe limits.
            shortfall = share * rise - change if is_finite(trial) else np.inf
            share *= min(0.5, max(0.1, 0.5 * share * rise / shortfall)) if shortfall > 0 else 0.5
        else:
            break
        length = share * float(np.linalg.norm(step))
        radius = max(radius, 3 * length) if attempt == 0 else max(2 * length, radius / 4)
        idle = idle + 1 if change < 10 * noise else 0
        z, local = z + share * step, trial
        if idle > 5:
            break
    model = _model(z, local, free, walls)
    return replace(model, solved=model.gain < max(1e-4, tolerance(local.value)))
