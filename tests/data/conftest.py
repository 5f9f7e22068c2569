import numpy as np
import pandas as pd
import pytest

from bayesel._data.preparation import prepare


@pytest.fixture
def data():
    rng = np.random.default_rng(7)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.poisson(3, n) + 1,
            "d": np.arange(n) % 3 > 0,
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "age": rng.integers(20, 60, n),
            "g": rng.choice(["north", "south", "west"], n),
            "b": rng.integers(0, 2, n),
        }
    ).astype({"d": int})


@pytest.fixture
def build():
    """`prepare` with defaults. In `data`, every third row from row 0 is unselected."""

    def call(data, outcome="y ~ x", selection="d ~ x + z", support="count", **options):
        options.setdefault("unselected_need_mean", True)
        return prepare(outcome, selection, data, support=support, family_name="test", **options)

    return call


@pytest.fixture
def assert_same():
    def check(first, second):
        for name in ("X", "W", "y", "selected"):
            np.testing.assert_array_equal(getattr(first, name), getattr(second, name), strict=True)

    return check
