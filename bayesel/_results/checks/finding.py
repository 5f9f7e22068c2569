"""One result of a check."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

# "note" is a misfit or a weakness that does not change the answer.
type Status = Literal["ok", "note", "problem"]


@dataclass(frozen=True)
class Finding:
    check: str
    status: Status
    finding: str
    next_step: str = ""
    statistic: float = np.nan
    p_value: float = np.nan
