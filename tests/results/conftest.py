"""Models on simulated data, and a simulator that shares no code with the package."""

import functools
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayesel

# family, options, alpha and the family's own parameters
CASES = {
    "bernoulli": ("bernoulli", {}, {"alpha": -0.7}),
    "binomial": ("binomial", {"mechanism": "logit", "trials": "n"}, {"alpha": 0.8}),
    "poisson": ("poisson", {"exposure": "t", "selection_offset": "o"}, {"alpha": -0.6}),
    "negative_binomial": ("negative_binomial", {"mechanism": "cloglog"}, {"alpha": -0.5, "phi": 2}),
    "exponential": ("exponential", {"mechanism": "exponential"}, {"alpha": 0.8}),
    "gamma": ("gamma", {}, {"alpha": -0.7, "phi": 3.0}),
    "inverse_gaussian": ("inverse_gaussian", {"dependence": "linear"}, {"alpha": -0.3, "phi": 4}),
    "normal": ("normal", {"offset": "o"}, {"alpha": 0.9, "sigma": 1.5}),
    "student_t": ("student_t", {}, {"alpha": 0.9, "sigma": 1.5, "nu": 6.0}),
    "poisson_lognormal": ("poisson_lognormal", {}, {"alpha": -0.8, "sigma": 0.5}),
    "bivariate_probit": (
        "bernoulli",
        {"link": "probit", "mechanism": "gaussian_copula"},
        {"alpha": 0.9},
    ),
}
COEFFICIENTS = {
    "beta[Intercept]": 0.3,
    "beta[x]": 0.4,
    "gamma[Intercept]": 0.5,
    "gamma[x]": -0.3,
    "gamma[z]": 0.9,
}


def covariates(size):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "z": rng.normal(size=size),
            "n": rng.integers(3, 9, size),
            "t": rng.uniform(0.5, 2, size),
            "o": rng.normal(0, 0.3, size),
            "g": rng.choice(["a", "b", "c"], size),
            "w": rng.integers(0, 4, size),
        }
    )


def brute_force(name, data, rng):
    """y, and whether it is selected, for each row."""
    family, options, own = CASES[name]
    x, z, alpha, size = data["x"].to_numpy(), data["z"].to_numpy(), own["alpha"], len(data)
    eta, tau, rho = 0.3 + 0.4 * x, 0.5 - 0.3 * x + 0.9 * z, alpha / np.hypot(1, alpha)
    first = rng.normal(size=size)
    second = rho * first + np.sqrt(1 - rho**2) * rng.normal(size=size)
    if name == "normal":
        return eta + data["o"].to_numpy() + 1.5 * first, tau + second > 0
    if name == "student_t":
        scale = np.sqrt(6 / rng.chisquare(6, size))
        return eta + 1.5 * first * scale, tau + second * scale > 0
    if name == "poisson_lognormal":
        return rng.poisson(np.exp(eta + 0.5 * first)), tau + second > 0
    if name == "bivariate_probit":
        return 1 * (eta + first > 0), tau + second > 0
    mu = np.exp(eta)
    if name == "poisson":
        mu, tau = mu * data["t"].to_numpy(), tau + data["o"].to_numpy()
    law = {
        "bernoulli": lambda: stats.bernoulli(special.expit(eta)),
        "binomial": lambda: stats.binom(data["n"], special.expit(eta)),
        "poisson": lambda: stats.poisson(mu),
        "negative_binomial": lambda: stats.nbinom(2, 2 / (2 + mu)),
        "exponential": lambda: stats.expon(scale=mu),
        "gamma": lambda: stats.gamma(3, scale=mu / 3),
        "inverse_gaussian": lambda: stats.invgauss(mu / 4, scale=4),
    }[family]()
    y = law.rvs(size, random_state=rng)
    shift = alpha * y / (1 if options.get("dependence") == "linear" else law.mean())
    chance = {
        "probit": lambda: special.ndtr(tau + shift),
        "logit": lambda: special.expit(tau + shift),
        "cloglog": lambda: 1 - np.exp(-np.exp(tau + shift)),
        "exponential": lambda: 1 - np.exp(-np.exp(tau) - shift),
    }[options.get("mechanism", "probit")]()
    return y, rng.random(size) < chance


def posterior(params, chains=1, draws=1, jitter=0.0):
    """Draws at `params`, or around them, laid out as `sample` lays them out."""
    rng, variables, coords = np.random.default_rng(2), {}, {}
    for block, dim in (("beta", "outcome_term"), ("gamma", "selection_term")):
        labels = [label for label in params.keys() if label.startswith(block)]  # noqa: SIM118
        values = [params[label] for label in labels]
        coords[dim] = [label[len(block) + 1 : -1] for label in labels]
        noise = jitter * rng.normal(size=(chains, draws, len(labels)))
        variables[block] = (("chain", "draw", dim), values + noise)
    for name in ("alpha", "phi", "sigma", "nu"):
        if name in params:
            noise = jitter * rng.normal(size=(chains, draws))
            variables[name] = (("chain", "draw"), params[name] + noise)
    coords |= {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


@functools.cache
def build(name, size=600):
    family, options, own = CASES[name]
    data = covariates(size)
    y, selected = brute_force(name, data, np.random.default_rng(3))
    data = data.assign(y=np.where(selected, y, np.nan), d=selected)

    def model(frame=data, outcome="y ~ x", **more):
        return bayesel.SelectionModel(outcome, "d ~ x + z", frame, family, **options | more)

    one, params = model(), COEFFICIENTS | own

    @functools.cache
    def fit():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bayesel.SelectionWarning)
            return one.fit_mle()

    return SimpleNamespace(
        name=name,
        family=family,
        options=options,
        data=data,
        params=params,
        model=one,
        variant=model,
        fit=fit,
        draws=functools.partial(posterior, params),
        brute_force=functools.partial(brute_force, name),
    )


@pytest.fixture(params=CASES)
def case(request):
    return build(request.param)


@pytest.fixture
def named():
    return build


@pytest.fixture
def draws_at():
    return posterior
