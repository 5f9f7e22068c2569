"""Seeds."""

import numpy as np

from bayesel._errors import SpecificationError

type Seed = int | np.random.Generator | None


def generator(random_seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"random_seed must be a whole number of 0 or more, or a numpy.random.Generator, not "
            f"{random_seed!r}."
        ) from None
