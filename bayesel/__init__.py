"""Sample selection models for any response distribution."""

import importlib
from typing import TYPE_CHECKING, Any

from bayesel import datasets, ops
from bayesel._errors import DataError, SelectionWarning, SpecificationError
from bayesel._inference.fit import ModeFit
from bayesel._inference.priors import Prior
from bayesel._inference.profile import Profile
from bayesel._inference.two_step import TwoStepFit
from bayesel._ingredients.dependence import Dependence
from bayesel._ingredients.family import Family
from bayesel._ingredients.mechanism import Mechanism
from bayesel._model import SelectionModel

if TYPE_CHECKING:
    from bayesel import plots
    from bayesel._answers.simulation import simulate
    from bayesel._component.selection import Selection
    from bayesel._saving import load

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "Dependence",
    "Family",
    "Mechanism",
    "ModeFit",
    "Prior",
    "Profile",
    "Selection",
    "SelectionModel",
    "SelectionWarning",
    "SpecificationError",
    "TwoStepFit",
    "datasets",
    "load",
    "ops",
    "plots",
    "simulate",
]

# Loaded on first use: PyMC, xarray and matplotlib take seconds to import.
_LAZY = {"Selection": "_component.selection", "load": "_saving", "simulate": "_answers.simulation"}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("bayesel.plots")
    if name in _LAZY:
        return getattr(importlib.import_module(f"bayesel.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'bayesel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
