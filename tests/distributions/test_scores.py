"""The "score" and "flexible" forms for families with no levels, against NumPy and SciPy."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile import Mode
from scipy import integrate, special, stats

import bayesel
from bayesel import SelectionModel, SpecificationError, ops
from bayesel._distributions.polyline import Polyline
from bayesel._distributions.recipe import Recipe
from bayesel._distributions.special import log_integral, log_normal_density
from bayesel._likelihood.rows import RowLikelihood
from bayesel._results.simulation.sampler import draw_given

FORMULAS = "y ~ x", "seen ~ x + w"
LOG_SF = {
    "probit": stats.norm.logsf,
    "logit": stats.logistic.logsf,
    "cloglog": stats.gumbel_l.logsf,
}


class OwnExponential(bayesel.Family):
    name, support = "own_exponential", "positive"

    def log_density(self, y, row):
        return -row.log_mu - y / row.mu

    def variance(self, row):
        return row.mu**2


class OwnPoisson(bayesel.Family):
    name, support = "own_poisson", "count"

    def log_density(self, y, row):
        return y * row.log_mu - row.mu - ops.gammaln(y + 1)

    def variance(self, row):
        return row.mu


class PoissonLognormal:
    """With sigma = 0.5, by Gauss-Hermite."""

    def __init__(self, eta):
        z, weights = special.roots_hermitenorm(300)
        self.rates, self.weights = np.exp(np.add.outer(eta, 0.5 * z)), weights / weights.sum()

    def logpmf(self, y):
        return special.logsumexp(stats.poisson.logpmf(y[:, None], self.rates), -1, self.weights)

    def rvs(self, random_state):
        return random_state.poisson(self.rates[:, 150] * random_state.lognormal(0, 0.5, 1000))

    def isf(self, q):
        return 400


def poisson(eta):
    return stats.poisson(np.exp(eta))


def exponential(eta):
    return stats.expon(scale=np.exp(eta))


def negative_binomial(eta):
    return stats.nbinom(2, 2 / (2 + np.exp(eta)))


# The family, its mechanism, a usual eta, its own parameters, and SciPy's distribution at eta.
CASES = {
    "bernoulli": ("bernoulli", "logit", 0, [], lambda e: stats.bernoulli(special.expit(e))),
    "binomial": ("binomial", "cloglog", 0, [], lambda e: stats.binom(12, special.expit(e))),
    "poisson": ("poisson", "probit", 1, [], poisson),
    "thousands of counts": ("poisson", "probit", 8, [], poisson),
    "long tail": ("negative_binomial", "logit", 5, [2], negative_binomial),
    "huge counts": ("negative_binomial", "logit", 9.5, [2], negative_binomial),
    "poisson_lognormal": ("poisson_lognormal", "probit", 0, [0.5], PoissonLognormal),
    "own counts": (OwnPoisson(), "probit", 6, [], poisson),
    "exponential": ("exponential", "cloglog", 0, [], exponential),
    "gamma": ("gamma", "probit", 0, [0.7], lambda e: stats.gamma(0.7, scale=np.exp(e) / 0.7)),
    "inverse_gaussian": (
        *("inverse_gaussian", "logit", 0, [2]),
        lambda e: stats.invgauss(np.exp(e) / 2, scale=2),
    ),
    "normal": ("normal", "probit", 0, [1], stats.norm),
    "student_t": ("student_t", "logit", 0, [1, 3], lambda e: stats.t(3, e)),
    "own amounts": (OwnExponential(), "probit", 0, [], exponential),
}


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        yield


def rank_scores(y, weights=None):
    """Each distinct outcome, its normal score and its share."""
    shares = pd.Series(1.0 if weights is None else weights, index=y).groupby(level=0).sum()
    p = shares.to_numpy() / shares.sum()
    t = stats.norm.ppf(p.cumsum() - p / 2)
    t -= p @ t
    return shares.index.to_numpy(), t / np.sqrt(p @ t**2), p


def shapes(t, p):
    """t and as many bends as there is room for, as polynomials, by Gram-Schmidt."""
    basis = []
    for power in range(min(4, len(t))):
        q = np.polynomial.Polynomial.basis(power)
        q = q - sum(b * (p @ (q(t) * b(t))) for b in basis)
        basis.append(q / np.sqrt(p @ q(t) ** 2))
    return [np.polynomial.Polynomial.basis(1), *basis[2:]]


def log_expectation(law, log_weight, knots):
    if hasattr(law, "rates") or hasattr(law.dist, "pmf"):
        k = np.arange(max(2 * law.isf(1e-15), knots[-1]) + 50)
        return special.logsumexp(law.logpmf(k) + log_weight(k))
    edges = np.r_[law.support()[0], knots, np.inf]
    low, high = np.array(list(pairwise(edges))).T
    found = integrate.tanhsinh(lambda y: law.logpdf(y) + log_weight(y), low, high, log=True)
    return special.logsumexp(found.integral.real)


def rows_and_expected(name):
    """Rows with a weak and a strong dependence of either sign, and their log(1 - pi)."""
    family, mechanism, usual, own, law = CASES[name]
    rng = np.random.default_rng(0)
    y = law(usual + 0.3 * rng.normal(size=1000)).rvs(random_state=rng).astype(float)
    if name == "normal":
        y[:300] = 0.5
    if name == "long tail":
        y[0] = 1e5
    recipe = Recipe.choose(family, None, mechanism, "flexible").fitted(y, np.ones(len(y)))
    knots, t, p = rank_scores(y)
    polynomials = shapes(t, p)
    if name == "huge counts" or not recipe.discrete:
        kept = np.isin(knots, recipe.dependence._continuous.tables[0])
        assert np.abs(np.interp(knots, knots[kept], t[kept]) - t).max() <= 0.02
        assert kept.sum() < 128
        assert kept[[0, -1]].all()
        knots, t = knots[kept], t[kept]
    eta, tau = usual + np.array([0, -0.4, 0.5, 0.1]), np.array([0.3, -1, 2, 5])
    # The last row is missed in its two tails alone.
    slopes = np.array([[0.5, -2, 3, 0], [0.2, 0.3, 0, -1], [-0.1, 0.2, 0, 0]])[: len(polynomials)]

    def unselected(i):
        h = tau[i] + sum(a * q for a, q in zip(slopes[:, i], polynomials, strict=True))
        return log_expectation(
            law(eta[i]), lambda y: LOG_SF[mechanism](h(np.interp(y, knots, t))), knots
        )

    rows = RowLikelihood(recipe, eta, tau, slopes[0], [*slopes[1:], *own], 12.0)
    return rows, [unselected(i) for i in range(len(eta))]


@pytest.mark.parametrize("name", CASES)
def test_the_chance_of_being_missed_is_that_of_scipy(name):
    rows, expected = rows_and_expected(name)
    np.testing.assert_allclose(rows.term("unselected"), expected, rtol=0, atol=5e-8)


@pytest.mark.parametrize("name", ["long tail", "normal", "own counts", "own amounts"])
def test_the_plain_graph_gives_the_same(name, no_compiler):
    (rows, expected), eta = rows_and_expected(name), pt.dvector()
    tau, alpha, *extras = (
        pt.constant(np.asarray(x, dtype=float)) for x in (rows.tau, rows.alpha, *rows.extras)
    )
    case = rows.recipe.joint(eta, tau, alpha, extras, 1.0)
    graph = rows.recipe.mechanism._log_probability(case, False)
    found = pytensor.function([eta], graph, mode=Mode("py", None))(rows.eta)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_mass_far_above_a_low_peak_is_found():
    """1 - G is exp(-1800) around the mean, and one beyond 9 standard deviations."""
    knots, t = np.array([8.0, 9.0]), np.array([1.0, -1.0])
    recipe = Recipe.choose("normal", None, "probit", "score")
    recipe = recipe.fitted(np.zeros(0), np.zeros(0), (), dict(zip(knots, t, strict=True)))
    expected = log_expectation(
        stats.norm(), lambda y: stats.norm.logsf(60 * np.interp(y, knots, t)), [8, 8.4, 8.6, 9]
    )
    found = RowLikelihood(recipe, 0.0, 0.0, 60.0, [1.0]).term("unselected")
    assert found == pytest.approx(expected, abs=1e-7)


def test_scores_that_turn_back_do_not_share_the_sum_of_those_that_rise():
    k = np.arange(100)
    for scores in ({0: 0, 3: 1, 14: 2, 15: 3}, {0: 0, 3: 1, 14: 1, 15: 0}):
        recipe = Recipe.choose("poisson", None, "probit", "score")
        recipe = recipe.fitted(np.zeros(0), np.zeros(0), (), scores)
        t = np.interp(k, list(scores), list(scores.values()))
        found = RowLikelihood(recipe, np.log(6), 0.0, 9.0).term("unselected")
        assert found == pytest.approx(np.log(stats.poisson(6).pmf(k) @ stats.norm.sf(9 * t)))


def test_a_rare_side_is_drawn_from_both_tails_and_from_beside_a_heap():
    rng, grid = np.random.default_rng(0), np.linspace(-8, 8, 160_001)
    y = np.r_[np.full(600, 0.5), rng.normal(size=1400)]
    recipe = Recipe.choose("normal", None, "probit", "flexible").fitted(y, np.ones(len(y)))
    for selected, tau, bend in ((False, 7.0, -1.2), (True, -5.0, -3.0)):
        rows = RowLikelihood(recipe, np.zeros(8000), tau, 0.3, [bend, 0.0, 1.0])
        weight = rows.take([0]).term("log_G" if selected else "log_1mG", grid)
        mass = np.cumsum(stats.norm.pdf(grid) * np.exp(weight))
        ranks = np.interp(draw_given(rows, selected, rng), grid, mass / mass[-1])
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_a_rare_side_is_drawn_from_a_narrow_peak_at_a_knot():
    scores = {-2.0: 0.0, 0.4: 0.0, 0.45: -2.0, 0.5: 0.0, 2.0: 0.1}
    recipe = Recipe.choose("normal", None, "probit", "score")
    recipe = recipe.fitted(np.zeros(0), np.zeros(0), (), scores)
    grid, rows = np.linspace(-8, 8, 160_001), RowLikelihood(recipe, np.zeros(2000), 4.0, 1.0, [1.0])
    t = np.interp(grid, list(scores), list(scores.values()))
    mass = np.cumsum(stats.norm.pdf(grid) * stats.norm.sf(4 + t))
    ranks = np.interp(draw_given(rows, False, np.random.default_rng(0)), grid, mass / mass[-1])
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


TRUTH = {
    **{"beta[Intercept]": 1.0, "beta[x]": 0.4},
    **{"gamma[Intercept]": 0.4, "gamma[x]": 0.2, "gamma[w]": 1.0},
    **{"alpha": 0.5, "bend[1]": -0.25, "bend[2]": 0.1},
}
COUNT_SCORES = [-1.8, -1.0, -0.4, 0.1, 0.6, 1.0, 1.4, 1.8, 2.2]
AMOUNT_SCORES = {-2.0: -2.5, -0.5: -1.3, 0.5: -0.6, 1.0: 0.0, 2.0: 0.8, 3.0: 1.9, 4.0: 2.4}


def simulated(family, n):
    rng, normal = np.random.default_rng(1), family == "normal"
    table = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n)})
    truth = TRUTH | ({"sigma": 1.0} if normal else {})
    options = {"dependence": "flexible", "scores": AMOUNT_SCORES if normal else COUNT_SCORES}
    data = bayesel.simulate(*FORMULAS, table, truth, family, **options, random_seed=2)
    return data, truth, options


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_a_fit_with_the_same_scores_recovers_a_simulation(family):
    data, truth, options = simulated(family, 6000)
    fit = SelectionModel(*FORMULAS, data, family, **options).fit_mle()
    errors = fit.standard_errors()
    assert (abs(fit.params - pd.Series(truth)) < 3.5 * errors).all()
    assert errors[["alpha", "bend[1]", "bend[2]"]].max() < 0.12


@pytest.fixture(scope="module")
def counts():
    """A weighted model in which alpha has a formula, and its fit."""
    data = simulated("poisson", 400)[0].assign(n=np.arange(400) % 3)
    model = SelectionModel(
        *FORMULAS, data, "poisson", dependence="flexible", freq_weights="n", auxiliary="alpha ~ x"
    )
    return data, model, model.fit_map()


def by_hand(data, p):
    """f(k) and G(k), with a row for each count."""
    seen = data[(data.seen == 1) & (data.n > 0)]
    knots, scores, shares = rank_scores(seen.y.to_numpy(), seen.n.to_numpy())
    k, x, w = np.arange(80)[:, None], data.x.to_numpy(), data.w.to_numpy()
    t, quadratic, cubic = (q(np.interp(k, knots, scores)) for q in shapes(scores, shares))
    h = p["gamma[Intercept]"] + p["gamma[x]"] * x + p["gamma[w]"] * w
    h = h + (p["alpha[Intercept]"] + p["alpha[x]"] * x) * t
    h = h + p["bend[1]"] * quadratic + p["bend[2]"] * cubic
    return poisson(p["beta[Intercept]"] + p["beta[x]"] * x).pmf(k), stats.norm.cdf(h)


def log_likelihood_by_hand(data, p):
    f, G = by_hand(data, p)
    at_y = (f * G)[data.y.fillna(0).astype(int), np.arange(len(data))]
    return data.n @ np.log(np.where(data.seen, at_y, (f * (1 - G)).sum(axis=0)))


def test_the_likelihood_and_its_gradient_can_be_written_with_interp(counts):
    data, model, fit = counts
    p = fit.params + 0.05
    assert model.log_likelihood(p) == pytest.approx(log_likelihood_by_hand(data, p), abs=1e-7)
    for label, slope in model.score(p).items():
        step = 1e-5 * (p.index == label)
        up, down = (log_likelihood_by_hand(data, p + side * step) for side in (1, -1))
        assert slope == pytest.approx((up - down) / 2e-5, abs=1e-4)


def test_predictions_are_those_of_the_sums_by_hand(counts):
    data, model, fit = counts
    f, G = by_hand(data, fit.params)
    k = np.arange(len(f))
    expected = {
        "selection_probability": (f * G).sum(axis=0),
        "mean_selected": k @ (f * G) / (f * G).sum(axis=0),
        "mean_unselected": k @ (f * (1 - G)) / (f * (1 - G)).sum(axis=0),
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(model.predict(fit, data, kind)["estimate"], values, rtol=1e-7)


def test_a_saved_model_holds_few_scores_and_loads_the_same(tmp_path):
    data, truth, options = simulated("normal", 1500)
    for scores in (None, options["scores"]):
        model = SelectionModel(*FORMULAS, data, dependence="flexible", scores=scores)
        model.save(tmp_path / "model.nc")
        with xr.open_dataset(tmp_path / "model.nc", group="bayesel") as saved:
            assert len(json.loads(saved.attrs["model"])["scores"]["values"]) <= 32
        loaded, _ = bayesel.load(tmp_path / "model.nc")
        assert loaded.log_likelihood(truth) == model.log_likelihood(truth)


def test_the_pymc_model_has_the_same_likelihood(counts, no_compiler):
    data, model, fit = counts
    p, pymc_model = fit.params, model.pymc_model
    point = {
        name: p.filter(like=f"{name}[").to_numpy() for name in ("beta", "gamma", "alpha", "bend")
    }
    found = pymc_model.compile_fn(pymc_model.datalogp, mode=Mode("py", None))(point)
    assert found == pytest.approx(log_likelihood_by_hand(data, p), abs=1e-7)


def test_a_graph_finds_the_kinks_where_the_outcome_falls_with_the_coordinate(no_compiler):
    knots = np.linspace(-3, 3, 60)
    values = -np.random.default_rng(0).random(60)
    line, start = Polyline(knots, values), pt.dscalar()
    graph = log_integral(
        start, 1.0, -np.inf, np.inf, log_normal_density, lambda v: line(1 - v, v), False
    )
    expected = log_expectation(stats.norm(1), lambda y: np.interp(y, knots, values), knots)
    assert graph.eval({start: 0.0}, mode=Mode("py", None)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mechanism": "exponential"}, "only dependence="),
        ({"mechanism": "gaussian_copula"}, "has no meaning"),
        ({"scores": {100: 0, 200: 1}}, "take only 1 of the values"),
        ({"scores": {0: 0, 100: 1, "100": 2}}, "names an outcome twice"),
        ({"scores": {"low": 0, "high": 1}}, "finite numbers"),
        ({"scores": {-2: -2, -1: -1, 0: 0, 1: 1}, "dependence": "flexible"}, "needs 4"),
    ],
)
def test_what_has_no_meaning_is_refused(counts, options, message):
    with pytest.raises(SpecificationError, match=message):
        SelectionModel(*FORMULAS, counts[0], "poisson", **{"dependence": "score"} | options)


def test_draws_have_the_likelihood_and_the_mean_of_the_sums_by_hand(counts):
    data, model, fit = counts
    options = {"progressbar": False, "compute_convergence_checks": False, "target_accept": 0.9}
    idata = model.sample(5, tune=30, chains=1, random_seed=1, log_likelihood=True, **options)
    first = [idata["posterior"][name][0, 0] for name in ("beta", "gamma", "alpha", "bend")]
    p = pd.Series(np.concatenate(first), fit.params.index)
    assert idata["log_likelihood"]["y"][0, 0].sum() == pytest.approx(
        log_likelihood_by_hand(data, p)
    )
    f, G = by_hand(data, p)
    expected = np.arange(80) @ (f * G) / (f * G).sum(axis=0)
    drawn = model.posterior_predictive(idata.isel(draw=[0] * 200), 1)["posterior_predictive"]
    mean = np.average(expected, weights=data.n * data.seen)
    assert float(drawn["y_selected"].mean()) == pytest.approx(mean, rel=0.02)


@pytest.mark.parametrize("family", ["student_t", "poisson_lognormal"])
def test_a_family_with_a_copula_of_its_own_takes_probit_for_a_score(family):
    assert Recipe.choose(family, dependence="score").mechanism.name == "probit"
