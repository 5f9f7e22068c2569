"""Link functions. Each gives the logarithm of its inverse, which keeps the tails accurate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesel import ops
from bayesel._distributions.special import log_gumbel_cdf, log_gumbel_sf
from bayesel._math.types import Curve, Value


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    log_inverse: Curve
    # log(1 - inverse), for the links of a probability.
    log_complement: Curve | None = None

    def inverse(self, eta: Value) -> Value:
        return eta if self.name == "identity" else ops.exp(self.log_inverse(eta))

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)


def _by_name(name: str) -> Link:
    return LINKS[name]


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, ops.log),
        Link("log", np.log, lambda eta: eta),
        Link("logit", special.logit, ops.log_sigmoid, lambda eta: ops.log_sigmoid(-eta)),
        Link("probit", special.ndtri, ops.log_ndtr, lambda eta: ops.log_ndtr(-eta)),
        Link("cloglog", lambda p: np.log(-np.log1p(-p)), log_gumbel_cdf, log_gumbel_sf),
    )
}
