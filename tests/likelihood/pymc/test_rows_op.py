import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile import Mode
from scipy import stats

from bayesel._distributions.dependence import Dependence
from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.pymc.graph import plain_log_likelihood
from bayesel._likelihood.pymc.rows_op import compiled_log_likelihood

pytestmark = pytest.mark.usefixtures("no_compiler")

CHOICES = [
    ("bernoulli", "cloglog", "gaussian_copula", None),
    ("binomial", "probit", "logit", "standardized"),
    ("negative_binomial", None, "cloglog", "relative"),
    ("poisson", None, "gaussian_copula", None),
    ("gamma", None, "probit", "relative"),
    ("inverse_gaussian", None, "gaussian_copula", None),
    ("student_t", None, "t_copula", None),
    ("poisson_lognormal", None, "latent_normal", None),
]


def rows(path, recipe, theta, y):
    extras = [pt.exp(theta[3 + i]) for i in range(len(recipe.family.parameters))]
    return path(recipe, theta[0], theta[1], theta[2], extras, 90.0, y)


@functools.cache
def both_paths(choice):
    recipe, theta, y = Recipe.choose(*choice), pt.tensor(shape=(5, 2)), pt.tensor(shape=(2,))
    terms = [rows(p, recipe, theta, y) for p in (compiled_log_likelihood, plain_log_likelihood)]
    outputs = [pt.concatenate([t[None], pytensor.grad(t.sum(), theta)]) for t in terms]
    return recipe, pytensor.function([theta, y], outputs, mode=Mode("py", None))


@pytest.mark.parametrize("choice", CHOICES, ids=lambda c: f"{c[0]}-{c[2]}")
@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(
    index=st.tuples(st.floats(-2, 2), st.floats(-4, 4), st.floats(-4, 4)),
    logs=st.tuples(st.floats(-1, 0), st.floats(0, 3)),
    count=st.integers(0, 12),
)
def test_kernels_agree_with_the_plain_graph(choice, index, logs, count):
    recipe, function = both_paths(choice)
    y = count % 2 if choice[0] == "bernoulli" else count + 0.3 * (not recipe.discrete)
    compiled, plain = function(np.tile(np.r_[index, logs][:, None], 2), np.array([y, np.nan]))
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(compiled[0], plain[0], rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(compiled[1:], plain[1:], rtol=1e-6, atol=1e-6)


def test_an_integral_nests_inside_a_sum(evaluate):
    recipe = Recipe.choose("poisson_lognormal", None, "probit")
    value = evaluate(plain_log_likelihood(recipe, 0.5, 0.3, -0.6, [0.4], 1.0, np.nan))
    k, z = np.arange(120)[:, None], np.linspace(-10, 10, 801)
    terms = stats.poisson.pmf(k, np.exp(0.5 + 0.4 * z)) * stats.norm.sf(
        0.3 - 0.6 * k / np.exp(0.58)
    )
    expected = np.trapezoid(terms.sum(axis=0) * stats.norm.pdf(z), z)
    assert value == pytest.approx(np.log(expected), abs=1e-8)


def test_second_derivatives_agree_with_differences_of_the_gradient():
    theta, direction = pt.tensor(shape=(4,)), np.array([0.5, -1.0, 0.7, 0.3])
    terms = rows(compiled_log_likelihood, Recipe.choose("gamma"), theta, [0.7, np.nan, np.nan])
    slope = pytensor.grad(terms.sum(), theta)
    outputs = [slope, pytensor.grad(slope @ direction, theta)]
    function = pytensor.function([theta], outputs, mode=Mode("py", None))
    at = np.array([0.2, 0.4, -0.6, 0.8])
    difference = (function(at + 1e-4 * direction)[0] - function(at - 1e-4 * direction)[0]) / 2e-4
    np.testing.assert_allclose(function(at)[1], difference, rtol=1e-5)


def test_a_graph_keeps_its_meaning_when_a_users_object_changes(evaluate):
    class Shifted(Dependence):
        shift = 0.0

        def t(self, y, row):
            return y + self.shift

    form, graphs = Shifted(), []
    for form.shift in (0.0, 1.0):  # noqa: B020
        recipe = Recipe.choose("bernoulli", dependence=form)
        graphs.append(compiled_log_likelihood(recipe, 0.0, 0.0, 1.0, [], 1.0, 1.0))
    np.testing.assert_allclose(evaluate(graphs), np.log(0.5) + stats.norm.logcdf([1, 2]))
