import ctypes
import platform
import re

import mpmath as mp
import numpy as np
import pytest

from bayesel import ops
from bayesel._distributions import special
from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.compiled.kernels import source
from bayesel._math.simd import native
from bayesel._math.simd.jet import Jet
from bayesel._math.simd.program import CHUNK, LANES, Program

BOTH_SIGNS = [-300, -38, -7.3, -1, -1e-3, -1e-12, 0, 1e-9, 0.3, 2, 11, 36]
POSITIVE = [1e-30, 1e-5, 0.2, 0.71, 1, 1.42, 7.9, 8.1, 300, 1e9]


def compiled(function, points):
    """The value and the first two derivatives of `function`, from machine code."""
    program = Program(order=2)
    with program.loop("%rows", step=LANES) as row:
        result = function(Jet(program.read(0, row), {(0,): 1.0}))
        terms = [result.value, *(result.derivatives.get(key, 0.0) for key in [(0,), (0, 0)])]
        for column, term in enumerate(terms):
            program.write(column, row, term)
    kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
    inputs, outputs = np.resize(np.array(points, float), CHUNK), np.zeros((3, CHUNK))
    kind(native.load(program.source()).address)(inputs.ctypes.data, outputs.ctypes.data, CHUNK)
    return outputs[:, : len(points)]


def exact_log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (ops.exp, mp.exp, [*BOTH_SIGNS, 700]),
        (ops.expm1, mp.expm1, BOTH_SIGNS[1:]),
        (ops.log, mp.log, POSITIVE),
        (ops.log1p, mp.log1p, [-0.999, -0.4, -1e-20, *POSITIVE]),
        (ops.sqrt, mp.sqrt, POSITIVE),
        (ops.arctan, mp.atan, BOTH_SIGNS),
        (ops.log_ndtr, exact_log_ndtr, BOTH_SIGNS[:-1]),
        (ops.log_sigmoid, lambda x: -mp.log1p(mp.exp(-x)), BOTH_SIGNS[1:]),
        (ops.log1mexp, lambda x: mp.log1p(-mp.exp(x)), BOTH_SIGNS[:6]),
        (ops.gammaln, mp.loggamma, [x for x in POSITIVE if x != 1]),
        (special.log_gumbel_cdf, lambda x: mp.log(-mp.expm1(-mp.exp(x))), [-300, -21, -7, 0, 1]),
        (lambda x: x**3 / (2 + x) ** 0.3, lambda x: x**3 / (2 + x) ** 0.3, POSITIVE),
    ],
)
def test_functions_and_their_derivatives_agree_with_mpmath(function, exact, points):
    found = compiled(function, points)
    with mp.workdps(80):
        expected = [[float(mp.diff(exact, mp.mpf(x), n)) for x in points] for n in range(3)]
    np.testing.assert_allclose(found[0], expected[0], rtol=2e-13)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-9, atol=1e-15)


def test_the_ends_of_the_range_are_those_of_ieee_arithmetic():
    ends = [-np.inf, -1.0, 0.0, np.inf, np.nan, -800, 800]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(ops.exp, ends)[0], np.exp(ends), rtol=1e-15)
        np.testing.assert_allclose(compiled(ops.log, ends)[0], np.log(ends), rtol=1e-15)


def test_the_normal_quantile_inverts_the_log_cdf_in_both_tails():
    z = [-400, -38, -5, -1, -0.4, -1e-3, 0.2, 1.5, 6]
    log_p = [float(exact_log_ndtr(mp.mpf(x))) for x in z]
    np.testing.assert_allclose(
        compiled(special.normal_quantile, log_p)[0], z, rtol=1e-12, atol=1e-14
    )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the mnemonics are those of x86")
def test_a_kernel_is_made_of_packed_instructions_and_calls_nothing():
    code = native.assembly(source(Recipe.choose("poisson"), "unselected", 1))
    packed, scalar = (len(re.findall(rf"(mul|add|div)\d*{kind}d\b", code)) for kind in "ps")
    assert packed > 20 * max(scalar, 1)
    assert "call" not in code
