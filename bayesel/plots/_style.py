"""What the plots share: colours, labels, the legend, and reading a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from bayesel._answers.posterior import check_mode, read_draws
from bayesel._errors import SpecificationError
from bayesel._inference.fit import ModeFit
from bayesel._inference.likelihood import Likelihood
from bayesel._model import SelectionModel

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, RED, DARK, GREY = "#0072B2", "#E69F00", "#D55E00", "#222222", "#8C8C8C"


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.3)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object) -> str:
    """A user's name, in which matplotlib will see no mathematics."""
    return str(name).replace("$", r"\$")


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def legend(ax: Axes, *others: Axes) -> None:
    """Below the label of the x axis, where it hides neither the data nor a title."""
    handles = [handle for one in (ax, *others) for handle in one.get_legend_handles_labels()[0]]
    below = ax.xaxis.label.get_fontsize() + ax.xaxis.labelpad + 22  # type: ignore[operator]
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -below / 72, ax.figure.dpi_scale_trans),
        ncols=2,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )


def likelihood_of(model: Any) -> Likelihood:
    if not isinstance(model, SelectionModel):
        raise SpecificationError(
            f"This plot takes the SelectionModel and then its fit, not a {type(model).__name__} "
            "first."
        )
    return model._likelihood


def parameter_values(likelihood: Likelihood, fit: Any, most: int | None = None) -> np.ndarray:
    """A mode's values as one row, or about `most` draws spread evenly over the chains."""
    if isinstance(fit, ModeFit):
        check_mode(likelihood, fit)
        return fit._values[None]
    values = read_draws(likelihood, fit).values
    count = min(most or len(values), len(values))
    return values[np.arange(count) * len(values) // count]


def equal_tails(draws: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
