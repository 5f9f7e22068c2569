"""G is a logistic distribution function."""

from typing import Any

from bayesel import ops
from bayesel._distributions.mechanisms.base import Mechanism


class Logit(Mechanism):
    name = "logit"

    def log_cdf(self, h: Any) -> Any:
        return ops.log_sigmoid(h)

    def log_sf(self, h: Any) -> Any:
        return ops.log_sigmoid(-h)
