import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayesel
from bayesel import DataError, SpecificationError
from tests.cases import draw, model_of

PROBIT = sm.families.Binomial(sm.families.links.Probit())


def weighted(family="poisson", n=800):
    rng = np.random.default_rng(5)
    return draw(family, n=n).assign(
        m=rng.integers(0, 4, n),
        p=rng.uniform(1, 9, n),
        e=rng.uniform(0.5, 2, n),
        g=rng.integers(0, 60, n),
    )


def glms(data, fit_options=lambda rows: {}, **columns):
    """statsmodels' outcome and selection fits; `columns` maps its arguments to our columns."""
    seen, results = data[data.s == 1], []
    for rows, y, x, family in (
        (seen, "y", ["x"], sm.families.Poisson()),
        (data, "s", ["x", "w"], PROBIT),
    ):
        given = {k: rows[v] for k, v in columns.items() if y == "y" or k != "exposure"}
        model = sm.GLM(rows[y], sm.add_constant(rows[x]), family, **given)
        results.append(model.fit(method="newton", tol=1e-12, **fit_options(rows)))
    return results


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_frequency_weights_equal_repeated_rows(family):
    data = weighted(family)
    short, long = (
        model_of(data, family, freq_weights="m"),
        model_of(data.loc[data.index.repeat(data.m)], family),
    )
    for method in ("fit_mle", "fit_map"):
        a, b = getattr(short, method)(), getattr(long, method)()
        assert a.loglik == pytest.approx(b.loglik, abs=1e-6)
        for options in ({}, {"kind": "robust"}, {"kind": "cluster", "groups": "g"}):
            pd.testing.assert_frame_equal(a.summary(**options), b.summary(**options), rtol=1e-4)
    assert short.fit_mle().bic == pytest.approx(long.fit_mle().bic)
    a, b = (m.sample(random_seed=1, progressbar=False)["posterior"]["alpha"] for m in (short, long))
    assert float(a.mean()) == pytest.approx(float(b.mean()), abs=0.1 * float(b.std()))
    assert float(a.std()) == pytest.approx(float(b.std()), rel=0.1)
    if family == "normal":
        pd.testing.assert_frame_equal(short.fit_two_step().summary(), long.fit_two_step().summary())


def test_offsets_and_exposure_match_statsmodels():
    data = weighted().assign(o=lambda d: d.p / 20)
    fit = model_of(data, offset="o", selection_offset="o", exposure="e").fit_mle(alpha=0)
    outcome, selection = glms(data, offset="o", exposure="e")
    np.testing.assert_allclose(fit.params[:5], [*outcome.params, *selection.params], atol=1e-7)
    np.testing.assert_allclose(fit.standard_errors()[:5], [*outcome.bse, *selection.bse], rtol=1e-6)
    assert fit.loglik == pytest.approx(outcome.llf + selection.llf, abs=1e-7)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_sampling_weights_match_statsmodels_with_robust_errors_by_default():
    data = weighted()
    fit = model_of(data, sampling_weights="p").fit_mle(alpha=0)
    outcome, selection = glms(data, lambda rows: {"cov_type": "HC0"}, var_weights="p")
    np.testing.assert_allclose(fit.params[:5], [*outcome.params, *selection.params], atol=1e-7)
    np.testing.assert_allclose(fit.standard_errors()[:5], [*outcome.bse, *selection.bse], rtol=1e-6)


def test_robust_and_cluster_errors_match_statsmodels():
    data = weighted()
    fit = model_of(data).fit_mle(alpha=0)
    robust = glms(data, lambda rows: {"cov_type": "HC0"})
    np.testing.assert_allclose(
        fit.standard_errors("robust")[:5], np.r_[*(r.bse for r in robust)], rtol=1e-6
    )
    clustered = glms(
        data,
        lambda rows: {
            "cov_type": "cluster",
            "cov_kwds": {"groups": rows.g, "use_correction": False},
        },
    )
    expected = np.r_[*(r.bse for r in clustered)] * np.sqrt(60 / 59)
    for groups in ("g", data.g, data.g.astype(str).to_numpy(), data.g[::-1]):
        np.testing.assert_allclose(
            fit.standard_errors("cluster", groups=groups)[:5], expected, rtol=1e-6
        )
    with pytest.raises(DataError, match=r"missing in 1 rows \(the first: \[7\]"):
        fit.standard_errors("cluster", groups=data.g.where(data.index != 7))
    with pytest.raises(SpecificationError, match="groups="):
        fit.standard_errors("cluster")


def test_what_sampling_weights_make_invalid_is_adjusted_or_refused():
    data = weighted(n=6000)
    model = model_of(data, sampling_weights="p")
    fit, rescaled = model.fit_mle(), model_of(data, sampling_weights=data.p * 1000).fit_mle()
    pd.testing.assert_frame_equal(fit.summary(), rescaled.summary(), rtol=1e-5)
    assert model.log_likelihood(fit.params) == pytest.approx(fit.loglik)
    # In a large sample the adjusted interval is the robust Wald interval.
    width = 2 * stats.norm.ppf(0.975) * fit.standard_errors()["alpha"]
    assert np.ptp(fit.alpha_interval()) == pytest.approx(width, rel=0.03)
    for call in (
        lambda: fit.aic,
        lambda: fit.bic,
        lambda: fit.covariance("joint"),
        model.sample,
        model.fit_map,
    ):
        with pytest.raises(SpecificationError, match="sampling weights"):
            call()


@pytest.mark.filterwarnings("ignore::bayesel.SelectionWarning")
def test_cluster_errors_on_the_health_panel_agree_with_a_cluster_bootstrap(dataset, reference):
    data, case = dataset("health_panel"), reference["doctor_A"]
    rng, person = np.random.default_rng(1), pd.factorize(data["id"])[0]

    def fit(rows):
        return bayesel.SelectionModel(
            case["outcome"], case["selection"], rows, "bernoulli"
        ).fit_mle()

    people = person.max() + 1
    picks = (np.bincount(rng.integers(people, size=people), minlength=people) for _ in range(150))
    replicates = pd.DataFrame([fit(data.loc[data.index.repeat(n[person])]).params for n in picks])
    # In a few resamples the plateau at alpha -> +inf is highest. No standard error is about that.
    same_mode = replicates["alpha"] < 0
    assert same_mode.mean() > 0.95
    spread = replicates[same_mode].std()[:6]
    # 150 replicates give a standard deviation to about 6%.
    np.testing.assert_allclose(
        fit(data).standard_errors("cluster", groups="id")[:6], spread, rtol=0.18
    )
