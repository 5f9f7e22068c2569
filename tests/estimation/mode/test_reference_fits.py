import numpy as np
import pandas as pd
import pytest

from bayesel import SelectionWarning
from tests.cases import reference_model

PAPER = {"doctor_A": -6510.03, "doctor_B": -6514.43, "credit_A": -11387.63, "credit_B": -11399.83}


def assert_estimates(fit, case, tolerance):
    errors = pd.Series(case["se_joint"])
    for label, value in case["estimate"].items():
        unit = errors.get(label, 0.01)
        assert fit.params[label] == pytest.approx(value, abs=tolerance * unit), label
    np.testing.assert_allclose(fit.standard_errors()[errors.index], errors, rtol=tolerance)


def assert_profile(fit, case):
    alphas, heights = np.transpose(case["profile"])
    np.testing.assert_allclose(
        fit.profile(alphas).to_frame()["loglik"], heights, atol=0.001, rtol=0
    )


@pytest.mark.parametrize("name", [*PAPER, "spending_gamma"])
def test_the_papers_models_match_the_reference_with_no_hints(name, reference, dataset):
    case = reference[name]
    fit = reference_model(case, dataset).fit_mle()
    assert fit.converged
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.001)
    assert fit.loglik == pytest.approx(PAPER.get(name, case["loglik"]), abs=0.01)
    assert_estimates(fit, case, 0.01)
    conditional = pd.Series(case["se_conditional"])
    found = fit.standard_errors("conditional")
    np.testing.assert_allclose(found[conditional.index], conditional, rtol=0.01)
    unit = case["se_joint"]["alpha"]
    assert fit.alpha_interval() == pytest.approx(case["alpha_interval"], abs=0.01 * unit)
    assert_profile(fit, case)
    null = dict(case["profile"])[0]
    assert fit.test_independence().statistic == pytest.approx(
        2 * (case["loglik"] - null), abs=0.002
    )
    assert fit.aic == pytest.approx(2 * len(case["estimate"]) - 2 * case["loglik"], abs=0.002)
    rows = len(dataset(case["data"]))
    assert fit.bic - fit.aic == pytest.approx(len(case["estimate"]) * (np.log(rows) - 2))


def test_the_credit_negative_binomial_is_reported_at_the_edge(reference, dataset):
    case = reference["credit_negative_binomial"]
    with pytest.warns(SelectionWarning) as caught:
        fit = reference_model(case, dataset).fit_mle()
    assert "keeps rising as alpha -> +inf" in str(caught[0].message)
    assert not fit.converged
    assert fit.loglik >= case["loglik_at_least"]
    assert np.isnan(fit.standard_errors()["alpha"])
    assert fit.alpha_interval() == pytest.approx((case["alpha_interval"][0], np.inf), abs=1e-3)
    assert "-> +inf" in repr(fit)
    assert_profile(fit, case)


@pytest.mark.parametrize("name", ["mroz_heckman", "spending_heckman", "spending_t", "credit_terza"])
def test_the_older_models_match_the_reference(name, reference, dataset):
    fit = reference_model(reference[name], dataset).fit_mle()
    assert fit.converged
    assert fit.loglik == pytest.approx(reference[name]["loglik"], abs=0.001)
    assert_estimates(fit, reference[name], 0.01)
    ends = np.array(fit.alpha_interval())
    assert fit.rho_interval() == pytest.approx(ends / np.sqrt(1 + ends**2))


def test_mrozs_wages_give_the_higher_maximum_and_report_the_lower(reference, dataset):
    case = reference["mroz_heckman_two_maxima"]
    with pytest.warns(SelectionWarning) as caught:
        fit = reference_model(case, dataset).fit_mle()
    assert any("several maxima" in str(w.message) and "-1581.26" in str(w.message) for w in caught)
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.001)
    assert_estimates(fit, case, 0.01)
    interior = fit.maxima[np.isfinite(fit.maxima["alpha"])]
    expected = pd.DataFrame(case["local_maxima"])
    np.testing.assert_allclose(interior[["loglik", "rho"]], expected[["loglik", "rho"]], atol=0.006)


def test_the_two_step_estimator_matches_the_reference(reference, dataset):
    fit = reference_model(reference["mroz_two_step"], dataset).fit_two_step()
    assert_estimates(fit, reference["mroz_two_step"], 0.01)
    assert fit.summary().loc["inverse_mills", "z"] == pytest.approx(0.0322619 / 0.133625, rel=0.01)
    assert "inverse_mills" in repr(fit)


def test_the_panels_bivariate_probit_is_interior_with_an_open_interval(reference, dataset):
    case = reference["panel_bivariate_probit"]
    with pytest.warns(SelectionWarning, match=r"open below.*falls by only 0\.1[56]"):
        fit = reference_model(case, dataset).fit_mle()
    assert fit.converged
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.002)
    assert_estimates(fit, case, 0.02)
    assert fit.alpha_interval()[0] == -np.inf
    assert fit.rho_interval()[0] == -1


def test_the_doctor_bivariate_probit_is_at_the_edge(reference, dataset):
    case = reference["panel_bivariate_probit"] | {"data": "doctor_visits"}
    with pytest.warns(SelectionWarning, match=r"at the edge.*rho -> -1"):
        fit = reference_model(case, dataset).fit_mle()
    assert fit.loglik == pytest.approx(-6522.24, abs=0.01)
    assert not fit.converged


def test_the_gaussian_copula_with_a_normal_response_is_heckmans_model(reference, dataset):
    case = reference["spending_heckman"]
    fit = reference_model(case, dataset, mechanism="gaussian_copula").fit_mle()
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.001)
    assert_estimates(fit, case, 0.01)


@pytest.mark.parametrize("name", ["doctor_A", "credit_A"])
def test_with_flat_priors_the_posterior_mode_is_the_maximum_likelihood(name, reference, dataset):
    fit = reference_model(reference[name], dataset, priors="flat").fit_map()
    assert fit.loglik == pytest.approx(reference[name]["loglik"], abs=0.001)
    assert_estimates(fit, reference[name], 0.01)
    assert_profile(fit, reference[name])


@pytest.mark.parametrize("name", ["spending_sigma", "spending_sigma_alpha"])
def test_auxiliary_formulas_match_the_reference(name, reference, dataset):
    case = reference[name]
    fit = reference_model(case, dataset).fit_mle()
    assert fit.converged
    assert list(fit.params.drop("rho", errors="ignore").index) == list(case["estimate"])
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.002)
    assert_estimates(fit, case, 0.01)
    assert fit.maxima["alpha"][0] == pytest.approx(case["local_maxima"][0]["alpha"], abs=0.006)


@pytest.mark.filterwarnings("ignore:The likelihood has several maxima")
@pytest.mark.parametrize("name", ["panel_ordinal_copula", "panel_ordinal_score"])
def test_the_ordered_models_match_the_reference(name, reference, dataset):
    case = reference[name]
    fit = reference_model(case, dataset).fit_mle()
    assert fit.converged
    assert list(fit.params.drop("rho", errors="ignore").index) == list(case["estimate"])
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.002)
    assert_estimates(fit, case, 0.01)
    expected = pd.DataFrame(case["local_maxima"])
    np.testing.assert_allclose(fit.maxima[["loglik", "alpha"]], expected, atol=0.006)
