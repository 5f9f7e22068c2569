"""The `Prior` that users write, and the parameters that each applies to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesel._errors import SpecificationError
from bayesel._likelihood.parameters import Parameters


class Prior:
    """A prior, as the name of a continuous PyMC distribution and its arguments.

    It applies to the parameter as that is reported, in the units of the data. For a whole block,
    an argument can be a list with one number for each coefficient.

    Parameters
    ----------
    name : str
        Such as "Normal", "StudentT", "HalfNormal" or "Gamma".
    **arguments : float or list of float
        The distribution's own, under PyMC's names.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Normal(mu=0, sigma=1)
    """

    def __init__(self, name: str, **arguments: ArrayLike) -> None:
        if not isinstance(name, str):
            raise SpecificationError('Name the distribution as text: Prior("Normal", mu=0, ...).')
        self.name = name
        self.arguments: dict[str, Any] = {}
        for key, value in arguments.items():
            array = np.asarray(value)
            if array.dtype.kind not in "iuf" or array.ndim > 1 or np.isnan(array).any():
                raise SpecificationError(
                    f"The argument {key} of the {name} prior must be a number or a list of "
                    f"numbers, not {value!r}. For a hierarchical prior, write a PyMC model with "
                    "bayesel.Selection."
                )
            self.arguments[key] = tuple(array.tolist()) if array.ndim else array.item()

    def _element(self, position: int, size: int, key: str) -> Prior:
        picked = {}
        for name, value in self.arguments.items():
            if isinstance(value, tuple) and len(value) != size:
                raise SpecificationError(
                    f"The prior for {key} has {len(value)} values of {name}, and needs 1 or {size}."
                )
            picked[name] = value[position] if isinstance(value, tuple) else value
        return Prior(self.name, **picked)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self.arguments.items())))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v}' for k, v in self.arguments.items())})"


def assign_priors(
    priors: Mapping[str, Prior] | str | None, parameters: Parameters
) -> dict[int, Prior] | None:
    """The user's prior for each position that has one; None for flat priors."""
    if isinstance(priors, str) and priors == "flat":
        return None
    if priors is not None and not isinstance(priors, Mapping):
        raise SpecificationError(
            f'priors must be "flat" or a dict such as {{"alpha": Prior(...)}}, not {priors!r}.'
        )
    given: dict[int, Prior] = {}
    blocks = {block.name: block for block in parameters.parts.values()}
    # Blocks first, so that a label wins.
    for key, prior in sorted((priors or {}).items(), key=lambda item: item[0] in parameters.labels):
        if key == "rho":
            raise SpecificationError("rho is derived from alpha. Put the prior on alpha.")
        if f"log_{key}" in blocks:
            raise SpecificationError(
                f"{key} has a formula, so its parameters are those of log_{key}. Put the prior on "
                f'that block, or on a label such as "{blocks[f"log_{key}"].labels[0]}".'
            )
        if key not in (*parameters.labels, *blocks):
            raise SpecificationError(parameters.unknown(key))
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f'The prior for {key} must be a bayesel.Prior, such as Prior("Normal", mu=0, '
                f"sigma=1), not {prior!r}."
            )
        labels = [key] if key in parameters.labels else blocks[key].labels
        for i, label in enumerate(labels):
            given[parameters.labels.index(label)] = prior._element(i, len(labels), key)
    return dict(sorted(given.items()))
