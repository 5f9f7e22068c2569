"""Fit a selection model, and set its estimates beside those of a GLM that ignores selection."""

from __future__ import annotations

import argparse
import sys
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import bayesel

if TYPE_CHECKING:
    import xarray as xr

_SEED = 1


@dataclass(frozen=True)
class _Example:
    story: str
    outcome: str
    selection: str
    family: str
    dataset: str | None = None


_TRUTH = {
    "beta[Intercept]": 0.5,
    "beta[x]": 0.5,
    "gamma[Intercept]": -0.5,
    "gamma[x]": 0.8,
    "gamma[z]": 1.0,
    "alpha": 1.0,
}
_EXAMPLES = {
    "simulated": _Example(
        "Simulated counts. The higher a row's count y, the likelier it is to be seen.",
        "y ~ x",
        "seen ~ x + z",
        "poisson",
    ),
    "doctor": _Example(
        "Doctor visits in Germany (Riphahn, Wambach and Million, 2003). Whether a person saw a "
        "doctor is used only for the publicly insured, as in Azzalini, Kim and Kim's Table 1.",
        "doctor ~ age + income + kids + education + married",
        "public ~ age + education + female",
        "bernoulli",
        "doctor_visits",
    ),
    "credit": _Example(
        "Credit card applicants (Greene, 1992). The number of derogatory reports is used only for "
        "those who got a card, as in Azzalini, Kim and Kim's Table 2.",
        "reports ~ age + income + expense_ratio",
        "cardholder ~ age + income + owns_home + dependents + self_employed",
        "poisson",
        "credit_cards",
    ),
}


def _say(text: str) -> None:
    print(textwrap.fill(text, 88), end="\n\n", flush=True)


def _data(example: _Example) -> pd.DataFrame:
    if example.dataset:
        return bayesel.datasets.load(example.dataset)
    rng = np.random.default_rng(_SEED)
    return bayesel.simulate(
        example.outcome,
        example.selection,
        pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "z"]),
        _TRUTH,
        example.family,
        keep_unselected=True,
        random_seed=rng,
    )


def _cells(estimates: pd.Series, errors: pd.Series) -> pd.Series:
    return pd.Series({name: f"{x:.4f} ({errors[name]:.4f})" for name, x in estimates.items()})


def _table(naive: bayesel.ModeFit, mle: bayesel.ModeFit, posterior: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "naive GLM (se)": _cells(naive.params.filter(like="beta["), naive.standard_errors()),
        "MLE (se)": _cells(mle.params, mle.standard_errors()),
        "posterior (sd)": _cells(posterior["mean"], posterior["sd"]),
    }
    return pd.DataFrame(columns, index=mle.params.index).fillna("")


def _save_figure(name: str, mle: bayesel.ModeFit, idata: xr.DataTree) -> Path:
    # A bare Figure needs no display.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = bayesel.plots.plot_profile(mle, idata=idata, ax=figure.subplots())
    title = f"The profile likelihood and the posterior of α: {name} data"
    if name == "simulated":
        title += f", true α = {_TRUTH['alpha']:g}"
    ax.set_title(title)
    path = Path(f"bayesel-{name}.png")
    figure.savefig(path, dpi=150)
    return path


def _run(name: str) -> None:
    example = _EXAMPLES[name]
    data = _data(example)
    model = bayesel.SelectionModel(example.outcome, example.selection, data, example.family)
    y, selected = (data[formula.split()[0]] for formula in (example.outcome, example.selection))
    _say(example.story)
    print(f"  outcome (beta)     {example.outcome}   [{example.family}]")
    print(f"  selection (gamma)  {example.selection}")
    print(f"  rows               {len(data):,}, of which {selected.sum():,} are selected\n")
    _say("Fitting and sampling. A first run also compiles, which takes up to a minute.")

    import arviz as az

    # At alpha = 0 the likelihood splits, and beta is that of the GLM on the selected rows.
    naive, mle = model.fit_mle(alpha=0), model.fit_mle()
    idata = model.sample(random_seed=_SEED, progressbar=sys.stderr.isatty())
    posterior = az.summary(idata, round_to="none")
    table = _table(naive, mle, posterior)
    if example.dataset is None:
        table.insert(0, "truth", pd.Series(_TRUTH))
    print(table.to_string(col_space=dict.fromkeys(table.columns[-3:], 18)), end="\n\n")

    (lower, upper), p_value = mle.alpha_interval(), mle.test_independence().p_value
    _say(
        "alpha says how the outcome itself moves the chance of selection. The naive GLM fits the "
        "selected rows alone, which assumes alpha = 0. The 95% likelihood-ratio interval is "
        f"({lower:.3g}, {upper:.3g}), so the data {'reject' if p_value < 0.05 else 'do not reject'}"
        f" that (p = {p_value:.2g}). The log-likelihood is {mle.loglik:.2f}."
    )
    _say(
        f"The sampler: largest R-hat {posterior['r_hat'].max():.3f}, smallest bulk ESS "
        f"{posterior['ess_bulk'].min():,.0f}, {int(idata['sample_stats']['diverging'].sum())} "
        "divergences."
    )

    hidden = selected == 0
    print(f"A check: the mean of {y.name!r} in the unselected rows, which no fit has used.")
    print(f"  {'recorded':<10} {y[hidden].mean():.3f}")
    for label, fit in (("naive GLM", naive), ("MLE", mle)):
        means = model.predict(fit, kind="mean_unselected")["estimate"]
        print(f"  {label:<10} {means[hidden].mean():.3f}")
    print()
    if example.dataset:
        _say(
            "A gap between the MLE's mean and the recorded one shows how far the model's "
            "assumptions fail. Most data allow no such check, so see what rests on alpha with "
            "model.sensitivity()."
        )
    print(f"Saved {_save_figure(name, mle, idata)}: the profile and the posterior of alpha.")


def _show_warning(message: Warning | str, *details: object) -> None:
    print(textwrap.fill(f"Warning: {message}", 88), end="\n\n", file=sys.stderr)


def main(arguments: list[str] | None = None) -> int:
    """Run the demo with these command-line arguments, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m bayesel.demo",
        description=f"{__doc__} Saves the figure bayesel-NAME.png in the working folder.",
        epilog="The real data are downloaded once, or read from the folder in BAYESEL_DATA.",
    )
    parser.add_argument(
        "name",
        nargs="?",
        default="simulated",
        choices=list(_EXAMPLES),
        help="simulated counts with a known truth (the default, which needs no data file), German "
        "doctor visits, or credit card applicants",
    )
    name = parser.parse_args(arguments).name
    try:
        with warnings.catch_warnings(action="default", category=bayesel.SelectionWarning):
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            _run(name)
    except (bayesel.DataError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
