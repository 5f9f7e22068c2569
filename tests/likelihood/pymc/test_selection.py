import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

from bayesel import DataError, SpecificationError, ops
from bayesel._distributions.dependence import Dependence
from bayesel._distributions.mechanisms.base import Mechanism
from bayesel._distributions.pymc_poisson_lognormal import PoissonLognormal
from bayesel._likelihood.pymc.selection import Selection
from bayesel._likelihood.pymc.variable import SelectionRV

pytestmark = pytest.mark.usefixtures("no_compiler")


class Cauchit(Mechanism):
    def log_cdf(self, h):
        return ops.log(0.5 + ops.arctan(h) / np.pi)


class LogCount(Dependence):
    monotone = True

    def t(self, y, row):
        return ops.log1p(y)


def poisson_terms(mu, tau, alpha):
    """The probabilities of 0, ..., 99 and then of NaN, under the defaults."""
    k = np.arange(100)
    f, h = stats.poisson.pmf(k, mu), tau + alpha * k / mu
    return np.r_[f * special.ndtr(h), f @ special.ndtr(-h)]


@pytest.mark.parametrize(
    ("dist", "mechanism"),
    [
        (pm.Poisson.dist(2.5), "probit"),
        (pm.Poisson.dist(2.5), "exponential"),
        (pm.Binomial.dist(7, 0.4), "gaussian_copula"),
        (PoissonLognormal.dist(0.5, 0.4), "latent_normal"),
        (pm.ZeroInflatedPoisson.dist(0.7, 3.0), "cloglog"),
    ],
)
def test_probabilities_sum_to_one_and_draws_follow_them(evaluate, dist, mechanism):
    p = np.exp(evaluate(pm.logp(Selection.dist(dist, -0.4, 0.9, mechanism), np.r_[:60, np.nan])))
    assert p.sum() == pytest.approx(1, abs=1e-9)
    draws = pm.draw(Selection.dist(dist, -0.4, 0.9, mechanism, shape=5000), random_seed=3)
    assert draws.dtype == float
    counts = [*((draws == k).sum() for k in range(5)), (draws >= 5).sum(), np.isnan(draws).sum()]
    assert stats.chisquare(counts, 5000 * np.r_[p[:5], p[5:-1].sum(), p[-1]]).pvalue > 1e-3


def test_t_copula_draws_are_selected_as_the_bivariate_t_says():
    dist = Selection.dist(pm.StudentT.dist(4.0), 0.5, 1.0, "t_copula", shape=20_000)
    draws = pm.draw(dist, random_seed=2)
    rho = np.sqrt(0.5)
    both = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=4, seed=1).cdf([0.0, 0.5])
    for event, p in ((draws > 0, both), (np.isnan(draws), stats.t.sf(0.5, 4))):
        assert stats.binomtest(int(event.sum()), 20_000, p).pvalue > 1e-3


@pytest.mark.parametrize(
    "observed",
    [
        [2, None, 0],
        [2, np.nan, 0],
        np.array([2, np.nan, 0]),
        pd.Series([2, None, 0]),
        pd.Series([2, None, 0], dtype="Int64"),
        np.ma.masked_array([2, 9, 0], [False, True, False]),
    ],
)
def test_missing_values_are_unselected_rows_and_are_not_imputed(evaluate, observed):
    with pm.Model() as model:
        Selection("y", pm.Poisson.dist(2.0), tau=0.3, alpha=-0.5, observed=observed)
    assert not model.free_RVs
    expected = np.log(poisson_terms(2.0, 0.3, -0.5)[[2, -1, 0]])
    np.testing.assert_allclose(evaluate(model.logp(sum=False)[0]), expected, rtol=1e-9)


@pytest.mark.parametrize("given", [{}, {"mean": np.array([1.0, 2.0, 4.0])}])
def test_parameters_broadcast_over_dims(evaluate, given):
    mu, alpha = np.array([1.0, 2.0, 4.0]), np.array([[-0.5], [0.7]])
    y = np.array([[0, np.nan, 3], [np.nan, 1, np.nan]])
    with pm.Model(coords={"group": ["a", "b"], "row": range(3)}) as model:
        tau = pm.Normal("tau")
        rv = Selection(
            "y", pm.Poisson.dist(mu), tau, alpha, observed=y, dims=("group", "row"), **given
        )
    values = model.compile_logp(vars=[rv], sum=False)({"tau": 0.3})[0]
    index = np.nan_to_num(y, nan=-1).astype(int)
    expected = [
        [poisson_terms(mu[j], 0.3, alpha[i, 0])[index[i, j]] for j in range(3)] for i in range(2)
    ]
    np.testing.assert_allclose(values, np.log(expected), rtol=1e-9)
    assert pm.draw(change_dist_size(rv, 4, expand=True)).shape == (4, 2, 3)
    assert "y ~ Selection[Poisson](" in model.str_repr()

    unnamed = Selection.dist(pm.Poisson.dist(mu), 0.3, alpha, **given)
    assert pm.draw(unnamed).shape == evaluate(pm.logp(unnamed, np.nan)).shape == (2, 3)
    np.testing.assert_allclose(evaluate(pm.logp(unnamed, pytensor.shared(y))), values, rtol=1e-9)


def test_one_value_broadcasts_to_the_shape(evaluate):
    assert evaluate(pm.logp(Selection.dist(pm.Poisson.dist(2), 0, 1, shape=4), 1)).shape == (4,)


