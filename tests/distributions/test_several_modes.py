"""Users' families with spikes, gaps and distant modes, against SciPy's sums and integrals."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayesel
from bayesel import ops
from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.rows import RowLikelihood
from bayesel._results.simulation.sampler import draw_given
from tests.cases import draw, model_of, truth


def poisson(y, mu):
    return y * ops.log(mu) - mu - ops.gammaln(y + 1)


def binomial(y, n, p):
    ways = ops.gammaln(n + 1) - ops.gammaln(y + 1) - ops.gammaln(n - y + 1)
    return ways + y * ops.log(p) + (n - y) * ops.log1p(-p)


def normal(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def gamma(y, mean, shape):
    return shape * ops.log(shape * y / mean) - shape * y / mean - ops.log(y) - ops.gammaln(shape)


def mix(a, b):
    return ops.logaddexp(np.log(0.7) + a, np.log(0.3) + b)


def spike(y, place):
    return ops.where(y == place, 0.0, -np.inf)


def multiples(y, step, mu):
    return ops.where(y % step == 0, poisson(y // step, mu / step), -np.inf)


MU, TRIALS = 40.0, 900.0
# The support, and the log density at the mean parameter mu.
SHAPES = {
    "zero_inflated": ("count", lambda y, mu: mix(poisson(y, mu), spike(y, 0))),
    "zero_inflated_large": ("count", lambda y, mu: mix(poisson(y, 500 * mu), spike(y, 0))),
    "hurdle": ("count", lambda y, mu: ops.where(y == 0, np.log(0.3), np.log(0.7) + poisson(y, mu))),
    "spike": ("count", lambda y, mu: mix(poisson(y, mu), spike(y, 365))),
    "at_trials": (
        "bounded_count",
        lambda y, mu: mix(binomial(y, TRIALS, mu / TRIALS), spike(y, TRIALS)),
    ),
    "far_above": ("count", lambda y, mu: mix(poisson(y, mu), poisson(y, 1000 * mu))),
    "far_below": ("count", lambda y, mu: mix(poisson(y, 20 * mu), poisson(y, mu / 20))),
    "heaped": ("count", lambda y, mu: mix(poisson(y, 10 * mu), multiples(y, 10, 10 * mu))),
    "even": ("count", lambda y, mu: multiples(y, 2, mu)),
    "normals": ("real", lambda y, mu: mix(normal(y, mu, 1.0), normal(y, mu + 2000, 0.5))),
    "gammas": ("positive", lambda y, mu: mix(gamma(y, mu, 30.0), gamma(y, 200 * mu, 400.0))),
    "lognormals": (
        "positive",
        lambda y, mu: (
            mix(normal(ops.log(y / mu), 0, 0.3), normal(ops.log(y / mu), -9, 0.02)) - ops.log(y)
        ),
    ),
}
TAU, ALPHA = np.array([[0.3, -1.0, 2.0, 6.0], [0.5, -2.0, 4.0, -1.0]])


class Shaped(bayesel.Family):
    """Its moments are those of a fine grid, which also gives the expected values."""

    def __init__(self, name, log_factor=0.0):
        self.name, self.log_factor = name, log_factor
        self.support, self.formula = SHAPES[name]
        self.links = ("logit",) if self.support == "bounded_count" else ("log",)
        self.y, self.p = self.grid(MU)
        self.moments = self.p @ self.y, self.p @ (self.y - self.p @ self.y) ** 2

    def grid(self, mu):
        # The trapezoid rule is exact to rounding for these smooth densities.
        y, width = np.arange(TRIALS + 1 if self.support == "bounded_count" else 50_000.0), 1.0
        if self.support == "real":
            y, width = y / 20, 1 / 20
        if self.support == "positive":
            y = np.exp(y / 2000 - 10)
            width = y / 2000
        return y, np.exp(self.formula(y, mu)) * width

    def log_density(self, y, row):
        return self.formula(y, row.mu) + self.log_factor

    def mean(self, row):
        return self.moments[0] + 0 * row.mu

    def variance(self, row):
        return self.moments[1]

    def random(self, rng, row):
        return rng.choice(self.y, row.mu.shape, p=self.p / self.p.sum())

    def index(self):
        z = (self.y[:, None] - self.moments[0]) / np.sqrt(self.moments[1])
        return TAU * np.hypot(1, ALPHA) + ALPHA * z


def rows_of(family, mechanism="probit", tau=TAU, alpha=ALPHA):
    recipe = Recipe.choose(family, None, mechanism, "standardized")
    trials = TRIALS if family.support == "bounded_count" else 1.0
    return RowLikelihood(recipe, recipe.link.forward(np.array(MU / trials)), tau, alpha, (), trials)


def by_numpy(inputs, outputs, *values):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        return pytensor.function(inputs, outputs, mode=pytensor.compile.Mode("py", None))(*values)


def in_graph(rows, build):
    """The value of `build(case)`, and its slope in eta."""
    eta = pt.tensor(shape=rows.shape)
    value = build(
        rows.recipe.joint(eta, pt.constant(rows.tau), pt.constant(rows.alpha), (), rows.trials)
    )
    slope = pytensor.grad(value.sum(), eta)
    return by_numpy([eta], [value, slope], np.full(rows.shape, rows.eta))


@pytest.mark.parametrize("name", SHAPES)
def test_the_kernels_find_every_mode(name):
    family = Shaped(name)
    rows, chance = rows_of(family), special.ndtr(-family.index())
    expected = family.p @ chance
    np.testing.assert_allclose(rows.term("unselected"), np.log(expected), atol=1e-8)
    means = (family.p * family.y) @ chance / expected
    np.testing.assert_allclose(rows.term("mean_unselected"), means, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["heaped", "normals"])
def test_the_graph_finds_every_mode_and_both_have_the_right_slope(name):
    family = Shaped(name)
    rows, chance = rows_of(family), special.ndtr(-family.index())
    low, middle, high = (np.log(family.grid(MU * np.exp(h))[1] @ chance) for h in (-1e-5, 0, 1e-5))
    graph = in_graph(rows, lambda case: rows.recipe.mechanism._log_probability(case, False))
    for value, slope in (graph, rows.log_likelihood(np.nan, order=1)[:2]):
        np.testing.assert_allclose(value, middle, atol=1e-8)
        np.testing.assert_allclose(slope, (high - low) / 2e-5, rtol=1e-5, atol=1e-5)


def test_a_copula_has_the_tails_of_a_count_with_gaps():
    family, y = Shaped("even"), np.array([0, 20, 40, 90])
    rows = rows_of(family, "gaussian_copula", 0.3, 0.8)
    law, expected = stats.poisson(MU / 2), []
    for k in y / 2:
        ends = stats.norm.isf(law.sf([k - 1, k])) if k > 20 else stats.norm.ppf(law.cdf([k - 1, k]))
        z = stats.truncnorm(*ends)
        expected.append(z.expect(lambda z: special.ndtr(0.3 * np.hypot(1, 0.8) + 0.8 * z)))
    np.testing.assert_allclose(rows.term("log_G", y), np.log(expected), atol=1e-7)


def test_a_copula_has_the_tails_of_a_continuous_mixture():
    rows, y = rows_of(Shaped("normals"), "gaussian_copula"), MU + np.array([-7, 1, 1999, 2004])
    parts = (0.7, stats.norm(MU, 1)), (0.3, stats.norm(MU + 2000, 0.5))
    below = y < 1000
    tail = sum(share * np.where(below, law.cdf(y), law.sf(y)) for share, law in parts)
    z = np.where(below, 1, -1) * stats.norm.ppf(tail)
    expected = special.log_ndtr(TAU * np.hypot(1, ALPHA) + ALPHA * z)
    np.testing.assert_allclose(rows.term("log_G", y), expected, atol=1e-7)
    graph = in_graph(rows, lambda case: case.law.log_tail(pt.constant(y), pt.constant(below)))
    np.testing.assert_allclose(graph[0], np.log(tail), atol=1e-7)


def test_mass_that_is_not_found_gives_nan():
    assert np.isnan(rows_of(Shaped("gammas", log_factor=-1e-4)).term("unselected")).all()
    family = Shaped("zero_inflated", log_factor=-1e-4)
    rows = rows_of(family)
    assert np.isnan(rows.term("unselected")).all()
    assert np.isnan(rows_of(family, "gaussian_copula").term("log_G", 35.0)).all()
    graph = in_graph(rows, lambda case: rows.recipe.mechanism._log_probability(case, False))
    assert np.isnan(graph[0]).all()


@pytest.mark.parametrize("name", ["spike", "heaped", "even", "normals", "lognormals"])
def test_draws_for_a_rare_side_come_from_every_mode(name):
    family, size = Shaped(name), 1000
    rows = rows_of(family, tau=np.full(size, -3.5), alpha=0.1)
    y = draw_given(rows, True, np.random.default_rng(1))
    z = (family.y - family.moments[0]) / np.sqrt(family.moments[1])
    p = family.p * special.ndtr(-3.5 * np.hypot(1, 0.1) + 0.1 * z)
    found = np.searchsorted(np.sort(y), family.y, side="right") / size
    # The Kolmogorov distance that is passed once in a thousand times.
    assert np.abs(found - np.cumsum(p) / p.sum()).max() < 1.95 / np.sqrt(size)


class Skewed(bayesel.Family):
    """Far out in these tails the derivatives overflow, long after the mass has ended."""

    support, parameters = "positive", ("k",)

    def __init__(self, name):
        self.name = name

    def log_density(self, y, row):
        k, ratio = row.k, y / row.mu
        if self.name == "weibull_min":
            return ops.log(k / row.mu) + (k - 1) * ops.log(ratio) - ratio**k
        if self.name == "lomax":
            return ops.log(k / row.mu) - (k + 1) * ops.log1p(ratio)
        return -ops.gammaln(k) - k * ops.log(ratio) - ops.log(y) - 1 / ratio

    def variance(self, row):
        return row.mu**2


@pytest.mark.parametrize("name", ["weibull_min", "lomax", "invgamma"])
def test_a_family_with_long_tails_has_finite_derivatives(name):
    rows = RowLikelihood(Recipe.choose(Skewed(name)), 0.2, 0.3, np.array([0.0, -0.4]), [1.0])
    found = rows.log_likelihood(np.nan, order=2)
    law = getattr(stats, name)(1.0, scale=np.exp(0.2))
    expected = [
        law.expect(lambda y, a=a: special.ndtr(-0.3 - a * y / np.exp(0.2))) for a in (0, -0.4)
    ]
    np.testing.assert_allclose(np.exp(found[0]), expected, rtol=1e-7)
    assert np.isfinite(found).all()


def test_an_approximate_constant_is_warned_of_and_used_as_it_is():
    class Nearly(bayesel.Family):
        name, support = "nearly", "count"

        def log_density(self, y, row):
            return y * row.log_mu - row.mu - ops.gammaln(y + 1) + np.log(0.97)

        def variance(self, row):
            return row.mu

    data = draw(n=200)
    with pytest.warns(bayesel.SelectionWarning, match="totals 0.97"):
        model = model_of(data, Nearly())
    expected = model_of(data).log_likelihood(truth()) + 200 * np.log(0.97)
    assert model.log_likelihood(truth()) == pytest.approx(expected)
