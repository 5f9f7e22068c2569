"""From formulas and a table to checked arrays."""

from bayesel._data.design import Covariates, Design
from bayesel._data.expressions import caller_functions
from bayesel._data.preparation import covariates_only, prepare
from bayesel._data.sample import Sample, has_exclusion
from bayesel._data.separation import Separation, find_separation

__all__ = [
    "Covariates",
    "Design",
    "Sample",
    "Separation",
    "caller_functions",
    "covariates_only",
    "find_separation",
    "has_exclusion",
    "prepare",
]
