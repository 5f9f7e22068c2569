"""`Selection` with PyMC's ordered distributions, and with scores, against NumPy and SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import toposort
from scipy import integrate, special, stats

from bayesel import DataError, Selection, SpecificationError
from bayesel._likelihood.pymc.rows_op import RowsOp

pytestmark = pytest.mark.usefixtures("no_compiler")

CUTS, TAU, ALPHA, BENDS = np.array([-0.7, 0.1, 1.2]), 0.4, -0.6, np.array([-0.3, 0.2])
Y = np.array([0, 1, np.nan, 1, 2, 3, np.nan, 1, 3])
ETA = np.linspace(-1, 1.5, len(Y))
SHARES = np.array([1, 3, 1, 2]) / 7
LATENT = {"probit": stats.norm, "logit": stats.logistic}
CDFS = {"probit": special.ndtr, "logit": special.expit, "cloglog": stats.gumbel_l.cdf}
ORDERED = {"probit": pm.OrderedProbit.dist, "logit": pm.OrderedLogistic.dist}


def shapes(shares):
    """The normal scores and the two bends, by Gram and Schmidt's method."""
    z, basis = stats.norm.ppf(np.cumsum(shares) - shares / 2), []
    for power in range(4):
        rest = z**power - sum((shares @ (z**power * b)) * b for b in basis)
        basis.append(rest / np.sqrt(shares @ rest**2))
    return np.array(basis[1:])


def table(link, mechanism, eta, cuts=CUTS, tau=TAU, alpha=ALPHA, t=None, bends=(0, 0)):
    """One row's probabilities of each level being seen, and then of none."""
    below = LATENT[link].cdf(np.r_[-np.inf, cuts, np.inf] - eta)
    if mechanism == "gaussian_copula":
        z, index = stats.norm.ppf(below), tau * np.hypot(1, alpha)
        seen = [
            integrate.quad(
                lambda u: np.exp(-u * u / 2) * special.ndtr(index + alpha * u), a, b, epsabs=1e-13
            )[0]
            for a, b in zip(z[:-1], z[1:], strict=True)
        ] / np.sqrt(2 * np.pi)
    else:
        h = tau + (np.r_[alpha, bends] @ shapes(SHARES) if t is None else alpha * t)
        seen = np.diff(below) * CDFS[mechanism](h)
    return np.r_[seen, 1 - seen.sum()]


def expected_rows(link, mechanism, eta=ETA, **parameters):
    places = np.nan_to_num(Y, nan=-1).astype(int)
    rows = zip(eta, places, strict=True)
    return np.log([table(link, mechanism, e, **parameters)[k] for e, k in rows])


def categorical(link, eta, cuts):
    """The same distribution, written so that it is not recognised."""
    cdf = {"probit": pm.math.invprobit, "logit": pt.sigmoid}[link]
    below = cdf(pt.concatenate([[-30.0], cuts, [50.0]]) - eta[:, None])
    return pm.Categorical.dist(p=pt.diff(below))


def uses_kernels(graph):
    return any(isinstance(node.op, RowsOp) for node in toposort([graph]))


@pytest.mark.parametrize(
    ("link", "mechanism", "dependence", "compiled"),
    [
        ("probit", "probit", "score", True),
        ("logit", "logit", "flexible", True),
        ("probit", "cloglog", "flexible", True),
        ("probit", "gaussian_copula", None, True),
        ("logit", "gaussian_copula", None, True),
        ("logit", "probit", "flexible", False),
        ("probit", "logit", "score", False),
        ("logit", "cloglog", "score", False),
    ],
)
def test_the_log_probability_and_its_gradient(evaluate, link, mechanism, dependence, compiled):
    point, flexible = np.r_[1.0, CUTS, TAU, ALPHA, BENDS], dependence == "flexible"

    def expected(v):
        given = {"cuts": v[1:4], "tau": v[4], "alpha": v[5], "bends": v[6:] * flexible}
        return expected_rows(link, mechanism, v[0] * ETA, **given)

    v = pytensor.shared(point, shape=point.shape)
    dist = ORDERED[link](v[0] * ETA, v[1:4]) if compiled else categorical(link, v[0] * ETA, v[1:4])
    with pm.Model() as model:
        bends = v[6:] if flexible else None
        Selection("y", dist, v[4], v[5], mechanism, dependence, bends=bends, observed=Y)
    rows = model.logp(sum=False)[0]
    assert uses_kernels(rows) == compiled
    values, slopes = evaluate([rows, pytensor.grad(rows.sum(), v)])
    np.testing.assert_allclose(values, expected(point), atol=1e-8)
    steps = 1e-5 * np.eye(len(point))
    differences = [(expected(point + d) - expected(point - d)).sum() / 2e-5 for d in steps]
    np.testing.assert_allclose(slopes, differences, atol=1e-6)


