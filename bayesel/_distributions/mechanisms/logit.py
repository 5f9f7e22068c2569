"""G is a logistic distribution function."""

from bayesel import ops
from bayesel._distributions.mechanisms.base import Mechanism
from bayesel._math.types import Value


class Logit(Mechanism):
    name = "logit"

    def log_cdf(self, h: Value) -> Value:
        return ops.log_sigmoid(h)

    def log_sf(self, h: Value) -> Value:
        return ops.log_sigmoid(-h)
