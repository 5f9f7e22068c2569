"""The Poisson-lognormal distribution, which PyMC lacks."""

import math

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayesel._distributions.special import log_poisson_lognormal
from bayesel._math.tensors.tools import as_float
from bayesel._math.types import Value

# NumPy draws no Poisson variate with a mean near 2^63.
_LARGEST_LOG_MEAN = math.log(1e15)


class PoissonLognormalRV(SymbolicRandomVariable):
    name = "poisson_lognormal"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("PoissonLognormal", "\\operatorname{PoissonLognormal}")

    @classmethod
    def rv_op(
        cls,
        log_mu: TensorVariable,
        sigma: TensorVariable,
        *,
        size: Variable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        inputs = [normalize_rng_param(rng), normalize_size_param(size), log_mu, sigma]
        rng, size, log_mu, sigma = inner = [x.type() for x in inputs]
        if rv_size_is_none(size):
            size = implicit_size_from_params(log_mu, sigma, ndims_params=cls.ndims_params)
        rng, log_rate = pt.random.normal(log_mu, sigma, size=size, rng=rng, return_next_rng=True)
        rate = pt.exp(pt.minimum(log_rate, _LARGEST_LOG_MEAN))
        outputs = pt.random.poisson(rate, rng=rng, return_next_rng=True)
        return cls(inputs=inner, outputs=list(outputs))(*inputs)


class PoissonLognormal(Discrete):
    """Y given Z is Poisson with mean exp(log_mu + sigma Z), and Z is standard normal."""

    rv_type = PoissonLognormalRV
    rv_op = PoissonLognormalRV.rv_op

    @classmethod
    def dist(cls, log_mu: Value, sigma: Value, **kwargs: object) -> TensorVariable:
        return super().dist([as_float(log_mu), as_float(sigma)], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, log_mu: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        return pt.full_like(rv, pt.floor(pt.exp(log_mu)))

    def logp(
        value: TensorVariable, log_mu: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        total = log_poisson_lognormal(pt.maximum(as_float(value), 0.0), log_mu, sigma)
        return check_parameters(pt.switch(value < 0, -np.inf, total), sigma > 0, msg="sigma > 0")