def test_the_support_point_is_that_of_the_response():
    with pm.Model() as model:
        Selection("y", pm.Poisson.dist(2.5), tau=0.0, alpha=1.0, shape=2)
    np.testing.assert_array_equal(model.initial_point()["y"], [2.0, 2.0])


@pytest.mark.parametrize(
    ("dist", "y"),
    [
        (pm.Poisson.dist(2.0), [-1, 0.5, np.inf]),
        (pm.Poisson.dist(0.0), [1]),
        (pm.Binomial.dist(3, 0.5), [4, -1]),
        (pm.Bernoulli.dist(1.0), [0, 2]),
        (pm.Gamma.dist(2, 1), [0, -1]),
        (pm.Beta.dist(2, 2), [-0.1, 1.5]),
        (pm.Geometric.dist(0.3), [0, 1.5]),
    ],
)
def test_values_outside_the_support_have_no_probability(evaluate, dist, y):
    assert np.isneginf(evaluate(pm.logp(Selection.dist(dist, 0.1, 0.5), y))).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda x: (pm.Poisson.dist(x), 0.0, 1.0),
        lambda x: (pm.Poisson.dist(2.0), 0.0, x, "exponential"),
        lambda x: (pm.StudentT.dist(2.5 + x), 0.0, 1.0),
        lambda x: (pm.Weibull.dist(x, 1.0), 0.0, 1.0),
    ],
)
def test_invalid_parameters_behave_as_in_pymc(evaluate, make):
    with pytest.raises(ParameterValueError):
        evaluate(pm.logp(Selection.dist(*make(-1.0)), np.nan))
    with pm.Model() as model:
        Selection("y", *make(pm.Normal("x")), observed=[np.nan, 1.0])
    logp = model.compile_logp()
    assert logp({"x": -1.0}) == -np.inf
    assert np.isfinite(logp({"x": 1.0}))


def test_a_probability_near_one_keeps_its_complement(evaluate):
    dist = Selection.dist(pm.Bernoulli.dist(logit_p=pytensor.shared(60.0)), 0.0, 1.0)
    assert evaluate(pm.logp(dist, 0)) == pytest.approx(-60 + np.log(0.5))


@pytest.mark.parametrize("given", [{}, {"mean": 3.0}])
def test_a_users_own_cdf_and_index_work_on_both_paths(differentiate, given):
    def build(mu):
        dist = Selection.dist(pm.Poisson.dist(mu), 0.2, -0.8, Cauchit(), LogCount(), **given)
        return pm.logp(dist, [4, np.nan])

    k = np.arange(80)
    f, g = stats.poisson.pmf(k, 3), stats.cauchy.cdf(0.2 - 0.8 * np.log1p(k))
    np.testing.assert_allclose(differentiate(build, [3, 3]), np.log([f[4] * g[4], f @ (1 - g)]))


def test_a_subclass_can_replace_the_likelihood_and_carry_its_own_inputs():
    class Scaled(SelectionRV):
        @classmethod
        def log_likelihood(cls, selection, y):
            return selection.context * selection.carried[0] * super().log_likelihood(selection, y)

    with pm.Model() as model:
        weight = pm.Normal("weight")
        node = Selection.dist(pm.Poisson.dist(2.0), 0.3, -0.5).owner
        selection = replace(node.op.unpack(node.inputs), carried=(weight,), context=2.0)
        rv = model.register_rv(Scaled.build(selection, (1,)), "y", observed=pt.constant([np.nan]))
    value = model.compile_logp(vars=[rv])({"weight": 3.0})
    assert value == pytest.approx(6 * np.log(poisson_terms(2.0, 0.3, -0.5)[-1]))


def test_a_pickled_graph_runs_in_a_process_that_never_imports_jax(evaluate):
    graph = pm.logp(Selection.dist(pm.Poisson.dist(2.0), 0.3, -0.5), np.nan)
    evaluate(graph)
    code = (
        "import pickle, sys; graph = pickle.load(sys.stdin.buffer); "
        "print(graph.eval(mode='FAST_COMPILE')); assert 'jax' not in sys.modules"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(graph), capture_output=True, check=True
    )
    assert float(run.stdout) == pytest.approx(np.log(poisson_terms(2.0, 0.3, -0.5)[-1]))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: pm.Poisson("named", 2.0), {}, "model's variable 'named'"),
        (lambda: 3.0, {}, r"made with `.dist\(\)`"),
        (lambda: pm.Dirichlet.dist([1, 1]), {}, "multivariate"),
        (lambda: pm.Cauchy.dist(0, 1), {}, "Pass `mean=`"),
        (lambda: pm.Cauchy.dist(0, 1), {"mean": 0}, "Pass `sd=`"),
        (lambda: pm.Laplace.dist(0, 1), {"dependence": "relative"}, "zero or negative"),
        (lambda: pm.Normal.dist(), {"mechanism": "t_copula"}, "student_t"),
        (lambda: pm.Normal.dist(), {"mechanism": "probitt"}, "Did you mean 'probit'"),
        (lambda: pm.Flat.dist(), {}, "improper"),
    ],
)
def test_a_bad_specification_is_refused_with_its_cure(make, options, message):
    with pm.Model(), pytest.raises(SpecificationError, match=message):
        Selection("y", make(), tau=0.0, alpha=1.0, observed=[1.0], **options)


def test_text_is_refused_as_data():
    with pm.Model(), pytest.raises(DataError, match="'y' must be numbers"):
        Selection("y", pm.Poisson.dist(2.0), tau=0.0, alpha=1.0, observed=["a", None])
