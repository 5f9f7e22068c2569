"""A fit serves only the model whose parameters mean what its own do."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import bayesel
from bayesel import SpecificationError, ops
from tests.cases import draw, model_of, truth

QUICK = {"draws": 20, "tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False, "target_accept": 0.9}
pytestmark = pytest.mark.filterwarnings("ignore::bayesel.SelectionWarning")


class Scaled(bayesel.Mechanism):
    def __init__(self, scale):
        self.scale = scale

    def log_cdf(self, h):
        return ops.log_sigmoid(self.scale * h)


@pytest.fixture(scope="module")
def data():
    return draw(n=400)


def chance(data, params, scale):
    k, mu = np.arange(80)[:, None], np.exp(params.iloc[0] + params.iloc[1] * data.x.values)
    tau = params.iloc[2] + data[["x", "w"]].values @ params.iloc[3:5]
    return (stats.poisson.pmf(k, mu) * special.expit(scale * (tau + params["alpha"] * k / mu))).sum(
        0
    )


def test_a_model_keeps_a_users_object_as_it_was_given(data):
    mechanism = Scaled(1.0)
    model = model_of(data, mechanism=mechanism)
    model.log_likelihood(truth())
    mechanism.scale = 2.0
    fit = model.fit_mle()
    found = model.predict(fit, kind="selection_probability")["estimate"]
    np.testing.assert_allclose(found, chance(data, fit.params, 1.0), rtol=1e-8)


def test_a_change_that_no_copy_keeps_out_applies_everywhere(data):
    class Shared(bayesel.Mechanism):
        scale = 1.0
        log_cdf = Scaled.log_cdf

    model = model_of(data, mechanism=Shared())
    before = model.fit_mle()
    Shared.scale = 2.0
    after = model.fit_mle()
    assert after.params["alpha"] == pytest.approx(before.params["alpha"] / 2, rel=1e-4)
    found = model.predict(after, kind="selection_probability")["estimate"]
    np.testing.assert_allclose(found, chance(data, after.params, 2.0), rtol=1e-8)
    with pytest.raises(SpecificationError, match="formulas of your own classes"):
        model.predict(before)
    with pytest.raises(SpecificationError, match="changed since"):
        before.standard_errors("robust")


def test_fits_of_another_mechanism_of_the_same_name_are_refused(data):
    first, same, other = (model_of(data, mechanism=Scaled(scale)) for scale in (1.0, 1.0, 2.0))
    for fit in (first.sample(**QUICK), first.fit_mle()):
        np.testing.assert_array_equal(same.predict(fit), first.predict(fit))
        with pytest.raises(SpecificationError, match="formulas of your own classes"):
            other.predict(fit)


@pytest.mark.parametrize("term", ["scale(x)", "bs(x, df=4)", "poly(x, 2)", "I(x - x.mean())"])
def test_draws_are_refused_where_a_term_learnt_from_other_rows(data, term):
    formulas = f"y ~ {term}", "s ~ w"
    draws = model_of(data, formulas=formulas).sample(**QUICK)
    assert model_of(data[::-1], formulas=formulas).predict(draws).shape == (1, 20, 400)
    with pytest.raises(SpecificationError, match="learnt from the rows"):
        model_of(data[data.x > 0], formulas=formulas).predict(draws)


def test_draws_serve_other_rows_where_the_terms_learn_nothing(data):
    draws, rows = model_of(data).sample(**QUICK), data[data.x > 0]
    beta = draws["posterior"]["beta"].values[0, 0]
    np.testing.assert_allclose(
        model_of(rows).predict(draws)[0, 0], np.exp(beta[0] + beta[1] * rows.x)
    )


def test_a_model_and_its_fit_pickle_after_the_pymc_model_was_used(data):
    model = model_of(data)
    fit, names = model.fit_mle(), list(model.pymc_model.named_vars)
    again, fit_again = pickle.loads(pickle.dumps((model, fit)))
    assert again.fit_mle().loglik == fit.loglik
    assert list(again.pymc_model.named_vars) == names
    np.testing.assert_array_equal(again.predict(fit_again), model.predict(fit))


@pytest.mark.parametrize(
    "names", [("alpha",), ("beta",), ("mu",), ("sd",), ("a", "a"), ("a", "log_a"), "phi", ("a b",)]
)
def test_a_family_cannot_take_a_name_that_is_in_use(data, names):
    class Clash(bayesel.Family):
        support, parameters = "count", names
        log_density = variance = lambda *arguments: 0.0

    with pytest.raises(SpecificationError, match="cannot call a parameter|plain names"):
        model_of(data, Clash())
