"""`Selection` under PyTensor's floatX="float32"."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import special, stats

from bayesel import Selection, SelectionModel
from bayesel._likelihood.pymc.fused import Pointwise


@pytest.fixture(autouse=True)
def single_precision(no_compiler):
    with pytensor.config.change_flags(floatX="float32"):
        yield


def logistic_logp(y, m):
    return -(y - m) - 2 * pt.softplus(m - y) + pt.log(m) - pt.log(3 * m) + np.log(3)


RESPONSES = {
    "poisson": (lambda m: pm.Poisson.dist(m), stats.poisson),
    "gamma": (lambda m: pm.Gamma.dist(m, 1), stats.gamma),
    "weibull": (lambda m: pm.Weibull.dist(0.7, m), lambda m: stats.weibull_min(0.7, 0, m)),
    "geometric": (lambda m: pm.Geometric.dist(1 / m), lambda m: stats.geom(1 / m)),
    "truncated": (
        lambda m: pm.Truncated.dist(pm.Exponential.dist(scale=m), upper=4),
        lambda m: stats.truncexpon(4 / m, 0, m),
    ),
    "own": (lambda m: pm.CustomDist.dist(m, logp=logistic_logp), stats.logistic),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_the_log_probability_and_its_gradient_keep_their_digits(evaluate, name):
    in_pymc, in_scipy = RESPONSES[name]

    def expected(m):
        law = in_scipy(m)
        log_f = law.logpmf(2) if hasattr(law, "pmf") else law.logpdf(2)
        unseen = law.expect(lambda y: special.ndtr(0.5 * y - 0.25))
        return log_f + special.log_ndtr(0.25 - 0.5 * 2) + np.log(unseen)

    m = pytensor.shared(np.float32(2.5))
    y = Selection.dist(in_pymc(m), 0.25, -0.5, dependence="linear")
    total = pm.logp(y, [2, np.nan]).sum()
    value, slope = evaluate([total, pytensor.grad(total, m)])
    assert value == pytest.approx(expected(2.5), abs=1e-6)
    assert slope == pytest.approx((expected(2.501) - expected(2.499)) / 0.002, abs=1e-5)


@pytest.mark.parametrize("dist", [lambda: pm.Normal.dist(1, 2), lambda: pm.Laplace.dist(1, 2)])
def test_draws_are_single_and_are_selected_at_the_right_rate(dist):
    y = Selection.dist(dist(), 0.5, 1.0, "gaussian_copula", shape=400)
    draws = pm.draw(y, random_seed=1)
    assert draws.dtype == "float32"
    assert stats.binomtest(int(np.isnan(draws).sum()), 400, special.ndtr(-0.5)).pvalue > 1e-3


def test_a_regression_has_heckmans_likelihood_and_can_be_sampled():
    rng = np.random.default_rng(3)
    w, y = rng.normal(size=(2, 60))
    seen = w + rng.normal(size=60) > 0
    data = pd.DataFrame({"w": w, "y": np.where(seen, y, np.nan), "seen": seen})
    model = SelectionModel("y ~ 1", "seen ~ w", data, family="normal").pymc_model

    def expected(beta):
        index = w * np.sqrt(1.25) + 0.5 * (y - beta)
        selected = stats.norm.logpdf(y - beta) + special.log_ndtr(index)
        return np.where(seen, selected, special.log_ndtr(-w)).sum()

    point = {"beta": [0.25], "gamma": [0, 1], "alpha": 0.5, "sigma_log__": 0}
    total = model.logp(model["y"])
    outputs = [total, pytensor.grad(total, model.rvs_to_values[model["beta"]])]
    value, slope = model.compile_fn(outputs, inputs=model.value_vars)(point)
    assert value == pytest.approx(expected(0.25), abs=1e-5)
    assert slope[0] == pytest.approx((expected(0.251) - expected(0.249)) / 0.002, abs=1e-4)
    # The model's own outcomes, though rounded, still take the single compiled pass.
    assert any(isinstance(node.op, Pointwise) for node in toposort([total]))
    quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    draws = pm.sample(20, tune=30, chains=1, model=model, nuts_sampler="pymc", **quiet)
    assert 0 < draws.posterior["beta"].std() < 1
