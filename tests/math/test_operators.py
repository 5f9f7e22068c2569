"""A user's formula must mean in a kernel and in a graph what it means in NumPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import bayesel
from bayesel import ops
from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.rows import RowLikelihood

Y, ETA = np.array([-7.0, -2.0, 0.0, 1.0, 2.5, 49.0]), np.array([0.0, 1, 0, 1, -3, 2])
YES = True
FORMULAS = {
    "where": lambda y, row: ops.where(y == 0, 1.0, 0.3) + ops.where(row.mu != 1, y, 0.1),
    "equal": lambda y, row: ops.where(ops.equal(y, row.mu), 1.0, ops.where(y, 2.0, 3.0)),
    "derived": lambda y, row: ops.where(ops.maximum(y, 0.0) + 1 == 1, 1.0, 0.0),
    "products": lambda y, row: (y == 0) * row.mu + y * (y != 1) - (y > 0) + np.float64(3) * (y < 0),
    "doubles": lambda y, row: ops.log(0.25 + (y == 0) * 0.5) + (1 - (y > 1)) / 3,
    "logic": lambda y, row: 1.0 * ((y == 0) & (row.mu < 1) | ~(y != 1) ^ (YES & (y > 2))),
    "division": lambda y, row: y % 5 + y // 49 + y % -2 + 7 // (abs(y) + 1) + 7 % (abs(y) + 2),
    "powers": lambda y, row: (y / 7) ** 17 + 2**y + (-1) ** (y // 1) + y**row.mu + y**0,
}


class Formula(bayesel.Family):
    support, links = "real", ("identity",)

    def __init__(self, formula):
        self.formula = formula

    def log_density(self, y, row):
        return self.formula(y, row)

    def variance(self, row):
        return 1.0


def value_of(graph):
    return graph.eval(mode=pytensor.compile.Mode("py", None))


@pytest.mark.parametrize("name", FORMULAS)
def test_operators_mean_the_same_on_every_backend(name):
    recipe = Recipe.choose(Formula(FORMULAS[name]))
    expected = recipe.row(ETA, ()).log_density(Y)
    kernel = RowLikelihood(recipe, ETA, 0.0, 0.0).term("log_f", Y)
    graph = value_of(recipe.row(pt.constant(ETA), ()).log_density(pt.constant(Y)))
    np.testing.assert_allclose([kernel, graph], [expected] * 2, rtol=1e-12)


def test_equality_of_bare_tensors_is_refused_with_the_cure():
    y = pt.as_tensor(Y)
    with pytest.raises(TypeError, match="ops.equal"):
        ops.where(y == 0, 1.0, 0.0)
    assert list(value_of(ops.where(ops.equal(y, 0), 1.0, 0.0))) == [0, 0, 1, 0, 0, 0]


def test_plain_conditions_keep_working():
    kind = "a"
    assert ops.where(kind == "a", 1.0, 2.0) == 1.0
    with pytest.raises(TypeError, match="`not`"):
        ops.where(-2, 1.0, 2.0)


def test_the_sum_of_two_conditions_is_refused():
    rows = RowLikelihood(Recipe.choose(Formula(lambda y, row: (y > 0) + (y > 1))), ETA, 0.0, 0.0)
    with pytest.raises(bayesel.SpecificationError, match="join two conditions"):
        rows.term("log_f", Y)


def test_a_binary_family_may_negate_and_join_conditions_inside_its_sum():
    class Coin(bayesel.Family):
        support, links, kind = "binary", ("logit",), "plain"

        def log_density(self, y, row):
            log_p = ops.where(~(y == 0) & (row.mu > 0), row.log_mu, ops.log1p(-row.mu))
            return ops.where(self.kind == "plain", log_p, 0.0)

        def variance(self, row):
            return row.mu * (1 - row.mu)

    recipe, p = Recipe.choose(Coin(), dependence="linear"), special.expit(ETA)
    expected = np.log((1 - p) * special.ndtr(-0.25) + p * special.ndtr(-0.75))
    case = recipe.joint(*map(pt.constant, (ETA, np.float64(0.25), np.float64(0.5))), (), 1.0)
    graph = value_of(recipe.mechanism._log_probability(case, False))
    kernel = RowLikelihood(recipe, ETA, 0.25, 0.5).term("unselected")
    np.testing.assert_allclose([kernel, graph], [expected] * 2)


def test_a_mechanism_and_a_dependence_form_compare_values_in_a_graph():
    class Hurdle(bayesel.Dependence):
        def t(self, y, row):
            return (y == 0) * row.mean

    class Step(bayesel.Mechanism):
        def log_cdf(self, h):
            return (h != 0) * -1.0

    case = Recipe.choose("normal", None, Step(), Hurdle()).joint(pt.constant(ETA + 5), 0, 1, [1], 1)
    assert list(value_of(Step()._log_weight(case, pt.constant(Y), True))) == [0, 0, -1, 0, 0, 0]
