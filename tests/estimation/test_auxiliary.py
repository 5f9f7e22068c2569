"""Formulas for alpha and for the families' own parameters."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import bayesel
from bayesel import DataError, Prior, SelectionModel, SelectionWarning, SpecificationError, ops
from tests.cases import EXTRAS, FORMULAS, draw, model_of, truth

BOTH = ["sigma ~ u", "alpha ~ g"]
TRUE = {
    **{"beta[Intercept]": 0.4, "beta[x]": 0.5},
    **{"gamma[Intercept]": 0.2, "gamma[x]": 0.3, "gamma[w]": 0.9},
    **{"alpha[Intercept]": 0.3, "alpha[g]": 0.8, "log_sigma[Intercept]": 0.2, "log_sigma[u]": 0.4},
}
OWN = [(family, name) for family, extras in EXTRAS.items() for name in extras]
QUICK = {"draws": 300, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}


def arrays(data):
    return SimpleNamespace(**{name: column.to_numpy() for name, column in data.items()})


def predictors(data, v):
    return (
        v[0] + v[1] * data.x,
        v[2] + v[3] * data.x + v[4] * data.w,
        v[5] + v[6] * data.g,
        np.exp(v[7] + v[8] * data.u),
    )


def by_hand(data, v):
    """Each row's term in Heckman's model, with its own alpha and sigma."""
    mu, tau, alpha, sigma = predictors(data, v)
    index = tau * np.hypot(1, alpha) + alpha * (data.y - mu) / sigma
    seen = -0.5 * (((data.y - mu) / sigma) ** 2 + np.log(2 * np.pi * sigma**2)) + special.log_ndtr(
        index
    )
    return np.where(data.s == 1, seen, special.log_ndtr(-tau))


def heckman_sample(n, seed, **changes):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "u"])
    data["g"] = rng.integers(2, size=n)
    mu, tau, alpha, sigma = predictors(data, list((TRUE | changes).values()))
    error, other = rng.normal(size=(2, n))
    seen = tau + (alpha * error + other) / np.hypot(1, alpha) > 0
    return data.assign(s=seen * 1, y=(mu + sigma * error).where(seen))


@pytest.fixture(scope="module")
def data():
    return heckman_sample(2000, 1)


@pytest.fixture(scope="module")
def model(data):
    return model_of(data, "normal", auxiliary=BOTH)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_mle()


@pytest.fixture(scope="module")
def idata(model):
    return model.sample(log_likelihood=True, log_prior=True, **QUICK)


def best(data, held=lambda v: v, size=9):
    data = arrays(data)
    found = optimize.minimize(lambda v: -by_hand(data, held(v)).sum(), np.full(size, 0.1))
    return -found.fun


def test_the_likelihood_and_its_derivatives_are_those_written_out(model, data):
    at, steps = np.array(list(TRUE.values())), 1e-4 * np.eye(9)
    data = arrays(data)

    def slope(v):
        return np.array([(by_hand(data, v + h) - by_hand(data, v - h)).sum() / 2e-4 for h in steps])

    assert model.log_likelihood(TRUE) == pytest.approx(by_hand(data, at).sum(), abs=1e-8)
    np.testing.assert_allclose(model.score(TRUE), slope(at), atol=1e-4)
    curvature = [(slope(at + h) - slope(at - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(model.hessian(TRUE), curvature, atol=1e-2)


def test_the_profile_and_a_held_alpha_are_of_the_mean_of_alpha(model, fit, data):
    assert fit.loglik == pytest.approx(best(data), abs=1e-5)

    def at_mean(mean):
        return best(data, lambda v: np.insert(v, 5, mean - v[5] * data.g.mean()), 8)

    held = model.fit_mle(alpha=0.2)
    assert held.params["alpha[Intercept]"] + held.params[
        "alpha[g]"
    ] * data.g.mean() == pytest.approx(0.2)
    assert held.loglik == pytest.approx(at_mean(0.2), abs=1e-5)
    assert (held.standard_errors() > 0).all()
    assert fit.profile([0.2]).to_frame()["loglik"][0] == pytest.approx(held.loglik, abs=1e-3)
    for end in fit.alpha_interval():
        assert 2 * (fit.loglik - at_mean(end)) == pytest.approx(3.841, abs=0.01)
    assert "mean of alpha" in repr(fit)
    assert "rho" not in fit.params


def test_independence_is_tested_for_all_of_alphas_coefficients(fit, data):
    null = best(data, lambda v: np.insert(v, 5, [0, 0]), 7)
    test = fit.test_independence()
    assert test.statistic == pytest.approx(2 * (fit.loglik - null), abs=1e-4)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2))


@pytest.mark.filterwarnings("ignore::bayesel.SelectionWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_groups_whose_alphas_have_opposite_signs(seed):
    changes = {"alpha[Intercept]": -2.5, "alpha[g]": 5.0, "gamma[w]": 0.15}
    data, rng = heckman_sample(500, seed, **changes), np.random.default_rng(0)
    starts = np.array(list((TRUE | changes).values())) * rng.uniform(-1, 1.5, (8, 9))
    plain = arrays(data)
    found = [optimize.minimize(lambda v: -by_hand(plain, v).sum(), start).fun for start in starts]
    assert model_of(data, "normal", auxiliary=BOTH).fit_mle().loglik > -min(found) - 1e-3


def test_predictions_and_effects_follow_each_rows_own_parameters(model, fit, data, idata):
    def selected_mean(v, rows=data):
        mu, tau, alpha, sigma = predictors(rows, v)
        return mu + sigma * alpha / np.hypot(1, alpha) * stats.norm.pdf(tau) / special.ndtr(tau)

    at, new = fit.params.to_numpy(), data[:5]
    found = model.predict(fit, new, "mean_selected")
    np.testing.assert_allclose(found["estimate"], selected_mean(at, new), rtol=1e-9)
    slopes = (
        np.array(
            [selected_mean(at + h, new) - selected_mean(at - h, new) for h in 1e-5 * np.eye(9)]
        ).T
        / 2e-5
    )
    np.testing.assert_allclose(
        found["se"] ** 2, np.diag(slopes @ fit.covariance().values @ slopes.T), rtol=1e-5
    )
    effects = model.marginal_effects(fit, "mean_selected")["estimate"]
    step = selected_mean(at, data.assign(g=1)) - selected_mean(at, data.assign(g=0))
    slope = selected_mean(at, data.assign(u=data.u + 1e-6)) - selected_mean(at)
    assert effects[["g", "u"]].tolist() == pytest.approx(
        [step.mean(), slope.mean() / 1e-6], rel=1e-4
    )
    assert model.predict(fit, new[["x"]])["estimate"].tolist() == pytest.approx(
        list(at[0] + at[1] * new.x)
    )
    first = np.concatenate(
        [idata["posterior"][k][0, 0] for k in ("beta", "gamma", "alpha", "log_sigma")]
    )
    np.testing.assert_allclose(
        model.predict(idata, new, "mean_selected")[0, 0], selected_mean(first, new)
    )
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], by_hand(data, first))


def test_the_posterior_is_near_the_normal_one_around_the_mode(fit, idata):
    names = ("beta", "gamma", "alpha", "log_sigma")
    draws = np.concatenate([idata["posterior"][k] for k in names], axis=-1).reshape(-1, 9)
    errors = fit.standard_errors().to_numpy()
    assert (abs(draws.mean(axis=0) - fit.params) < 0.4 * errors).all()
    np.testing.assert_allclose(draws.std(axis=0), errors, rtol=0.2)
    assert idata["posterior"]["alpha_term"].values.tolist() == ["Intercept", "g"]


def test_the_pymc_model_has_the_same_density(model, data, idata):
    point = {k: idata["posterior"][k][0, 0].values for k in ("beta", "gamma", "alpha", "log_sigma")}
    prior = sum(float(idata["log_prior"][name][0, 0]) for name in point)
    expected = by_hand(data, np.concatenate(list(point.values()))).sum() + prior
    assert model.pymc_model.compile_logp()(point) == pytest.approx(expected)
    drawn = pm.draw(model.pymc_model["log_sigma"], 4000, random_seed=1, mode="FAST_COMPILE")
    assert drawn[:, 1].std() == pytest.approx(1 / data.u[data.s == 1].std(), rel=0.05)


def test_a_saved_model_keeps_its_formulas(model, fit, idata, tmp_path):
    for result in (fit, idata):
        model.save(tmp_path / "fit.nc", result)
        loaded, again = bayesel.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(model)
        np.testing.assert_array_equal(
            loaded.predict(again, kind="mean_unselected"),
            model.predict(result, kind="mean_unselected"),
        )


def test_the_units_of_an_auxiliary_covariate_change_nothing(model, data):
    moved = model_of(
        data.assign(u=2000 + 1e4 * data.u, g=5 - 1e-3 * data.g), "normal", auxiliary=BOTH
    )
    theirs, ours = moved.fit_map(), model.fit_map()
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-5)
    assert theirs.params["alpha[g]"] == pytest.approx(-1e3 * ours.params["alpha[g]"], rel=1e-4)


def test_a_bounded_prior_on_a_slope_of_alpha_holds(data):
    priors = {"alpha[g]": Prior("Uniform", lower=-1, upper=0.1)}
    model = model_of(data, "normal", auxiliary=BOTH, priors=priors)
    with pytest.warns(SelectionWarning, match=r"alpha\[g\] is at the upper end"):
        assert model.fit_map().params["alpha[g]"] == pytest.approx(0.1)
    assert model.sample(**QUICK)["posterior"]["alpha"][..., 1].max() < 0.1


@pytest.mark.parametrize(("family", "name"), OWN)
def test_an_intercept_alone_gives_the_scalar_fit(family, name):
    data = draw(family, n=600, seed=2)
    plain = model_of(data, family).fit_mle()
    fit = model_of(data, family, auxiliary=[f"{name} ~ 1", "alpha ~ 1"]).fit_mle()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert np.exp(fit.params[f"log_{name}[Intercept]"]) == pytest.approx(
        plain.params[name], rel=1e-4
    )
    assert fit.alpha_interval() == pytest.approx(plain.alpha_interval(), abs=1e-4)


class LogLogistic(bayesel.Family):
    name, support, parameters = "log_logistic", "positive", ("shape",)

    def log_density(self, y, row):
        z = row.shape * (ops.log(y) - row.log_mu)
        return ops.log(row.shape / y) + ops.log_sigmoid(z) + ops.log_sigmoid(-z)

    def variance(self, row):
        return row.mu**2

    def random(self, rng, row):
        return row.mu * np.exp(rng.logistic(size=row.mu.shape) / row.shape)


@pytest.mark.parametrize(("family", "name"), [*OWN, (LogLogistic(), "shape")])
def test_a_simulated_slope_is_recovered_by_the_mode_and_the_posterior(family, name):
    params = truth(family) if family in EXTRAS else truth() | {"shape": 4.0}
    params |= {f"log_{name}[Intercept]": np.log(params.pop(name)), f"log_{name}[u]": 0.4}
    table = heckman_sample(4000 if name == "nu" else 1500, 3)[["x", "w", "u"]]
    options = {"family": family, "auxiliary": f"{name} ~ u"}
    data = bayesel.simulate(*FORMULAS, table, params, random_seed=5, **options)
    model = SelectionModel(*FORMULAS, data, **options)
    fit = model.fit_mle()
    estimate, error = fit.summary().loc[f"log_{name}[u]", ["estimate", "se"]]
    assert abs(estimate - 0.4) < 3 * error < 0.5
    few = QUICK | {"draws": 60, "tune": 60, "target_accept": 0.8}
    assert abs(model.sample(**few)["posterior"][f"log_{name}"][..., 1].mean() - estimate) < error


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"auxiliary": "phi ~ u"}, "no such parameter.*alpha, sigma"),
        ({"auxiliary": "log_sigma ~ u"}, 'Write "sigma ~'),
        ({"auxiliary": "rho ~ u"}, 'write "alpha ~'),
        ({"auxiliary": "~ u"}, "no left side"),
        ({"auxiliary": ["sigma ~ u", "sigma ~ g"]}, "two formulas for sigma"),
        ({"auxiliary": {"sigma": "u"}}, "list of them"),
        ({"auxiliary": "sigma ~ y"}, "also a covariate"),
        ({"auxiliary": "alpha ~ 0 + center(u)"}, "Keep the intercept"),
        ({"auxiliary": BOTH, "priors": {"sigma": Prior("HalfNormal", sigma=1)}}, "log_sigma"),
        ({"auxiliary": BOTH, "priors": {"alpha": Prior("HalfNormal", sigma=1)}}, "whole line"),
    ],
)
def test_a_formula_with_no_meaning_is_refused(data, options, said):
    with pytest.raises(SpecificationError, match=said):
        model_of(data, "normal", **options)


def test_a_formula_cannot_make_the_exponential_mechanisms_alpha_negative(model):
    with pytest.raises(SpecificationError, match="alpha >= 0 in every row"):
        model_of(draw(n=200), mechanism="exponential", auxiliary="alpha ~ x")
    with pytest.raises(SpecificationError, match="Leave auxiliary= out"):
        model.fit_two_step()


def test_auxiliary_covariates_get_the_checks_of_the_others(data, fit):
    first = data.index[data.s == 1][0]
    for change, said in (
        ({"u": data.u.mask(data.index == first)}, f"Missing values: 'u' in 1 row \\(index {first}"),
        ({"u": data.u.mask(data.index == first, np.inf)}, "'u'"),
        ({"u": 3.0}, "Collinear columns in the sigma equation"),
        ({"g": 1 - data.s}, "alpha equation, among the selected"),
    ):
        with pytest.raises(DataError, match=said):
            model_of(data.assign(**change), "normal", auxiliary=BOTH)
    # Heckman's pi is free of sigma, and the gamma's is not free of phi.
    blanked = data.assign(u=data.u.where(data.s == 1))
    assert model_of(blanked, "normal", auxiliary=BOTH).fit_mle().loglik == pytest.approx(fit.loglik)
    with pytest.raises(DataError, match="'u' are missing only for unselected rows"):
        model_of(blanked.assign(y=np.exp(data.y)), "gamma", auxiliary="phi ~ u")
    with pytest.warns(SelectionWarning, match="no exclusion restriction"):
        model_of(data, "normal", auxiliary="sigma ~ u + w").fit_mle()
