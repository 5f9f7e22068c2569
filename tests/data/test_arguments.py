import numpy as np
import pandas as pd
import polars as pl
import pytest

from bayesel import DataError, SelectionWarning, SpecificationError


@pytest.mark.parametrize(
    "form", [lambda s: s.name, lambda s: s, list, np.array, pl.Series, lambda s: s.astype("Int64")]
)
def test_an_argument_is_a_name_or_any_array(data, build, form):
    sample = build(data, offset="z", exposure=form(data.age), freq_weights=form(data.b))
    np.testing.assert_array_equal(sample.offset, data.z + np.log(data.age))
    np.testing.assert_array_equal(sample.freq_weights, data.b)
    assert sample.kept.all()
    assert sample.trials is sample.sampling_weights is sample.selection_offset is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freq_weights": 0.5}, "Impossible freq_weights.*sampling_weights="),
        ({"sampling_weights": "x"}, r"Impossible sampling_weights \(column 'x'\)"),
        ({"exposure": "b"}, "Impossible exposure"),
        ({"offset": np.inf}, "Infinite values in 'offset='"),
        ({"offset": "g"}, "not plain numbers in 'g'"),
        ({"offset": "w"}, "no column 'w'"),
        ({"offset": np.ones(3)}, "Wrong shape for offset"),
        ({"selection_offset": [None] + [1] * 119}, "Missing values: 'selection_offset=' in 1 row"),
        ({"offset": np.ma.masked_equal(np.arange(120), 1)}, "Missing values: 'offset=' in 1 row"),
        ({"freq_weights": pd.Series(1, index=range(119, -1, -1))}, "index of the Series"),
        ({"freq_weights": "d"}, "No unselected rows with a weight above 0"),
        ({"support": "bounded_count", "trials": 2}, "above the number of trials"),
        ({"support": "bounded_count", "trials": 20.5}, "Impossible trials"),
    ],
)
def test_impossible_values_are_refused(data, build, options, message):
    with pytest.raises(DataError, match=message):
        build(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": "bounded_count"}, "needs trials"),
        ({"trials": 20}, "takes no trials"),
        ({"support": "real", "exposure": "age"}, "takes no exposure"),
        ({"missing": "ignore"}, "missing must be"),
        ({"freq_weights": True}, "must be a column's name"),
    ],
)
def test_arguments_without_a_meaning_are_refused(data, build, options, message):
    with pytest.raises(SpecificationError, match=message):
        build(data, **options)


def test_a_table_of_frequencies_counts_as_its_repeated_rows(build):
    cells = {"y": [0, 1, 0, 0], "d": [1, 1, 0, 0], "z": [0, 1, 0, 1], "n": [9, 8, 7, 6]}
    assert len(build(cells, "y ~ z", "d ~ z", freq_weights="n").y) == 4


def test_a_missing_weight_drops_its_row_on_request(data, build):
    with pytest.warns(SelectionWarning, match="Dropped 1 of"):
        sample = build(data, sampling_weights=data.age.mask(data.index == 1), missing="drop")
    np.testing.assert_array_equal(sample.sampling_weights, data.age.drop(1))
