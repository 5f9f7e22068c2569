"""The primitives of `bayesel.ops`, on NumPy arrays, and those that all backends share."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesel._math.types import LevelTerm, Value

exp, expm1, log, log1p, sqrt = np.exp, np.expm1, np.log, np.log1p, np.sqrt
arctan, equal, where = np.arctan, np.equal, np.where
gammaln, log_ndtr, log_sigmoid = special.gammaln, special.log_ndtr, special.log_expit

# From here on, three terms of Stirling's series leave out less than 1e-17. Below, the direct
# difference loses no more than 1e-13.
STIRLING_FROM = 100.0


def constant(x: np.ndarray) -> np.ndarray:
    return x


def log_factorial(k: np.ndarray) -> np.ndarray:
    return gammaln(k + 1)


def stirling_error(x: np.ndarray) -> np.ndarray:
    direct = gammaln(x) - (x - 0.5) * log(x) + x - 0.5 * log(2 * np.pi)
    return where(x < STIRLING_FROM, direct, (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x)


def look_up(table: np.ndarray, position: np.ndarray | float, like: Value) -> np.ndarray:
    inside = (np.asarray(position) >= 0) & (np.asarray(position) < len(table))
    return table[np.where(inside, position, 0).astype(np.intp)]


class Kinks(NamedTuple):
    """A formula is not smooth where `argument` is one of the `knots`, which never decrease."""

    knots: np.ndarray
    argument: Value


_NOTED: ContextVar[list[Kinks]] = ContextVar("kinks")


def note_kinks(knots: np.ndarray, argument: Value) -> None:
    _NOTED.get([]).append(Kinks(knots, argument))


def kinks_in[V](curve: Callable[[V], object], point: V) -> list[Kinks]:
    """What a curve notes when it is run at this point."""
    noted: list[Kinks] = []
    token = _NOTED.set(noted)
    try:
        curve(point)
    finally:
        _NOTED.reset(token)
    return noted


def locally(function: Callable[..., Value], *arguments: Value) -> Value:
    return function(*arguments)


def log_level_sum(cuts: Sequence[Value], term: LevelTerm) -> np.ndarray:
    ends = zip([cuts[0] - 1, *cuts], [*cuts, cuts[-1] + 1], strict=True)
    terms: list[Any] = [term(float(k), lower, upper) for k, (lower, upper) in enumerate(ends)]
    return special.logsumexp(np.broadcast_arrays(*terms), axis=0)
