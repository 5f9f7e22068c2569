import numpy as np
import pytest
import statsmodels.api as sm

from bayesel import SelectionWarning

COLUMNS = ["estimate", "se", "lower", "upper"]


def average(model, fit, data, kind, weights=None):
    found = model.predict(fit, data, kind)
    return np.average(
        found["estimate"] if hasattr(found, "columns") else found[0, 0], None, weights
    )


@pytest.mark.parametrize("kind", ["mean", "mean_selected", "selection_probability"])
def test_a_slope_is_the_difference_of_predictions(case, kind):
    model, draws, data = case.model, case.draws(), case.data
    up, down = (average(model, draws, data.assign(x=data["x"] + h), kind) for h in (1e-3, -1e-3))
    effects = model.marginal_effects(draws, kind)
    assert effects.loc["x", "estimate"] == pytest.approx((up - down) / 2e-3, rel=1e-4)
    assert list(effects.index) == (["x"] if kind == "mean" else ["x", "z"])


def test_effects_pass_through_terms_factors_and_weights(named):
    case = named("poisson")
    rng = np.random.default_rng(0)
    data = case.data.assign(
        b=rng.integers(0, 2, 600), u=np.exp(rng.normal(0, 3, 600)), k=rng.integers(0, 9, 600)
    )
    formula = "y ~ bs(x, df=4) + g * b + log(u) + I(k > 4) + t"
    model = case.variant(data, formula, freq_weights="w")
    fit = model.fit_mle(alpha=-0.5)
    effects = model.marginal_effects(fit, "mean_selected")

    def change(column, before, after, width=1.0):
        low, high = (
            model.predict(fit, data.assign(**{column: v}), "mean_selected")["estimate"]
            for v in (before, after)
        )
        return np.average((high - low) / width, weights=data["w"])

    x, u, t = data["x"], data["u"], data["t"]
    left, right = np.maximum(x - 1e-5, x.min()), np.minimum(x + 1e-5, x.max())
    expected = {
        "x": change("x", left, right, right - left),
        "g[b]": change("g", "a", "b"),
        "g[c]": change("g", "a", "c"),
        "b": change("b", 0, 1),
        "u": change("u", u * 0.9999, u * 1.0001, 0.0002 * u),
        "k": change("k", data["k"], data["k"] + 1),
        "t": change("t", t - 1e-4, t + 1e-4, 2e-4),
    }
    assert effects["estimate"][list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert effects["contrast"][["x", "g[c]", "b", "k"]].tolist() == [
        "slope",
        "c - a",
        "1 - 0",
        "+1",
    ]


def test_with_no_selection_bias_effects_are_the_probits(named):
    case = named("normal")
    probit = sm.Probit(case.data["d"], sm.add_constant(case.data[["x", "z"]])).fit(disp=0)
    expected = probit.get_margeff()
    found = case.model.marginal_effects(case.model.fit_mle(alpha=0), "selection_probability")
    np.testing.assert_allclose(found["estimate"], expected.margeff, rtol=1e-5)
    np.testing.assert_allclose(found["se"], expected.margeff_se, rtol=1e-4)


def test_from_draws_the_effect_on_a_linear_mean_is_the_coefficient(named):
    case = named("normal")
    idata = case.draws(2, 50, jitter=0.05)
    beta = idata.posterior["beta"].sel(outcome_term="x").values
    expected = [beta.mean(), beta.std(ddof=1), *np.quantile(beta, [0.1, 0.9])]
    found = case.model.marginal_effects(idata, level=0.8)
    np.testing.assert_allclose(found[COLUMNS].loc["x"], expected)


def test_an_average_that_misses_rows_says_so(named):
    case = named("normal")
    model = case.variant(case.data.assign(u=case.data["t"].where(case.data["d"])), "y ~ x + u")
    fit = model.fit_mle()
    with pytest.warns(SelectionWarning, match="not that of the whole population"):
        effects = model.marginal_effects(fit)
    assert effects.loc["u", "estimate"] == pytest.approx(fit.params["beta[u]"])