@pytest.mark.parametrize(
    ("link", "mechanism", "compiled"),
    [
        ("probit", "probit", True),
        ("logit", "logit", True),
        ("logit", "cloglog", False),
        ("probit", "gaussian_copula", True),
    ],
)
def test_draws_follow_the_probabilities(link, mechanism, compiled):
    eta, copula = np.full(5000, 0.3), mechanism == "gaussian_copula"
    dist = ORDERED[link](eta, CUTS) if compiled else categorical(link, eta, CUTS)
    options = {} if copula else {"dependence": "flexible", "bends": BENDS}
    # The observed outcomes give the scores, and the distribution's rows the number of draws.
    observed = np.resize(Y[~np.isnan(Y)], 4998)
    with pm.Model():
        y = Selection(
            "y", dist, TAU, ALPHA, mechanism, observed=np.r_[observed, np.nan, np.nan], **options
        )
    draws = np.nan_to_num(pm.draw(y, random_seed=1), nan=4).astype(int)
    p = table(link, mechanism, 0.3, bends=BENDS)
    assert stats.chisquare(np.bincount(draws), 5000 * p).pvalue > 1e-3


@pytest.mark.parametrize("dependence", [None, "standardized"])
def test_the_forms_that_use_moments_count_the_levels_from_zero(evaluate, dependence):
    k, p = np.arange(4), np.diff(special.ndtr(np.r_[-np.inf, CUTS, np.inf] - 0.3))
    t, tau = k / (p @ k), TAU
    if dependence:
        t, tau = (k - p @ k) / np.sqrt(p @ (k - p @ k) ** 2), TAU * np.hypot(1, ALPHA)
    y = Selection.dist(pm.OrderedProbit.dist(0.3, CUTS), TAU, ALPHA, dependence=dependence)
    rows = pm.logp(y, np.r_[k, np.nan])
    assert uses_kernels(rows) == (dependence is None)
    found = evaluate(rows)
    np.testing.assert_allclose(
        found, np.log(table("probit", "probit", 0.3, tau=tau, t=t)), atol=1e-6
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_scale_and_cut_points_with_dims_take_the_kernels_and_new_data(precision):
    t, sigma = np.array([-1.0, 0.0, 0.5, 2.0]), np.linspace(0.5, 2, len(Y))
    with (
        pytensor.config.change_flags(floatX=precision),
        pm.Model(coords={"cut": range(3)}) as model,
    ):
        dist = pm.OrderedProbit.dist(
            pm.Data("eta", [0.0]), pm.Flat("cuts", dims="cut"), pm.Data("sigma", [1.0])
        )
        data = {"observed": pm.Data("level", [0]), "selected": pm.Data("seen", [True])}
        Selection("y", dist, TAU, ALPHA, dependence="score", scores=t, **data)
        pm.set_data(
            {"eta": ETA, "sigma": sigma, "level": np.nan_to_num(Y).astype(int), "seen": Y >= 0}
        )
        assert uses_kernels(model.logp())
        found = model.compile_logp(model["y"], sum=False)({"cuts": CUTS})[0]
    rows = zip(ETA, sigma, np.nan_to_num(Y, nan=-1).astype(int), strict=True)
    expected = [table("probit", "probit", e / s, CUTS / s, t=t)[k] for e, s, k in rows]
    np.testing.assert_allclose(
        found, np.log(expected), atol=1e-5 if precision == "float32" else 1e-9
    )


def test_the_number_of_cut_points_that_are_data_can_change(evaluate):
    cuts = pytensor.shared(CUTS[:2])
    y = Selection.dist(pm.OrderedProbit.dist(0.0, cuts, 2.0), TAU, ALPHA, dependence="linear")
    cuts.set_value(CUTS)
    expected = table("probit", "probit", 0.0, CUTS / 2, t=np.arange(4))
    np.testing.assert_allclose(evaluate(pm.logp(y, np.r_[:4, np.nan])), np.log(expected), atol=1e-9)


def test_a_graph_that_only_resembles_an_ordered_logit_keeps_its_own_probabilities(evaluate):
    p = pm.OrderedLogistic.compute_p(0.25, CUTS)[::-1]
    y = Selection.dist(pm.Categorical.dist(p=p), 0.0, 0.0, dependence="linear")
    expected = np.diff(special.expit(np.r_[-np.inf, CUTS, np.inf] - 0.25))[::-1] / 2
    np.testing.assert_allclose(evaluate(pm.logp(y, np.arange(4))), np.log(expected), atol=1e-9)


def test_values_and_cut_points_out_of_range(evaluate):
    cuts = pytensor.shared(CUTS, shape=(3,))
    y = Selection.dist(
        pm.OrderedProbit.dist(0.0, 1 * cuts), TAU, ALPHA, dependence="score", scores=range(4)
    )
    assert np.isneginf(evaluate(pm.logp(y, [-1, 0.5, 4, np.inf]))).all()
    cuts.set_value(np.array([0.0, 0.0, 1.0]))
    tied = table("probit", "probit", 0.0, [0, 0, 1], t=np.arange(4))
    np.testing.assert_allclose(np.exp(evaluate(pm.logp(y, np.r_[:4, np.nan]))), tied, atol=1e-9)
    cuts.set_value(CUTS[::-1])
    with pytest.raises(ParameterValueError):
        evaluate(pm.logp(y, 0))


def test_a_count_takes_its_scores_from_the_outcomes_too(evaluate):
    with pm.Model() as model:
        Selection(
            "y", pm.Poisson.dist(2.0), TAU, ALPHA, dependence="flexible", bends=BENDS, observed=Y
        )
    k = np.arange(60)
    h = TAU + np.r_[ALPHA, BENDS] @ shapes(SHARES)[:, np.minimum(k, 3)]
    seen = stats.poisson.pmf(k, 2) * special.ndtr(h)
    expected = np.r_[seen, 1 - seen.sum()][np.nan_to_num(Y, nan=-1).astype(int)]
    np.testing.assert_allclose(evaluate(model.logp(sum=False)[0]), np.log(expected), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"observed": None}, SpecificationError, "there are none. Pass `scores=`"),
        (lambda: {"observed": pm.Data("d", [0, 1, 2, 3])}, SpecificationError, "can change these"),
        (lambda: {"observed": Y + 1}, DataError, "holds 4, .* from 0 to 3"),
        (lambda: {"observed": [0, 1, 3]}, DataError, "has the level 2"),
        (lambda: {"scores": [1, 2, 3]}, SpecificationError, "3 numbers"),
        (lambda: {"scores": range(4), "dependence": None}, SpecificationError, "belongs to"),
        (lambda: {"bends": BENDS}, SpecificationError, "belongs to"),
        (lambda: {"dependence": "flexible"}, SpecificationError, "of length 2"),
        (lambda: {"dependence": "flexible", "bends": 0.1}, SpecificationError, "of length 2"),
        (
            lambda: {"dependence": "flexible", "bends": BENDS, "scores": [0, 1, 1, 2]},
            SpecificationError,
            "of length 1",
        ),
        (lambda: {"mechanism": "gaussian_copula"}, SpecificationError, "Leave `dependence` out"),
    ],
)
def test_bad_scores_and_bends_are_refused_with_their_cure(options, error, message):
    with pm.Model():
        arguments = {"dependence": "score", "observed": Y} | options()
        with pytest.raises(error, match=message):
            Selection("y", pm.OrderedLogistic.dist(0.0, CUTS), TAU, ALPHA, **arguments)
