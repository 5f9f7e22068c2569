"""The primitives of `bayesel.ops`, on NumPy arrays."""

from typing import Any

import numpy as np
from scipy import special

exp, expm1, log, log1p, sqrt = np.exp, np.expm1, np.log, np.log1p, np.sqrt
arctan, where = np.arctan, np.where
gammaln, log_ndtr, log_sigmoid = special.gammaln, special.log_ndtr, special.log_expit


def constant(x: Any) -> Any:
    return x


def log_factorial(k: Any) -> Any:
    return gammaln(k + 1)


def stirling_error(x: Any) -> Any:
    direct = gammaln(x) - (x - 0.5) * log(x) + x - 0.5 * log(2 * np.pi)
    return where(x < 100, direct, (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x)
