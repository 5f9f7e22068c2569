"""The sets of values that a response can take."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Support:
    """`lower` is the least value, or a limit that is never reached if not `has_lower`.

    A `bounded` response is at most its row's trials, or 1. One in `levels` is coded 0, 1, 2, ...
    by its family; an `ordered` one comes with its levels, and may be text.
    """

    lower: float = 0.0
    has_lower: bool = True
    whole: bool = False
    bounded: bool = False
    has_trials: bool = False
    levels: bool = False
    ordered: bool = False

    @property
    def signed(self) -> bool:
        return self.lower < 0

    @property
    def binary(self) -> bool:
        return self.bounded and not self.has_trials

    @property
    def discrete(self) -> bool:
        return self.whole or self.levels


# Those that a user's family can name.
PUBLIC_SUPPORTS = {
    "binary": Support(whole=True, bounded=True),
    "bounded_count": Support(whole=True, bounded=True, has_trials=True),
    "count": Support(whole=True),
    "positive": Support(has_lower=False),
    "nonnegative": Support(),
    "real": Support(-math.inf, has_lower=False),
}
SUPPORTS = PUBLIC_SUPPORTS | {
    "ordered": Support(-math.inf, has_lower=False, levels=True, ordered=True),
    "numeric": Support(-math.inf, has_lower=False, levels=True),
}
