import numpy as np
import pytest
import statsmodels.api as sm

from bayesel import SpecificationError


def test_each_row_is_the_fit_with_that_alpha_held(named):
    model = named("poisson").model
    frame = model.sensitivity([0.5, -1.0, 0.5])
    assert frame["alpha"].tolist() == [0.5, -1.0, 0.5]
    for _, row in frame.iterrows():
        fit = model.fit_mle(alpha=row["alpha"])
        np.testing.assert_allclose(row[fit.params.index], fit.params, atol=1e-5)
        assert row["loglik"] == pytest.approx(fit.loglik)
        assert row["mean"] == pytest.approx(model.predict(fit)["estimate"].mean(), rel=1e-5)


def test_at_zero_the_weighted_mean_and_its_interval_are_the_glms(named):
    case = named("poisson")
    data, X = case.data, sm.add_constant(case.data[["x"]])
    seen = data[data["d"]]
    glm = sm.GLM(
        seen["y"], X[data["d"]], sm.families.Poisson(), exposure=seen["t"], freq_weights=seen["w"]
    ).fit()
    parts = glm.predict(X, exposure=data["t"]) * data["w"] / data["w"].sum()
    mean, error = parts.sum(), np.sqrt(parts @ X @ glm.cov_params() @ (parts @ X))
    row = case.variant(freq_weights="w").sensitivity([0], level=0.9).iloc[0]
    expected = [mean, error, *(mean * np.exp(np.array([-1, 1]) * 1.644854 * error / mean))]
    np.testing.assert_allclose(row["mean":], expected, rtol=1e-5)


def test_the_default_grid_covers_zero_both_signs_and_the_interval(named):
    case = named("normal")
    frame, (lower, upper) = case.model.sensitivity(), case.fit().alpha_interval()
    assert list(frame.columns[:3]) == ["alpha", "rho", "loglik"]
    assert 0 in frame["alpha"].values
    assert frame["rho"].min() < -0.85
    assert frame.attrs["alpha_interval"] == pytest.approx((lower, upper), rel=1e-3)
    assert frame["alpha"].max() >= upper - 1e-3
    assert frame["loglik"].max() == pytest.approx(case.fit().loglik)


def test_a_mechanism_with_no_negative_alpha_gets_none(named):
    model = named("exponential").model
    assert model.sensitivity()["alpha"].min() == 0
    for alphas in ([-1], [], [np.nan]):
        with pytest.raises(SpecificationError, match="alpha"):
            model.sensitivity(alphas)
