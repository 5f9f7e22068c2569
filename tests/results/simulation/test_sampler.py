"""Draws given a side, against distributions tabulated with SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.rows import RowLikelihood
from bayesel._results.simulation.sampler import draw_given

LAWS = {
    "poisson": (stats.poisson(3), [], np.arange(400.0)),
    "gamma": (stats.gamma(0.7, scale=3 / 0.7), [0.7], np.geomspace(1e-14, 2000, 400_000)),
}


def distance(draws, y, log_mass):
    """Kolmogorov's statistic times root n; 1.95 is its 0.999 quantile."""
    cdf = np.cumsum(special.softmax(log_mass))
    return np.abs(np.searchsorted(np.sort(draws), y, "right") / len(draws) - cdf).max() * np.sqrt(
        len(draws)
    )


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize(
    ("tau", "alpha", "selected"),
    [
        (0.5, -1.0, True),
        (-4.0, 0.7, True),
        (-30.0, 1.0, True),
        (-12.0, -2.0, True),
        (25.0, -1.5, False),
        (11.5, 0.0, False),
        (-9000.0, 1000.0, True),
    ],
)
def test_draws_are_exact_however_rare_the_side(family, tau, alpha, selected):
    law, extras, y = LAWS[family]
    log_mass = law.logpmf(y) if family == "poisson" else law.logpdf(y) + np.log(y)
    log_mass += special.log_ndtr((tau + alpha * y / 3) * (1 if selected else -1))
    rows = RowLikelihood(Recipe.choose(family), np.full(3000, np.log(3)), tau, alpha, extras)
    assert distance(draw_given(rows, selected, np.random.default_rng(0)), y, log_mass) < 1.95


@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_a_real_response_follows_its_mass_far_into_the_tail(family):
    tau, alpha = (-11.5, 2.0) if family == "normal" else (-1e5, 0.5)
    v = np.linspace(-22, 22, 400_001)
    z = np.sinh(v)
    index = tau * np.hypot(1, alpha) + alpha * z
    if family == "normal":
        extras, log_mass = [2.0], stats.norm.logpdf(z) + special.log_ndtr(index)
    else:
        # Both tails hold mass, with next to none between them.
        extras = [2.0, 6.0]
        log_mass = stats.t.logpdf(z, 6) + stats.t.logcdf(index * np.sqrt(7 / (6 + z * z)), 7)
    rows = RowLikelihood(Recipe.choose(family), np.ones(3000), tau, alpha, extras)
    draws = draw_given(rows, True, np.random.default_rng(0))
    assert distance(draws, 1 + 2 * z, log_mass + np.log(np.cosh(v))) < 1.95


def test_a_rare_binomial_stays_within_its_trials():
    y = np.arange(9.0)
    log_mass = stats.binom.logpmf(y, 8, 0.5) + special.log_expit(-80 + 6 * y / 4)
    rows = RowLikelihood(
        Recipe.choose("binomial", None, "logit"), np.zeros(3000), -80.0, 6.0, [], 8.0
    )
    draws = draw_given(rows, True, np.random.default_rng(0))
    assert draws.max() == 8
    assert distance(draws, y, log_mass) < 1.95


@pytest.mark.parametrize("side", [1, -1])
def test_a_rare_side_of_terzas_model_is_exact(side):
    y, z = np.arange(600.0), np.linspace(-15, 15, 601)
    weight = stats.norm.logpdf(z) + special.log_ndtr(-11.5 * np.hypot(1, 0.5) + side * 0.5 * z)
    log_mass = special.logsumexp(stats.poisson.logpmf(y[:, None], np.exp(2 + z / 3)) + weight, 1)
    rows = RowLikelihood(
        Recipe.choose("poisson_lognormal"), np.full(3000, 2.0), -11.5 * side, 0.5, [1 / 3]
    )
    assert distance(draw_given(rows, side == 1, np.random.default_rng(0)), y, log_mass) < 1.95
