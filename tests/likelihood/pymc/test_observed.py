"""Each way to give a `Selection` its data: `selected=`, `pm.Data` and `pm.observe`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_base import from_dict
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import special, stats

from bayesel import DataError, Selection, SelectionModel, SpecificationError

pytestmark = pytest.mark.usefixtures("no_compiler")

WITH_A_GAP = {
    "nan": np.array([1, np.nan, 0]),
    "single": np.array([1, np.nan, 0], dtype="float32"),
    "none": [1, None, 0],
    "masked": np.ma.masked_array([1.0, 4.0, 0.0], [False, True, False]),
    "masked integers": np.ma.masked_array([1, 4, 0], [False, True, False]),
    "series": pd.Series([1, None, 0]),
    "Int64": pd.Series([1, None, 0], dtype="Int64"),
    "boolean": pd.Series([True, None, False], dtype="boolean"),
    "objects": pd.Series([1, pd.NA, 0], dtype=object),
    "categorical": pd.Series([1, None, 0], dtype="category"),
}


def expected_rows(y, mu, tau=0.3, alpha=-0.5):
    y, mu = np.broadcast_arrays(np.asarray(y, dtype=float), mu)
    k = np.arange(80)[:, None]
    unseen = (stats.poisson.pmf(k, mu) * special.ndtr(-tau - alpha * k / mu)).sum(axis=0)
    seen = stats.poisson.pmf(y, mu) * special.ndtr(tau + alpha * y / mu)
    return np.log(np.where(np.isnan(y), unseen, seen))


def counts(mu=2.0, **options):
    return Selection("y", pm.Poisson.dist(mu), tau=0.3, alpha=-0.5, **options)


def rows(model, **point):
    return model.compile_logp(vars=[model["y"]], sum=False)(point)[0]


def swappable(**options):
    with pm.Model() as model:
        x = pm.Data("x", [0.1, 0.2, 0.3], dims="row")
        y, seen = pm.Data("count", [2, -99, 0], dims="row"), pm.Data("seen", [1, 0, 1], dims="row")
        mu = pm.math.exp(pm.Normal("b") * x)
        # A mean of the user's own takes the plain graph.
        moments = {"mean": mu} if options.pop("plain", False) else {}
        counts(mu, observed=y, selected=seen, **moments, **options)
    return model


@pytest.mark.parametrize("options", [{}, {"dims": "row"}, {"plain": True}])
def test_data_of_another_length_can_be_swapped_in(options):
    model = swappable(**options)
    expected = expected_rows([2, np.nan, 0], np.exp([0.1, 0.2, 0.3]))
    np.testing.assert_allclose(rows(model, b=1.0), expected, rtol=1e-9)

    x, y = np.linspace(0, 1, 5), np.array([np.nan, 3, 1, np.nan, 0])
    pm.set_data({"x": x, "count": np.nan_to_num(y, nan=7).astype(int), "seen": y >= 0}, model)
    draws = from_dict({"posterior": {"b": np.full((1, 40), 0.5)}})
    pm.compute_log_likelihood(draws, model=model, progressbar=False)
    expected = expected_rows(y, np.exp(0.5 * x))
    np.testing.assert_allclose(draws.log_likelihood["y"][0, 0], expected, rtol=1e-9)
    predicted = pm.sample_posterior_predictive(draws, model, random_seed=1, progressbar=False)
    np.testing.assert_array_equal(predicted.observed_data["y"], y)
    unseen = np.isnan(predicted.posterior_predictive["y"].values)
    assert unseen.shape == (1, 40, 5)
    share = np.exp(expected_rows(np.nan, np.exp(0.5 * x))).mean()
    assert stats.binomtest(int(unseen.sum()), unseen.size, share).pvalue > 1e-3


@pytest.mark.parametrize("copy", [clone_model, freeze_dims_and_data])
def test_a_copy_of_a_model_keeps_its_unselected_rows(copy):
    np.testing.assert_allclose(
        rows(copy(swappable(dims="row")), b=0.0), expected_rows([2, np.nan, 0], 1.0), rtol=1e-9
    )


@pytest.mark.parametrize("filler", [0, -1.5, np.inf, np.nan])
@pytest.mark.parametrize("wrap", [np.array, pd.Series, lambda x: pm.Data("seen", np.array(x))])
def test_the_outcome_of_an_unselected_row_is_ignored(filler, wrap):
    with pm.Model() as model:
        counts(observed=[1, filler, 0], selected=wrap([True, False, True]))
    np.testing.assert_allclose(rows(model), expected_rows([1, np.nan, 0], 2.0), rtol=1e-9)


@pytest.mark.parametrize(
    ("observed", "selected", "message"),
    [
        ([1, 2], [1, 0, 1], r"shape \(3,\), and `observed` has \(2,\)"),
        ([1, 2, 3], [1, 2, None], "neither 0 nor 1 in rows 1, 2"),
        ([1, None, 3], [1, 1, 0], "no observed value in row 1,"),
        ([1, 2], ["yes", "no"], "must be 1 or True"),
    ],
)
def test_a_bad_indicator_is_refused(observed, selected, message):
    with pm.Model(), pytest.raises(DataError, match=message):
        counts(observed=observed, selected=selected)


def test_an_indicator_needs_outcomes():
    with pm.Model(), pytest.raises(SpecificationError, match="Pass both"):
        counts(selected=[1, 0])


@pytest.mark.parametrize(
    ("change", "message"), [({"seen": [1, 2, 0]}, "must be 0 or 1"), ({"seen": [1]}, "Change both")]
)
def test_a_bad_indicator_is_refused_after_a_swap_too(change, message):
    with pm.Model() as model:
        counts(observed=pm.Data("count", [2, 0, 0]), selected=pm.Data("seen", [1, 0, 1]))
        pm.set_data(change)
    with pytest.raises(AssertionError, match=message):
        rows(model)


@pytest.mark.parametrize("kind", WITH_A_GAP)
def test_observe_keeps_the_unselected_rows(kind):
    with pm.Model() as model:
        counts(shape=3)
    once = pm.observe(model, {"y": WITH_A_GAP[kind]})
    twice = pm.observe(pm.observe(model, {"y": [5, 5, 5]}), {"y": WITH_A_GAP[kind]})
    for observed in (once, twice):
        np.testing.assert_allclose(rows(observed), expected_rows([1, np.nan, 0], 2.0), rtol=1e-9)


def test_observe_refuses_text():
    with pm.Model() as model:
        counts(shape=2)
    with pytest.raises(DataError, match="must be numbers"):
        pm.observe(model, {"y": ["a", None]})


def test_observe_keeps_the_unselected_rows_of_a_regression():
    rng = np.random.default_rng(3)
    w, y = rng.normal(size=40), rng.poisson(2, 40)
    seen = w + rng.normal(size=40) > 0
    data = pd.DataFrame({"w": w, "y": np.where(seen, y, np.nan), "seen": seen})
    model = SelectionModel("y ~ 1", "seen ~ w", data, family="poisson").pymc_model
    point = {"beta": [np.log(2)], "gamma": [0.3, 1.0], "alpha": -0.5}
    for hidden in (~seen, seen):
        expected = expected_rows(np.where(hidden, np.nan, y), 2.0, 0.3 + w)
        for given in (
            np.ma.masked_array(y, hidden),
            pd.Series(y, dtype=object).mask(hidden, pd.NA),
        ):
            found = rows(pm.observe(model, {"y": given}), **point)
            np.testing.assert_allclose(found, expected, atol=1e-9)
