"""Random responses: from the population, and given that a row is or is not selected."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.rows import RowLikelihood
from bayesel._math.arrays import kinks_in
from bayesel._results.simulation import envelope

# Draws from f are tried in batches of these sizes, unless the side is rarer than this.
_BATCHES, _RARE = (1, 1, 1, 2, 2, 4, 4, 8, 16, 32, 64), 0.01
# The batch after which the rare rows are picked out: by then each has had 15 tries.
_PATIENT_TURN = 6
# The rows whose grids are held in memory at once.
_ROWS_ON_GRIDS = 2048
# A tail whose log mass is this far below the side's, a share of 1e-13, is never drawn.
_NEGLIGIBLE = 30
# Even near 0, and reaching 300.
_REACH = np.sinh(np.linspace(-6.4, 6.4, 41))
# A grid takes in this many of h's kinks at most. Only counts have more, and those lie close.
_MOST_KINKS = 512
# Counts are exact in floating point below the first; exp() is finite and not 0 within the second.
_LARGEST_COUNT, _LOG_RANGE = 2.0**52, 690.0
# Inversion ends in an interval that holds no more probability than this, or when 80 halvings have
# left nothing of its width.
_RESOLUTION, _HALVINGS = 1e-5, 80
# sinh of this is 670, whose exponential is near the largest double.
_END = 7.2


def family_dtype(recipe: Recipe) -> type:
    return np.int64 if recipe.family._is_whole else np.float64


def draw_response(rows: RowLikelihood, rng: np.random.Generator) -> np.ndarray:
    """One float from f for each row."""
    return np.asarray(rows.recipe.family.random(rng, rows.law), dtype=float).reshape(rows.shape)


def log_joint(rows: RowLikelihood, y: np.ndarray, selected: bool) -> np.ndarray:
    """log f(y) G(y), or log f(y) (1 - G(y))."""
    if selected:
        return rows.term("selected", y)
    return rows.term("log_f", y) + rows.term("log_1mG", y)


def _log_chance(rows: RowLikelihood, selected: bool) -> np.ndarray:
    return rows.term("log_pi" if selected else "unselected")


def _last_count(
    rows: RowLikelihood, selected: bool, start: np.ndarray, largest: np.ndarray
) -> np.ndarray:
    """A count beyond which f has under about 1e-13 of the side's mass: y f(y) stands for its tail.

    Densities that are sums or integrals are slow, and lose their digits, far beyond it.
    """
    last, enough = np.fmin(np.ceil(start), largest), _log_chance(rows, selected) - _NEGLIGIBLE
    growing = np.flatnonzero(last < largest)
    while growing.size:
        tail = rows.take(growing).term("log_f", last[growing]) + np.log(last[growing])
        growing = growing[(tail > enough[growing]) & (last[growing] < largest[growing])]
        last[growing] = np.minimum(2 * last[growing], largest[growing])
    return last


def _kinks(rows: RowLikelihood) -> np.ndarray:
    """The outcomes at which h has a kink. A narrow peak there would hide between other nodes."""
    noted = kinks_in(rows.joint.h, np.zeros(rows.shape))
    knots = np.unique(noted[0].knots) if noted else np.zeros(0)
    return knots[np.linspace(0, len(knots) - 1, min(len(knots), _MOST_KINKS)).astype(int)]


def _grid(
    rows: RowLikelihood, selected: bool
) -> tuple[np.ndarray, Callable[..., tuple[np.ndarray, np.ndarray | float]]]:
    """Nodes that span the support in a coordinate t, and the map from t to y and log(dy/dt)."""
    law, count = rows.law, rows.shape[0]
    centre, spread, largest = (
        np.broadcast_to(x, count)[:, None] for x in (law.mu, law.family._spread(law), law.largest)
    )
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, np.abs(centre) + 1)
    kinks = _kinks(rows)
    if law.signed:
        nodes = np.hstack([np.tile(_REACH, (count, 1)), np.arcsinh((kinks - centre) / spread)])
        return nodes, lambda which, t: (
            centre[which] + spread[which] * np.sinh(t),
            np.logaddexp(t, -t),
        )
    centre = centre + 0.5 * law.discrete
    logs = np.log(centre) + np.minimum(spread / centre, 1.0) * _REACH
    # Half a count keeps a kink from being rounded down to the count below.
    fixed = np.log(kinks[kinks > 0] + 0.5 * law.discrete)
    ends = np.tile([-_LOG_RANGE, _LOG_RANGE, *fixed], (count, 1))
    logs = np.hstack([np.clip(np.nan_to_num(logs), -_LOG_RANGE, _LOG_RANGE), ends])
    if not law.discrete:
        return logs, lambda which, t: (np.exp(t), t)
    start, largest = (centre + 6 * spread)[:, 0] + 8, np.minimum(largest[:, 0], _LARGEST_COUNT)
    largest = _last_count(rows, selected, start, largest)[:, None]
    nodes = np.hstack([np.minimum(np.floor(np.exp(logs)), largest), largest + 1])
    return nodes, lambda which, t: (np.minimum(t, largest[which]), 0.0)


def _from_levels(rows: RowLikelihood, selected: bool, rng: np.random.Generator) -> np.ndarray:
    """The level whose log probability is largest once each has Gumbel noise added."""
    levels = np.arange(rows.law.largest + 1.0)[:, None]
    heights = log_joint(rows, levels, selected)
    chosen = (heights + rng.gumbel(size=heights.shape)).argmax(axis=0)
    return np.where(np.isfinite(heights.max(axis=0)), chosen, np.nan)


def _by_inversion(rows: RowLikelihood, selected: bool, rng: np.random.Generator) -> np.ndarray:
    """Bisect the side's distribution function, since a grid could miss a spike or a mode.

    The coordinate is even near the centre, and reaches the ends of the doubles within `_END`.
    """
    law, count = rows.law, rows.shape[0]
    centre, spread = (np.broadcast_to(x, count) for x in (law.centre, law._spread))

    def response(s: np.ndarray) -> np.ndarray:
        if law.signed:
            return centre + spread * np.sinh(np.sinh(s) / 3)
        y = centre * np.exp(np.sinh(s))
        return (
            np.minimum(np.floor(y), np.minimum(law.largest, _LARGEST_COUNT)) if law.discrete else y
        )

    target, log_chance = rng.random(count), _log_chance(rows, selected)
    ends, shares = np.outer([-_END, _END], np.ones(count)), np.outer([0.0, 1.0], np.ones(count))
    failed = ~np.isfinite(log_chance)
    for _ in range(_HALVINGS):
        low, high = response(ends[0]), response(ends[1])
        # A count is known once the share is known to fall short at the count before it.
        wide = (
            (high - low > (ends[0] > -_END))
            if law.discrete
            else shares[1] - shares[0] > _RESOLUTION
        )
        which = np.flatnonzero(wide & ~failed)
        if not which.size:
            break
        middle = ends.mean(axis=0)
        term = "selected_up_to" if selected else "unselected_up_to"
        share = np.exp(rows.take(which).term(term, response(middle)[which]) - log_chance[which])
        failed[which] = np.isnan(share)
        side = (share >= target[which]).astype(int)
        ends[side, which], shares[side, which] = middle[which], share
    within = (target - shares[0]) / (shares[1] - shares[0])
    place = ends[1] if law.discrete else ends[0] + within * (ends[1] - ends[0])
    return np.where(failed, np.nan, response(place))


def _from_grid(rows: RowLikelihood, selected: bool, rng: np.random.Generator) -> np.ndarray:
    if rows.recipe.family._support.levels:
        return _from_levels(rows, selected, rng)
    if not rows.law._has_one_mode:
        return _by_inversion(rows, selected, rng)
    nodes, response = _grid(rows, selected)

    def log_density(which: np.ndarray, t: np.ndarray) -> np.ndarray:
        y, log_slope = response(which, t)
        return log_joint(rows.take(which[:, None]), y, selected) + log_slope

    t = envelope.draw(log_density, nodes, rows.recipe.discrete, rng)
    return response(np.arange(len(t)), t[:, None])[0][:, 0]


def draw_given(rows: RowLikelihood, selected: bool, rng: np.random.Generator) -> np.ndarray:
    """One float for each row, from f·G/π or from f·(1 − G)/(1 − π); NaN where that is undefined.

    A draw from f is kept with probability G, or 1 − G. The rows that this does not serve soon go
    to a grid. Either way has the right distribution, so the choice between them biases nothing.
    """
    shape, rows = rows.shape, rows.take(np.ones(rows.shape, dtype=bool))
    weight = "log_G" if selected else "log_1mG"
    with np.errstate(all="ignore"):
        if rows.recipe.family._support.binary:
            zero, one = (log_joint(rows, np.array(y), selected) for y in (0.0, 1.0))
            return np.heaviside(one - zero - rng.logistic(size=len(one)), 0.0).reshape(shape)
        if (direct := rows.recipe.mechanism._draw_given(rows.joint, selected, rng)) is not None:
            return direct.astype(float).reshape(shape)
        result = np.full(rows.shape, np.nan)
        pending, slow = np.arange(len(result)), []
        for turn, size in enumerate(_BATCHES):
            if not pending.size:
                break
            tried = rows.take(np.repeat(pending[:, None], size, axis=1))
            y = draw_response(tried, rng)
            accepted = (np.log(rng.random(y.shape)) < tried.term(weight, y)) & np.isfinite(y)
            done = accepted.any(axis=1)
            result[pending[done]] = y[done, accepted[done].argmax(axis=1)]
            pending = pending[~done]
            # The chance of the side is a sum or an integral, so it is found only for the stubborn.
            if turn == _PATIENT_TURN and pending.size:
                rare = _log_chance(rows.take(pending), selected) < np.log(_RARE)
                slow, pending = [pending[rare]], pending[~rare]
        pending = np.concatenate([pending, *slow])
        for start in range(0, len(pending), _ROWS_ON_GRIDS):
            part = pending[start : start + _ROWS_ON_GRIDS]
            result[part] = _from_grid(rows.take(part), selected, rng)
    return result.reshape(shape)
