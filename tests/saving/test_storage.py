import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from bayesel import DataError, SelectionWarning, SpecificationError
from bayesel._data.formulas.safety import check_formula_is_safe
from bayesel._saving.storage import from_dataset, to_dataset

DAYS = pd.date_range("2020-03-01", periods=120)
ARRAYS = ("X", "W", "y", "selected", "kept", "trials", "offset", "selection_offset", "freq_weights")


@pytest.fixture
def round_trip(tmp_path, build):
    def check(sample, new, **options):
        to_dataset(sample).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
        stored = xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf")
        again = build(**from_dataset(stored), **options)
        for name in ARRAYS:
            np.testing.assert_array_equal(getattr(again, name), getattr(sample, name))
        for name in ("outcome_terms", "selection_terms", "outcome_name", "notes"):
            assert getattr(again, name) == getattr(sample, name)
        assert repr(again.design.covariates) == repr(sample.design.covariates)
        pd.testing.assert_frame_equal(again.frame, sample.frame, check_freq=False)
        rows = [s.design.rows(new, ["outcome"]).X for s in (sample, again)]
        np.testing.assert_array_equal(*rows)

    return check


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 245, 2, name="row"),
        pd.Index(["é", "", "b"] * 40),
        pd.Index([1, "a", (2, 3)] * 40, tupleize_cols=False),
        DAYS,
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.to_period("M"),
        pd.MultiIndex.from_arrays([["a", "b"] * 60, DAYS], names=["who", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_survives(data, build, round_trip, index):
    round_trip(build(data.set_axis(index)), data)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: pd.Categorical.from_codes(k, [3, 1, 2, 9], ordered=True),
        lambda k: pd.Categorical.from_codes(k, ["3", "1", "2"]),
        lambda k: pd.cut(k, [-1, 0.5, 1.5, 2]),
        lambda k: (k > 0).astype("boolean"),
        lambda k: k.astype("Int16"),
        lambda k: k.astype("double[pyarrow]"),
        lambda k: k.map({0: "b", 1: "a", 2: "c"}).astype(pd.ArrowDtype(pa.string())),
        lambda k: k.map({0: 1.5, 1: "a", 2: Decimal("2.5")}),
        lambda k: DAYS[k],
        lambda k: DAYS[k].date,
    ],
)
def test_any_levels_survive_with_their_order_and_type(data, build, round_trip, make):
    data["a/b é"] = make(data.age % 3)
    round_trip(build(data, "y ~ C(`a/b é`) * x"), data[3:5])


def test_splines_dropped_rows_and_arrays_survive(data, build, round_trip):
    new = data[20:23].assign(x=0.123)
    data = data.assign(
        z=data.z.astype("Float64").mask(data.index == 1),
        g=data.g.mask(data.index == 3),
        y=data.y.astype(str).where(data.d == 1, " "),
    )
    options = {"support": "bounded_count", "unselected_need_mean": False}
    formulas = "y ~ bs(x, df=5) + g + scale(np.log1p(age))", "~ poly(z, 2)"
    given = {"trials": 30, "offset": "b", "freq_weights": data.age, "selection_offset": data.x}
    with pytest.warns(SelectionWarning, match="Dropped 1"):
        sample = build(data, *formulas, missing="drop", **given, **options)
    with pytest.warns(SelectionWarning, match="Dropped 1"):
        round_trip(sample, new, **options)


@pytest.mark.parametrize("term", ["mine(x)", "abs(x)", "I(x.abs())", "np.sinc(x)"])
def test_a_model_that_cannot_be_saved_whole_says_so(data, build, term):
    sample = build(data, f"y ~ {term}", functions={"mine": np.tanh, "abs": np.tanh})
    with pytest.raises(SpecificationError, match="cannot be saved whole.*compute the column first"):
        to_dataset(sample)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ open({path!r}, 'w')",
        "I(open({path!r}, 'w').close()) ~ x",
        "y ~ np.save({path!r}, x)",
        "y ~ I(x.to_csv({path!r}))",
        "y ~ I([open({path!r}, 'w') for _ in x])",
        "y ~ I(x.__class__)",
        "y ~ center(x, _state=1)",
        "y ~ I(x + 9 ** 9 ** 9)",
        "y ~ unknown",
    ],
)
def test_a_formula_outside_the_allow_list_is_refused_unrun(data, build, tmp_path, formula):
    dataset = to_dataset(build(data))
    layout = json.loads(dataset.attrs["layout"])
    layout["outcome"] = formula.format(path=str(tmp_path / "written"))
    with pytest.raises(DataError, match="saved formula is refused"):
        from_dataset(dataset.assign_attrs(layout=json.dumps(layout)))
    assert not list(tmp_path.iterdir())


def test_the_allow_list_knows_the_columns():
    formula = "log(y) ~ I((`a b` > 10**3) & ~(g == 'n')) + C(g, contr.sum) + np.sin(np.pi * y)"
    check_formula_is_safe(formula, ["y", "a b", "g"])
    with pytest.raises(SpecificationError, match="uses g"):
        check_formula_is_safe(formula, ["y", "a b"])


def test_damaged_or_foreign_data_get_a_clear_error(data, build):
    for dataset in (xr.Dataset(), to_dataset(build(data)).drop_vars("column_0")):
        with pytest.raises(DataError, match="damaged"):
            from_dataset(dataset)
