import numpy as np
import pytest

from bayesel import DataError


@pytest.mark.parametrize("unit", [1e-8, 1, 1e6])
def test_collinear_columns_are_named_in_any_units(data, build, unit):
    data["total"] = unit * (data.x + 3 * data.z)
    with pytest.raises(
        DataError, match=r"selection .*'total' is a linear combination of 'x', 'z'\."
    ):
        build(data, selection="d ~ x + age + z + total")


def test_each_dependent_column_is_named(data, build):
    with pytest.raises(DataError, match=r"'c' is constant.*'o' is always 0.*'x2' is a linear"):
        build(data.assign(c=0.1, o=0, x2=data.x.astype("float32")), "y ~ c + o + x + x2")


@pytest.mark.parametrize("level", ["east", "yonder"])
def test_a_level_of_the_unselected_alone_is_named(data, build, level):
    data.loc[[0, 3], "g"] = level
    with pytest.raises(DataError, match=r"outcome equation, among the selected rows: 'g\[T\."):
        build(data, "y ~ x + g")


def test_rows_of_weight_zero_do_not_identify_a_column(data, build):
    with pytest.raises(DataError, match="weight above 0: 'b' is constant"):
        build(data, selection="d ~ b", freq_weights="b")


def test_badly_scaled_columns_pass(data, build):
    data = data.assign(year=2018 + data.age % 3, big=data.x * 1e6, small=data.z * 1e-9)
    sample = build(data, "y ~ year + I(year**2) + big + small")
    np.testing.assert_array_equal(sample.X[:, 2], data.year**2)
