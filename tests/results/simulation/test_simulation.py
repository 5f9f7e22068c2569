import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesel
from bayesel import SpecificationError, ops


def test_simulated_data_agree_with_brute_force(case):
    data = case.data.drop(columns=["y", "d"]).iloc[np.arange(24_000) % 600]
    options = case.options | {"keep_unselected": True, "random_seed": 1}
    found = bayesel.simulate("y ~ x", "d ~ x + z", data, case.params, case.family, **options)
    y, d = case.brute_force(data, np.random.default_rng(0))
    assert found["y"].dtype == y.dtype
    assert stats.ttest_ind(found["d"], 1 * d).pvalue > 1e-3
    for side in (0, 1):
        assert stats.ks_2samp(found["y"][found["d"] == side], y[d == side]).pvalue > 1e-3


def test_only_the_selected_have_an_outcome_and_a_logarithm_is_undone(named):
    case = named("normal")
    data = case.data[["x", "z"]]
    before = data.copy()
    plain = bayesel.simulate("y ~ x", "d ~ x + z", data, case.params, random_seed=1)
    logged = bayesel.simulate("np.log(`a b`) ~ x", "~ x + z", data, case.params, random_seed=1)
    pd.testing.assert_frame_equal(data, before)
    assert (plain["y"].notna() == plain["d"]).all()
    assert list(logged) == ["x", "z", "a b"]
    np.testing.assert_allclose(np.log(logged["a b"]), plain["y"], atol=1e-12)


@pytest.mark.parametrize(
    ("outcome", "selection", "options", "words"),
    [
        ("sqrt(y) ~ x", "d ~ x + z", {}, "work back"),
        ("y ~ x", "I(d == 2) ~ x + z", {}, "work back"),
        ("y ~ x", "~ x + z", {"keep_unselected": True}, "indicator"),
        ("z ~ x", "d ~ x + z", {}, "also a covariate"),
        ("y ~ x", "y ~ x + z", {}, "different names"),
        ("y ~ x", "d ~ x + z", {"family": "gamma", "offset": 1000.0}, "overflows"),
        ("y ~ x", "d ~ x + z", {"random_seed": "one"}, "random_seed"),
    ],
)
def test_what_cannot_be_simulated_is_refused(named, outcome, selection, options, words):
    case = named(options.get("family", "normal"))
    with pytest.raises(SpecificationError, match=words):
        bayesel.simulate(outcome, selection, case.data, case.params, **options)


class Geometric(bayesel.Family):
    support = "count"

    def log_density(self, y, row):
        return y * row.log_mu - (y + 1) * ops.log1p(row.mu)

    def variance(self, row):
        return row.mu * (1 + row.mu)

    def random(self, rng, row):
        return rng.geometric(1 / (1 + row.mu)) - 1


def test_a_users_family_is_simulated_predicted_and_imputed(named):
    case = named("bernoulli")
    data = case.data.iloc[np.arange(12_000) % 600].reset_index(drop=True)
    terms = "y ~ x", "d ~ x + z"
    data = bayesel.simulate(
        *terms, data, case.params, Geometric(), keep_unselected=True, random_seed=1
    )
    model, unseen = bayesel.SelectionModel(*terms, data, Geometric()), data["y"][data["d"] == 0]
    mean = model.predict(case.draws(), data[data["d"] == 0], "mean_unselected").mean()
    assert abs(mean - unseen.mean()) < 4 * stats.sem(unseen)
    imputed = model.impute(case.draws(), 1).predictions["y_unselected"]
    assert stats.ks_2samp(imputed.values.ravel(), unseen).pvalue > 1e-3


def test_simulating_and_predicting_from_a_mode_load_no_heavy_library():
    code = (
        "import sys, numpy as np, bayesel\n"
        "p = {'beta[Intercept]': 0, 'gamma[Intercept]': 0, 'gamma[z]': 1, 'alpha': 0, 'sigma': 1}\n"
        "d = bayesel.simulate('y ~ 1', '~ z', {'z': np.linspace(-2, 2, 99)}, p, random_seed=1)\n"
        "m = bayesel.SelectionModel('y ~ 1', '~ z', d)\n"
        "m.predict(m.fit_mle(alpha=0))\n"
        "assert not {'pymc', 'pytensor', 'xarray', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
