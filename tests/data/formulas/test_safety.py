import pandas as pd
import pytest

from bayesel import SpecificationError
from bayesel._data.formulas.safety import check_formula_is_safe

TABLE = pd.DataFrame({"y": [1.0], "x": [2.0], "g": pd.Categorical(["a"])})


@pytest.mark.parametrize(
    "code",
    [
        "x + I([0]) * 800",
        "x + 800 * I(data=(0,))",
        "x + I(I([0]) + I([0])) * 800",
        "g == I('a') * 800",
        "g == I('%800d') % 1",
        "np.where(x > 0, 'a', None) * 800",
        "np.where(x > 0, g, g) * 800",
        "np.where(x > 0, Q('g'), 0) * 800",
        "x + (9**99) ** 99",
        "x + abs(9) ** I(999)",
        "x + ((1 < 2) + (1 < 2)) ** 9999",
        "x + (([1] < [2]) * 9) ** 9999",
        "x + np.power(10**30, 800)",
        "x + np.square(np.square(10**30))",
        "np.where(x > 0, 9, None) ** 800",
        "np.where(x > 0, 9, 10**30) ** 800",
        "np.power(9, x, dtype='object')",
        "x + np.abs([[1], [2]]) + np.abs([[[1]], [[2]]])",
        "np.abs([x, x, x])",
        "poly(x, 1) * scale(x)",
        "poly(poly(x, 400), 400)",
        "poly(x, np.abs(800))",
        "bs(x, None, None, 800)",
    ],
)
def test_a_formula_that_could_fill_the_memory_is_refused(code):
    with pytest.raises(SpecificationError, match="of any size"):
        check_formula_is_safe(f"y ~ I({code})", TABLE)


@pytest.mark.parametrize(
    "term",
    [
        "I(x * 10**3 - 2**-3 + (x / 10**20) ** 2 + 2**x + x % 5 + x // 10)",
        "I(np.where(g == 'a', x, 0) * 1000)",
        "I(np.isin(g, ['a', 'b']) * x**2)",
        "I(((x > 1) + (x > 2) * 3) ** 2)",
        "I(np.clip(x, 0, None) ** 2 + np.minimum(x, 10**20) * 2)",
        "I(np.digitize(x, [1, 2, 3]) * 10 + np.round(np.power(x, 2), 1))",
        "np.where(x > 0, 'high', 'low')",
        "C(g, contr.custom([[1, 0], [0, 1], [-1, -1]]), levels=['a', 'b', 'c'])",
        "C(g, {'first': [1, -1]}) + C(g, Treatment('a')) + C(x > 1, contr.sum)",
        "bs(x, df=2 + 3, degree=2) + bs(x, None, [np.log(2), 3]) + scale(poly(x, 2, raw=True))",
        "cr(x, knots=np.log([1, 2]) * 2, constraints='center') + cc(x, 4, constraints=[[1, 1]])",
    ],
)
def test_reasonable_formulas_are_allowed(term):
    assert check_formula_is_safe(f"y ~ {term}", TABLE) is None
