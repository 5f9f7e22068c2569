"""Each check passes a true model, and finds the fault that it is for."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from tests.cases import draw, model_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesel.SelectionWarning")


def problem(outcome=lambda x, e: x + e, index=lambda x, w: 0.3 + w, n=4000):
    x, w, error, other = np.random.default_rng(1).normal(size=(4, n))
    seen = index(x, w) + 0.6 * error + 0.8 * other > 0
    return pd.DataFrame(
        {"y": np.where(seen, outcome(x, error), np.nan), "s": seen * 1, "x": x, "w": w}
    )


def checked(data, family="normal", **options):
    model = model_of(data, family, **options)
    return model.check(model.fit_mle())


@pytest.mark.parametrize("family", ["normal", "poisson", "gamma", "bernoulli"])
def test_a_true_model_passes_and_its_tests_reject_no_more_than_they_should(family):
    reports = [checked(draw(family, n=1000, seed=seed), family) for seed in range(8)]
    frames = pd.concat([report.to_frame() for report in reports])
    assert all(report.passed for report in reports)
    assert (frames["p_value"].drop("instrument").dropna() < 0.05).mean() < 0.15


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("shape", {"outcome": lambda x, e: x + np.exp(0.6 * e)}),
        ("tails", {"outcome": lambda x, e: x + e + 0.2 * e**3}),
        ("zeros", {"outcome": lambda x, e: np.maximum(1 + x + e, 0)}),
        ("spread", {"outcome": lambda x, e: x + np.exp(0.3 * x) * e}),
        ("curvature", {"outcome": lambda x, e: x + 0.3 * x**2 + e}),
        ("selection equation", {"index": lambda x, w: np.exp(w) - 1}),
        ("instrument", {"index": lambda x, w: 0.3 + x + 0.01 * w}),
    ],
)
def test_each_fault_is_found_with_what_to_try(check, fault):
    row = checked(problem(**fault)).to_frame().loc[check]
    assert row["status"] != "ok"
    assert row["next_step"]


def test_the_figures_are_those_of_an_independent_calculation():
    data = draw("poisson")
    model = model_of(data)
    p = (fit := model.fit_mle()).params
    frame = model.check(fit).to_frame()
    probit = sm.Probit(data.s, sm.add_constant(data[["x", "w"]])).fit(disp=0, cov_type="HC0")
    assert frame.loc["instrument", "statistic"] == pytest.approx(probit.tvalues["w"] ** 2, rel=1e-3)
    seen, k = data[data.s == 1], np.arange(80)[:, None]
    mu = np.exp(p.iloc[0] + p.iloc[1] * seen.x.values)
    tau = p.iloc[2] + seen[["x", "w"]].values @ p.iloc[3:5]
    mass = stats.poisson.pmf(k, mu) * special.ndtr(tau + p["alpha"] * k / mu)
    expected = f"{(seen.y == 0).mean():.1%} of the outcomes are 0, and the fit expects "
    assert frame.loc["zeros", "finding"] == expected + f"{(mass[0] / mass.sum(0)).mean():.1%}."


def test_alphas_reliance_on_the_form_is_its_precision_without_the_exclusion():
    data = problem(n=20_000)
    fits = [model_of(data, "normal", (f, "s ~ x + w")).fit_mle() for f in ("y ~ x", "y ~ x + w")]
    ratio = (fits[0].standard_errors()["alpha"] / fits[1].standard_errors()["alpha"]) ** 2
    found = checked(data).to_frame().loc["reliance on f", "statistic"]
    assert found == pytest.approx(ratio, rel=0.35)


def test_a_family_that_moves_the_answer_fails_and_its_cure_passes():
    data = problem(lambda x, e: np.exp(0.5 * x + e))
    wrong = checked(data)
    assert not wrong.passed
    assert wrong.to_frame().loc["flexible f", "status"] == "problem"
    assert 'family="semiparametric"' in wrong.to_frame().loc["flexible f", "next_step"]
    assert checked(data, "semiparametric").passed


def test_a_model_with_no_instrument_does_not_pass():
    report = checked(problem(n=800), formulas=("y ~ x + w", "s ~ x + w"))
    assert not report.passed
    assert report.to_frame().loc["reliance on f", "statistic"] == 1
    assert "sensitivity()" in report.to_frame().loc["instrument", "next_step"]
    assert len(report.plot().axes) == 6
    plt.close("all")


def test_draws_and_weights_are_checked_and_names_stay_text():
    name = "<b>$\\frac$"
    data = problem(n=800).rename(columns={"y": name, "w": "<i>"})
    formulas = f"`{name}` ~ x", "s ~ x + `<i>`"
    model = model_of(data, "normal", formulas, freq_weights=data.index % 3)
    idata = model.sample(100, tune=100, chains=2, random_seed=1, progressbar=False)
    report = model.check(idata, groups=data.index % 80)
    assert report.passed
    assert "<b>" not in report._repr_html_()
    assert "<i>" not in report._repr_html_()
    assert name in repr(report)
    report.plot().draw_without_rendering()
    plt.close("all")


def test_a_mean_that_was_not_judged_is_not_called_sound():
    model = model_of(problem(n=800), "normal")
    report = model.check(model.fit_mle(alpha=0))
    assert report.passed
    assert "population mean was not judged" in repr(report).splitlines()[1]


def test_a_misfit_is_harmless_only_where_the_selection_equation_fits():
    def uneven(x, e):
        return x + np.exp(0.15 * x) * e

    sound = checked(problem(uneven), "semiparametric").to_frame()
    assert sound.loc["spread", "status"] == "note"
    assert "subgroups" in sound.loc["spread", "next_step"]
    bent = checked(problem(uneven, lambda x, w: np.exp(w) - 1), "semiparametric").to_frame()
    assert list(bent.loc[["selection equation", "spread"], "status"]) == ["problem"] * 2


def test_the_warning_names_the_subgroups_column():
    data = problem(lambda x, e: np.exp(0.5 * x + e)).assign(region=np.arange(4000) % 2)
    model = model_of(data, "normal")
    said = model.population_mean(model.fit_mle(), by="region").attrs["warnings"]
    assert any("The population mean for region = " in message for message in said)
