"""The mean over all rows, against formulas written out here and against resampling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesel
from bayesel import DataError, Prior, SelectionWarning, SpecificationError
from bayesel._results.population.reference import share_up_to
from benchmarks import known_truth
from tests.cases import EXTRAS, TRIALS, draw, model_of

QUICK = {"draws": 400, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}
COLUMNS = ["estimate", "se", "lower", "upper", "selected_mean", "at_random"]


def heckman_completed(data, p):
    tau = p["gamma[Intercept]"] + p["gamma[x]"] * data.x + p["gamma[w]"] * data.w
    rho = p["alpha"] / np.hypot(1, p["alpha"])
    shift = p["sigma"] * rho * stats.norm.pdf(tau) / special.ndtr(-tau)
    return data.y.fillna(p["beta[Intercept]"] + p["beta[x]"] * data.x - shift)


def skewed(n, seed=0, shape=np.exp):
    rng = np.random.default_rng(seed)
    x, w, error, other = rng.normal(size=(4, n))
    seen, y = 0.4 + 0.3 * x + w - 0.7 * error + other > 0, shape(0.4 * x + 0.8 * error)
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "s": seen * 1, "x": x, "w": w})


def jackknife(data, means, blocks):
    left_out = np.array([means(data[blocks != block]) for block in np.unique(blocks)])
    return np.sqrt(len(left_out) - 1) * left_out.std(axis=0)


@pytest.fixture(scope="module")
def data():
    return draw("normal").assign(half=lambda d: np.where(d.x > 0, "high", "low"))


@pytest.fixture(scope="module")
def model(data):
    return model_of(data, "normal")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_mle()


def test_seen_outcomes_are_kept_and_only_the_unseen_predicted(model, fit, data):
    frame = model.population_mean(fit)
    assert list(frame.index) == ["all"]
    assert list(frame.columns) == [*COLUMNS, "bound_low", "bound_high"]
    line = np.polyfit(data.x[data.s == 1], data.y.dropna(), 1)
    expected = [heckman_completed(data, fit.params).mean(), data.y.mean()]
    expected += [data.y.fillna(line[1] + line[0] * data.x).mean(), -np.inf, np.inf]
    np.testing.assert_allclose(frame.drop(columns=COLUMNS[1:4]).iloc[0], expected, rtol=1e-6)
    by = model.population_mean(fit, by="half")
    pd.testing.assert_series_equal(
        by["estimate"],
        heckman_completed(data, fit.params).groupby(data.half).mean(),
        check_names=False,
        check_index_type=False,
    )


def test_with_no_covariate_and_no_dependence_it_is_the_selected_mean_with_its_error(data):
    model = model_of(data, "normal", ("y ~ 1", "s ~ w"))
    found = model.population_mean(model.fit_mle(alpha=0), level=0.9).iloc[0]
    error = data.y.std(ddof=0) / np.sqrt(data.s.sum())
    assert found[["estimate", "se"]].tolist() == pytest.approx([data.y.mean(), error], rel=1e-5)
    assert found["upper"] == pytest.approx(data.y.mean() + 1.644854 * error, rel=1e-5)
    drawn = model.population_mean(model.sample(alpha=0, **QUICK)).iloc[0]
    assert drawn["se"] == pytest.approx(error, rel=0.05)


@pytest.mark.filterwarnings("ignore::bayesel.SelectionWarning")
@pytest.mark.parametrize("family", ["gamma", "semiparametric"])
def test_the_error_is_the_jackknifes_over_clusters_with_weights_and_subgroups(family):
    data = skewed(1200)
    # Whole numbers keep the bins nearly the same from one subsample to the next.
    data = data.assign(
        y=data.y if family == "gamma" else np.ceil(data.y),
        half=data.x > 0,
        weight=1 + (data.w > 0),
        block=data.index % 40,
    )

    def means(rows, **options):
        model = model_of(rows, family, sampling_weights="weight")
        return model.population_mean(model.fit_mle(), by="half", **options)

    expected = jackknife(data, lambda rows: means(rows)["estimate"].to_numpy(), data.block)
    np.testing.assert_allclose(means(data, groups="block")["se"], expected, rtol=0.1)


def test_frequency_weights_are_repeated_rows(data):
    times = np.arange(len(data)) % 3
    weighted = model_of(data, "semiparametric", freq_weights=times)
    repeated = model_of(data.loc[data.index.repeat(times)], "semiparametric")
    found = [m.population_mean(m.fit_mle(), by="half") for m in (weighted, repeated)]
    pd.testing.assert_frame_equal(*found, atol=1e-5)


def test_draws_give_their_mean_and_about_the_modes_interval(model, fit, data):
    idata = model.sample(**QUICK)
    posterior, labels = idata["posterior"], fit.params.index[:-1]
    values = np.concatenate(
        [np.atleast_3d(posterior[k]) for k in ("beta", "gamma", "alpha", "sigma")], -1
    )[:, ::40]
    means = [
        heckman_completed(data, dict(zip(labels, v, strict=True))).mean()
        for v in values.reshape(-1, 7)
    ]
    assert model.population_mean(idata, draws=10)["estimate"].item() == pytest.approx(
        np.mean(means)
    )
    drawn, mode = (
        model.population_mean(x, by="half", groups=data.index % 100) for x in (idata, fit)
    )
    np.testing.assert_allclose(drawn["se"], mode["se"], rtol=0.1)
    np.testing.assert_allclose(drawn[COLUMNS], mode[COLUMNS], atol=0.3 * mode["se"].max())


def test_what_only_a_prior_pins_down_is_as_uncertain_as_the_prior():
    data = draw("bernoulli", n=600).assign(w=lambda d: d.w > 0, x=0.0)
    prior = {"alpha": Prior("Normal", mu=0, sigma=0.3)}
    model = model_of(data, "bernoulli", ("y ~ w", "s ~ w"), priors=prior, dependence="linear")
    with pytest.warns(SelectionWarning, match="no exclusion restriction"):
        mode, drawn = (model.population_mean(x) for x in (model.fit_map(), model.sample(**QUICK)))
    held = model.population_mean(_quiet(model.fit_map, alpha=0))
    assert mode["se"].item() == pytest.approx(drawn["se"].item(), rel=0.15)
    assert mode["se"].item() > 1.5 * held["se"].item()


def _quiet(call, **options):
    with warnings.catch_warnings(action="ignore", category=SelectionWarning):
        return call(**options)


@pytest.mark.parametrize("family", EXTRAS)
def test_a_true_family_gives_no_warning_and_the_bounds_of_its_support(family):
    data = draw(family, n=1000, seed=4)
    model = model_of(data, family)
    found = model.population_mean(fit := model.fit_mle()).iloc[0]
    unseen = model.predict(fit, kind="mean_unselected")["estimate"]
    assert found["estimate"] == pytest.approx(data.y.fillna(unseen).mean())
    low = -np.inf if family in ("normal", "student_t") else 0
    high = {"bernoulli": 1, "binomial": TRIALS}.get(family, np.inf)
    assert [found["bound_low"], found["bound_high"]] == pytest.approx(
        [data.y.fillna(end).mean() for end in (low, high)]
    )
    assert found["lower"] < found["estimate"] < found["upper"]


@pytest.mark.parametrize("family", ["poisson", "gamma", "normal"])
def test_the_distribution_function_of_the_selected(family):
    model = model_of(draw(family, n=40), family)
    params = np.array([0.4, 0.5, -0.1, 0.3, 0.9, 0.5, *EXTRAS[family].values()])
    rows = model._likelihood.rows(params).take(np.arange(3))
    mu, tau = np.exp(rows.eta) if family != "normal" else rows.eta, rows.tau
    y = (np.arange(60.0) if family == "poisson" else np.arange(-15, 60, 1e-3) + 5e-4)[:, None]
    f = {"poisson": stats.poisson(mu).pmf, "gamma": stats.gamma(2.5, scale=mu / 2.5).pdf}.get(
        family, stats.norm(mu, 1.3).pdf
    )(y)
    h = tau * np.hypot(1, 0.5) + 0.5 * (y - mu) / 1.3 if family == "normal" else tau + 0.5 * y / mu
    mass = f * special.ndtr(h)
    for edge in (-1.0, 0.0, 2.0, np.inf):
        expected = mass[y[:, 0] <= edge].sum(axis=0) / mass.sum(axis=0)
        np.testing.assert_allclose(share_up_to(rows, np.full(3, edge)), expected, atol=1e-6)


def test_a_wrong_family_that_moves_the_answer_is_warned_of_and_the_cure_cures():
    data, true = skewed(4000), np.exp((0.4**2 + 0.8**2) / 2)
    wrong = model_of(data, "normal")
    with pytest.warns(SelectionWarning, match='moves the answer.*family="semiparametric"'):
        missed = wrong.population_mean(_quiet(wrong.fit_mle))
    assert not missed["lower"].item() < true < missed["upper"].item()
    assert "semiparametric" in missed.attrs["warnings"][0]
    cured = model_of(data, "semiparametric")
    found = cured.population_mean(cured.fit_mle()).iloc[0]
    assert found["lower"] < true < found["upper"]


def test_misfit_that_changes_nothing_gives_no_warning():
    data = skewed(20_000, shape=np.round)
    model = model_of(data, "normal")
    fit = model.fit_mle()
    assert model.population_mean(fit)["estimate"].item() == pytest.approx(0, abs=0.03)
    report = model.check(fit)
    assert report.to_frame().loc["zeros", "status"] == "note"
    assert report.passed


def test_a_dependence_that_bends_is_warned_of_and_flexible_cures_it():
    rng = np.random.default_rng(2)
    x, w, error, other = rng.normal(size=(4, 6000))
    y = np.exp(0.3 * x + 0.8 * error)
    seen = 1 + w - 0.6 * np.log(y) ** 2 + other > 0
    data = pd.DataFrame({"y": np.where(seen, y, np.nan), "s": seen * 1, "x": x, "w": w})
    straight, bent = (model_of(data, "semiparametric", dependence=d) for d in ("score", "flexible"))
    with pytest.warns(SelectionWarning, match='Use dependence="flexible"'):
        straight.population_mean(straight.fit_mle())
    found = bent.population_mean(bent.fit_mle()).iloc[0]
    assert found["lower"] < y.mean() < found["upper"]


def test_a_subgroup_with_another_spread_is_warned_of_and_fitting_it_alone_cures():
    rng = np.random.default_rng(1)
    x, w, error, other = rng.normal(size=(4, 6000))
    wide = rng.random(6000) < 0.25
    y, seen = 0.4 * x + (1 + 2 * wide) * error, 0.3 + w + 0.8 * error + other > 0
    data = pd.DataFrame({"y": np.where(seen, y, np.nan), "s": seen * 1, "x": x, "w": w, "g": wide})
    model = model_of(
        data, "semiparametric", ("y ~ x + g", "s ~ x + g + w"), sampling_weights=2 + (x > 0)
    )
    with pytest.warns(SelectionWarning) as caught:
        model.population_mean(model.fit_mle(), by="g")
    assert any("does not fit g = True" in str(warning.message) for warning in caught)
    alone = model_of(data[wide], "semiparametric")
    found = alone.population_mean(alone.fit_mle()).iloc[0]
    assert found["lower"] < y[wide].mean() < found["upper"]


def test_faults_that_the_reference_shares_are_warned_of():
    x, w, error, other = np.random.default_rng(1).normal(size=(4, 3000))
    for index, said in (
        (0.3 + x + 0.01 * w, "instrument is weak"),
        (np.exp(w) - 1, "selection equation"),
    ):
        seen = index + other > 0
        model = model_of(
            pd.DataFrame({"y": np.where(seen, x + error, np.nan), "s": seen * 1, "x": x, "w": w}),
            "normal",
        )
        with pytest.warns(SelectionWarning, match=said):
            model.population_mean(_quiet(model.fit_mle))


def test_an_outcome_that_was_only_ever_0_has_a_mean_under_priors():
    data = draw("bernoulli", n=200)
    model = model_of(data.assign(y=0 * data.y), "bernoulli")
    fit = _quiet(model.fit_map)
    found = _quiet(model.population_mean, fit=fit).iloc[0]
    assert found["bound_low"] == 0 < found["estimate"] < found["bound_high"]
    assert "all seen outcomes are the same" in repr(model.check(fit))


def test_unseen_rows_that_lack_a_covariate_are_named(data):
    gaps = (data.s == 0) & (data.index < 20)
    model = model_of(data.assign(u=data.x.mask(gaps)), "normal", ("y ~ u", "s ~ x + w"))
    with pytest.warns(SelectionWarning, match=f"cannot be predicted: {gaps.sum()} rows"):
        found = model.population_mean(fit := model.fit_mle())
    expected = heckman_completed(data, fit.params.rename({"beta[u]": "beta[x]"}))[~gaps].mean()
    assert found["estimate"].item() == pytest.approx(expected)
    model = model_of(data.assign(u=data.x.where(data.s == 1)), "normal", ("y ~ u", "s ~ x + w"))
    with pytest.raises(DataError, match="Fill the covariate in"):
        model.population_mean(model.fit_mle())


def test_bad_arguments_are_named(model, fit, data):
    with pytest.raises(DataError, match=r"by is missing in 1 rows \(the first: \[7\]\).*subgroup"):
        model.population_mean(fit, by=data.half.mask(data.index == 7))
    with pytest.raises(DataError, match="no column 'halve'"):
        model.population_mean(fit, by="halve")
    with pytest.raises(SpecificationError, match="one column.*ngroup"):
        model.population_mean(fit, by=["half", "s"])
    with pytest.raises(SpecificationError, match="level"):
        model.population_mean(fit, level=95)
    with pytest.raises(SpecificationError, match="two-step"):
        model.population_mean(model.fit_two_step())


def test_the_sensitivity_table_has_the_population_mean_between_its_bounds():
    data = draw("bernoulli")
    model = model_of(data, "bernoulli")
    frame = model.sensitivity([-1, 0.5])
    for _, row in frame.iterrows():
        unseen = model.predict(model.fit_mle(alpha=row["alpha"]), kind="mean_unselected")
        expected = [data.y.fillna(x).mean() for x in (unseen["estimate"], 0, 1)]
        assert row[["population_mean", "bound_low", "bound_high"]].tolist() == pytest.approx(
            expected, rel=1e-6
        )
    drawn = [line.get_ydata()[0] for line in bayesel.plots.plot_sensitivity(frame).lines]
    assert set(frame.loc[0, ["population_mean", "bound_low", "bound_high"]]) <= set(drawn)


def test_hidden_real_outcomes_are_recovered_or_warned_of(dataset):
    """One seed of the benchmark, so the limits leave room for 36 problems' noise."""
    for name in ("doctor_visits", "credit_cards", "medical_spending"):
        dataset(name)
    rows = known_truth.study(known_truth.RULES, known_truth.METHODS, seeds=1)
    usual, flexible = (known_truth.summary(rows[rows.method == m]) for m in known_truth.METHODS)
    assert flexible["rmse"] < 0.055
    assert flexible["covers"] > 0.85
    assert flexible["width"] < 0.2
    assert usual["misses"] > 8
    assert usual["warned of"] >= 0.9
