import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import special, stats

import bayesel
from bayesel import SelectionWarning, SpecificationError, plots

# Read as mathematics, the first is an error.
OUTCOME, COVARIATE = r"$\nosuch$", "<b>$x_1$</b>"
PARAMS = {"gamma[Intercept]": 0.5, "gamma[z]": 1.0, "alpha": -0.7}


@functools.cache
def table(family, alpha=-0.7):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(800, 2)), columns=["x", "z"])
    params = PARAMS | {"beta[Intercept]": 0.4, "beta[x]": 0.3, "alpha": alpha}
    params |= {"sigma": 1.0} if family == "normal" else {}
    data = bayesel.simulate("y ~ x", "d ~ z", data, params, family, random_seed=1)
    return data.assign(w=rng.uniform(0.2, 3, 800), **{OUTCOME: data["y"], COVARIATE: data["x"]})


@functools.cache
def fitted(family, **options):
    formula = f"`{OUTCOME}` ~ `{COVARIATE}`"
    model = bayesel.SelectionModel(formula, "d ~ z", table(family), family, **options)
    return model, model.fit_mle()


def draws_around(fit, count=400):
    labels = fit.covariance().index
    values = np.random.default_rng(0).multivariate_normal(
        fit.params[labels], fit.covariance(), (1, count)
    )
    variables = {
        "beta": (("chain", "draw", "outcome_term"), values[..., :2]),
        "gamma": (("chain", "draw", "selection_term"), values[..., 2:4]),
        **{name: (("chain", "draw"), values[..., i]) for i, name in enumerate(labels) if i > 3},
    }
    coords = {"outcome_term": ["Intercept", COVARIATE], "selection_term": ["Intercept", "z"]}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


def line(ax, label):
    return next(one for one in ax.lines if one.get_label().startswith(label)).get_xydata().T


def entries(ax):
    return " | ".join(text.get_text() for text in ax.get_legend().get_texts())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "normal"])
def test_every_plot_draws_on_the_given_axes_and_keeps_names_as_text(family):
    model, fit = fitted(family)
    idata = draws_around(fit)
    calls = [
        functools.partial(plots.plot_profile, fit, idata),
        functools.partial(plots.plot_sensitivity, model.sensitivity([-1, 0, 1])),
    ]
    for name in ("selection_curve", "response", "coefficients", "calibration"):
        calls += [functools.partial(getattr(plots, f"plot_{name}"), model, f) for f in (fit, idata)]
    figure, grid = plt.subplots(2, 5)
    for call, ax in zip(calls, grid.flat, strict=True):
        assert call(ax=ax) is ax
        assert ax.get_xlabel()
    figure.draw_without_rendering()
    assert grid[1, 1].get_yticklabels()[1].get_text() == r"<b>\$x_1\$</b>"


def test_the_legend_covers_neither_axes_nor_labels():
    ax = plots.plot_profile(fitted("normal")[1])
    ax.set_title("A title")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not any(box.overlaps(one.get_window_extent()) for one in (ax, ax.xaxis.label, ax.title))
    assert box.y0 >= 0


@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}])
def test_the_profile_meets_its_cut_off_at_the_ends_of_the_interval(options):
    fit = fitted("normal", **options)[1]
    lower, upper = fit.alpha_interval(0.9)
    ax = fit.profile([lower, fit.params["alpha"], upper]).plot(level=0.9)
    cut = -stats.chi2.ppf(0.9, 1) / 2
    np.testing.assert_allclose(line(ax, "Profile")[1], [cut, 0, cut], atol=0.01)
    np.testing.assert_allclose(line(ax, "90% cut-off")[1], cut)


def test_the_profile_shows_priors_a_held_alpha_and_an_open_end():
    model = fitted("normal")[0]
    assert "cut-off" not in entries(plots.plot_profile(model.fit_map()))
    ax = plots.plot_profile(model.fit_mle(alpha=100.0))
    assert "Held at 100" in entries(ax)
    assert ax.get_xlim()[1] > 100
    assert ax.get_xscale() == "asinh"
    with pytest.warns(SelectionWarning):
        edge = bayesel.SelectionModel("y ~ x", "d ~ z", table("normal", 1e4).head(150)).fit_mle()
    assert "∞)" in entries(plots.plot_profile(edge))


def test_the_selection_curve_is_the_average_of_g_and_draws_give_the_same_band():
    model, fit = fitted("poisson")
    p, data = fit.params.to_numpy(), table("poisson")
    ax = plots.plot_selection_curve(model, fit)
    y, curve = line(ax, "Estimate")
    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    h = p[2] + p[3] * z + p[4] * y[:, None] / np.exp(p[0] + p[1] * x)
    np.testing.assert_allclose(curve, special.ndtr(h).mean(axis=1), rtol=1e-8)
    other = plots.plot_selection_curve(model, draws_around(fit))
    delta, drawn = (np.ptp(a.collections[0].get_segments()[:4], axis=1)[:, 1] for a in (ax, other))
    np.testing.assert_allclose(delta, drawn, rtol=0.25)


def test_the_three_densities_are_those_of_heckmans_model():
    model, fit = fitted("normal")
    p, data = fit.params.to_numpy(), table("normal")
    ax = plots.plot_response(model, fit)
    y = line(ax, "Population")[0]
    error = (y[:, None] - p[0] - p[1] * data["x"].to_numpy()) / p[5]
    f, tau = stats.norm.pdf(error) / p[5], p[2] + p[3] * data["z"].to_numpy()
    g, pi = special.ndtr(tau * np.hypot(1, p[4]) + p[4] * error), special.ndtr(tau).mean()
    expected = {"Population": f, "Selected": f * g / pi, "Unselected": f * (1 - g) / (1 - pi)}
    for label, parts in expected.items():
        np.testing.assert_allclose(line(ax, label)[1], parts.mean(axis=1), rtol=1e-6)
        assert np.trapezoid(line(ax, label)[1], y) > 0.98


def test_the_naive_coefficients_are_the_glms():
    model, fit = fitted("poisson")
    seen = table("poisson").dropna()
    glm = sm.GLM(seen["y"], sm.add_constant(seen["x"]), sm.families.Poisson()).fit()
    ax = plots.plot_coefficients(model, fit)
    np.testing.assert_allclose(line(ax, "Naive")[0], glm.params, rtol=1e-5)
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], glm.conf_int(), 1e-4
    )
    np.testing.assert_allclose(line(ax, "Corrected")[0], fit.params[:2])


def test_calibration_gives_each_groups_share_and_wilson_interval():
    model, fit = fitted("normal")
    data = table("normal")
    ax = plots.plot_calibration(model, fit, bins=4)
    groups = data["d"].groupby(pd.qcut(data["z"], 4))
    np.testing.assert_allclose(line(ax, "Groups")[1], groups.mean())
    expected = [stats.binomtest(k, 200).proportion_ci(method="wilson") for k in groups.sum()]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], expected)


def test_bad_arguments_are_refused_before_a_figure_is_made():
    model, fit = fitted("normal")
    for call in (
        lambda: plots.plot_profile(model),
        lambda: plots.plot_response(fit, model),
        lambda: plots.plot_response(model, fitted("poisson")[1]),
        lambda: plots.plot_coefficients(model, fit, ["age"]),
        lambda: plots.plot_calibration(model, fit, bins=0),
        lambda: plots.plot_sensitivity(model.sensitivity([0]), "beta[age]"),
    ):
        with pytest.raises(SpecificationError):
            call()
    assert not plt.get_fignums()
