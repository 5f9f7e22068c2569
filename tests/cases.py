"""Simulated problems, and the likelihood written out again with SciPy alone."""

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesel

FORMULAS = "y ~ x", "s ~ x + w"
EXTRAS = {
    "bernoulli": {},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"phi": 3.0},
    "exponential": {},
    "gamma": {"phi": 2.5},
    "inverse_gaussian": {"phi": 4.0},
    "normal": {"sigma": 1.3},
    "student_t": {"sigma": 1.3, "nu": 5.0},
    "poisson_lognormal": {"sigma": 0.6},
}
TRIALS = 6
OLDER_MODELS = {
    "heckman": {"family": "normal"},
    "two_step": {"family": "normal"},
    "selection_t": {"family": "student_t"},
    "bivariate_probit": {"family": "bernoulli", "link": "probit", "mechanism": "gaussian_copula"},
    "terza": {"family": "poisson_lognormal"},
}


def reference_model(case, dataset, **options):
    chosen = OLDER_MODELS.get(case.get("model")) or {
        name: case.get(name) for name in ("family", "mechanism", "dependence", "auxiliary")
    }
    data = dataset(case["data"])
    return bayesel.SelectionModel(case["outcome"], case["selection"], data, **chosen | options)


def scipy_law(family, mu, extra=None):
    return {
        "bernoulli": lambda: stats.bernoulli(mu),
        "binomial": lambda: stats.binom(extra, mu / extra),
        "poisson": lambda: stats.poisson(mu),
        "negative_binomial": lambda: stats.nbinom(extra, extra / (extra + mu)),
        "exponential": lambda: stats.expon(scale=mu),
        "gamma": lambda: stats.gamma(extra, scale=mu / extra),
        "inverse_gaussian": lambda: stats.invgauss(mu / extra, scale=extra),
        "normal": lambda: stats.norm(mu, extra),
    }[family]()


def truth(family="poisson", alpha=0.5, **changes):
    coefficients = {"beta[Intercept]": 0.4, "beta[x]": 0.5, "gamma[Intercept]": -0.1}
    coefficients |= {"gamma[x]": 0.3, "gamma[w]": 0.9, "alpha": alpha}
    return coefficients | EXTRAS[family] | changes


def draw(family="poisson", mechanism="probit", n=1500, seed=0, alpha=0.5):
    """A sample made without the package, under the default dependence form."""
    rng, p = np.random.default_rng(seed), truth(family, alpha)
    x, w = rng.normal(size=(2, n))
    eta = p["beta[Intercept]"] + p["beta[x]"] * x
    tau = p["gamma[Intercept]"] + p["gamma[x]"] * x + p["gamma[w]"] * w
    if family in ("student_t", "poisson_lognormal") or mechanism == "gaussian_copula":
        z, other = rng.normal(size=(2, n))
        stretch = np.sqrt(p["nu"] / rng.chisquare(p["nu"], n)) if "nu" in p else 1.0
        seen = tau + stretch * (alpha * z + other) / np.hypot(1, alpha) > 0
    if family == "student_t":
        y = eta + p["sigma"] * stretch * z
    elif family == "poisson_lognormal":
        y = rng.poisson(np.exp(eta + p["sigma"] * z))
    else:
        trials = {"bernoulli": 1, "binomial": TRIALS}.get(family)
        mu = trials * special.expit(eta) if trials else eta if family == "normal" else np.exp(eta)
        law = scipy_law(family, mu, trials or next(iter(EXTRAS[family].values()), None))
        if mechanism == "gaussian_copula":
            y = law.ppf(stats.norm.cdf(z))
        else:
            y = law.rvs(random_state=rng)
            h = tau + alpha * y / mu
            if family == "normal":
                h = tau * np.hypot(1, alpha) + alpha * (y - mu) / p["sigma"]
            seen = (
                rng.random(n)
                < {
                    "probit": lambda: stats.norm.cdf(h),
                    "logit": lambda: special.expit(h),
                    "cloglog": lambda: -np.expm1(-np.exp(h)),
                    "exponential": lambda: -np.expm1(-np.exp(tau) - alpha * y / mu),
                }[mechanism]()
            )
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "s": seen.astype(int), "x": x, "w": w})


def model_of(data, family="poisson", formulas=FORMULAS, **options):
    options |= {"trials": TRIALS} if family == "binomial" else {}
    return bayesel.SelectionModel(*formulas, data, family=family, **options)
