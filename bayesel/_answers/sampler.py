"""Random responses: from the population, and given that a row is or is not selected."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesel._errors import SpecificationError
from bayesel._ingredients.recipe import Recipe
from bayesel._rows.evaluate import Rows


def generator(random_seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"random_seed must be a whole number of 0 or more, or a numpy.random.Generator, not "
            f"{random_seed!r}."
        ) from None


def in_family_dtype(recipe: Recipe, y: np.ndarray) -> np.ndarray:
    return y.astype(np.int64 if recipe.discrete else float)


def draw_response(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """One float from f for each row."""
    return np.asarray(rows.recipe.family.random(rng, rows.law), dtype=float).reshape(rows.shape)
