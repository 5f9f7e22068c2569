"""Draw from the posterior."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayesel._errors import SpecificationError, warn
from bayesel._estimation.mode.diagnostics import exclusion_warning
from bayesel._estimation.mode.search import point_at, survey
from bayesel._estimation.objective import Objective
from bayesel._estimation.posterior import diagnostics
from bayesel._estimation.posterior.density import Density
from bayesel._estimation.posterior.marginal import approximate_marginal
from bayesel._estimation.posterior.whitening import whiten_along, whiten_at
from bayesel._progress import status

# The second is for another try, after divergences.
TARGET_ACCEPT, CAREFUL_ACCEPT = 0.9, 0.99
# The arguments of `pm.sample` that need no PyMC graph.
_DIRECT = {
    *("draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "nuts"),
    *("discard_tuned_samples", "blas_cores"),
}


def _start(density: Density, rng: np.random.Generator) -> np.ndarray:
    """Up to two standard deviations from the centre each way, where the density is not tiny."""
    u = rng.uniform(-2, 2, density.size)
    centre = density(0 * u)[0]
    for _ in range(20):
        if density(u)[0] > centre - 20 - 4 * density.size:
            break
        u /= 2
    return u


def _dataset(objective: Objective, variables: dict[str, np.ndarray]) -> xr.Dataset:
    parameters = objective.parameters
    arrays = {
        name: (["chain", "draw", *parameters.dims.get(name, [])][: value.ndim], value)
        for name, value in variables.items()
    }
    chains, draws = variables["beta"].shape[:2]
    coords = parameters.coords if variables["beta"].ndim == 3 else {}
    return xr.Dataset(arrays, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def _with_nutpie(density: Density, options: dict[str, Any]) -> xr.DataTree:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model = from_pyfunc(
        density.size,
        lambda: density,
        lambda *seeds: lambda u: {"u": np.array(u)},
        [np.dtype(float)],
        [(density.size,)],
        ["u"],
        make_initial_point_fn=lambda seed: _start(density, np.random.default_rng(seed)),
    )
    nuts = dict(options["nuts"])
    if "max_treedepth" in nuts:
        nuts["maxdepth"] = nuts.pop("max_treedepth")
    tune = 500 if options.get("tune") is None else max(options["tune"], 1)
    started = time.perf_counter()
    sampler = nutpie.sample(
        model,
        draws=options["draws"],
        tune=tune,
        chains=options["chains"],
        cores=options.get("cores"),
        seed=int(options["random_seed"].integers(2**62)),
        save_warmup=not options.get("discard_tuned_samples", True),
        progress_bar=bool(options.get("progressbar", True)) and not options.get("quiet"),
        blocking=False,
        **nuts,
    )
    try:
        idata = sampler.wait()
    except BaseException:
        # nutpie would hand back the unfinished chains of an interrupted run as a result.
        sampler.cancel()
        raise
    objective = density.objective
    for group in {"posterior", "warmup_posterior"} & set(idata.children):
        values = density.values(idata[group]["u"].to_numpy())
        attrs = dict(idata[group].attrs)
        idata[group] = _dataset(objective, objective.parameters.variables(values)).assign_attrs(
            attrs
        )
    idata["posterior"].attrs |= {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "sampling_time": time.perf_counter() - started,
        "tuning_steps": tune,
        "target_accept": nuts["target_accept"],
    }
    return idata


def _with_pymc(
    density: Density, model: Any, alpha: float | None, options: dict[str, Any]
) -> xr.DataTree:
    """`pm.sample` on the public model, from starts around the mode."""
    import pymc as pm

    parameters = density.objective.parameters
    if alpha is not None:
        model = pm.do(model, {"alpha": np.float64(alpha)})
    free = {variable.name for variable in model.free_RVs}
    starts = [
        {name: values[place] for name, place in parameters.blocks.items() if name in free}
        for _ in range(options["chains"])
        for values in [density.values(_start(density, options["random_seed"]))]
    ]
    sampler = options.get("nuts_sampler") or ("pymc" if "step" in options else "nutpie")
    if {"init", "callback", "trace"} & set(options) or isinstance(options.get("initvals"), list):
        sampler = options.get("nuts_sampler") or "pymc"
    # PyMC's jitter of +-1 would throw a chain far from the mode, in the data's units.
    defaults: dict[str, Any] = {"nuts_sampler": sampler, "initvals": starts}
    if sampler == "nutpie":
        defaults["initvals"] = starts[0]
        options["compile_kwargs"] = {"jitter_rvs": set(), **options.get("compile_kwargs", {})}
        options["nuts"] = {"adaptation": "low_rank", **options["nuts"]}
    elif sampler == "pymc":
        defaults["init"] = "adapt_full"
    else:
        options["nuts"] = {"jitter": False, **options["nuts"]}
    if "step" in options:
        del options["nuts"]
    if isinstance(options.get("initvals"), dict):
        options["initvals"] = starts[0] | options["initvals"]
    idata = pm.sample(model=model, compute_convergence_checks=False, **defaults | options)
    posterior = idata["posterior"].to_dataset()
    shape = posterior["beta"].shape[:2]
    parts = [
        np.reshape(posterior[name].to_numpy(), (*shape, -1))
        if name in free
        else np.full((*shape, 1), alpha)
        for name in parameters.blocks
    ]
    variables = parameters.variables(np.concatenate(parts, axis=-1))
    idata["posterior"] = _dataset(density.objective, variables).assign_attrs(posterior.attrs)
    return idata


def _log_prior(objective: Objective, posterior: Any, names: list[str]) -> xr.Dataset:
    """Each variable's log prior density, on the scale on which it is reported."""
    parameters, priors = objective.parameters, objective.priors
    shape = posterior["alpha"].shape
    parts = [posterior[name].to_numpy().reshape(*shape, -1) for name in parameters.blocks]
    theta = np.concatenate(parts, axis=-1).reshape(-1, len(parameters.labels))
    theta[:, objective.is_log] = np.log(theta[:, objective.is_log])
    terms = objective.tilt * theta - (theta @ priors.matrix.T - priors.shift) ** 2 / 2
    if objective.given.size:
        terms[:, objective.given] = [objective.given_terms(row)[0] for row in theta]
    half = objective.lower[objective.alpha] == 0 and priors.is_default[objective.alpha]
    totals = {
        name: terms[:, place].reshape(*shape, -1).sum(axis=-1)
        + priors.log_constant(place, half and name == "alpha")
        for name, place in parameters.blocks.items()
        if name in names
    }
    return _dataset(objective, totals)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    if "model" in options or not options.pop("return_inferencedata", True):
        raise SpecificationError(
            "sample() uses its own model and returns a DataTree. For anything else, call "
            "pm.sample(model=model.pymc_model)."
        )
    if options.get("nuts_sampler") == "nutpie":
        del options["nuts_sampler"]
    nuts = {**options.pop("nuts_sampler_kwargs", {}), **options.get("nuts", {})}
    nuts |= {
        name: options.pop(name) for name in ("target_accept", "max_treedepth") if name in options
    }
    seed = options.get("random_seed")
    seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
    options = {"chains": 4} | options
    options |= {
        "nuts": {"target_accept": TARGET_ACCEPT} | nuts,
        "random_seed": np.random.default_rng(seed),
    }
    if min(options["draws"], options["chains"]) < 1 or not 0 < options["nuts"]["target_accept"] < 1:
        raise SpecificationError("draws and chains must be positive, and target_accept in (0, 1).")
    return options


def sample(
    objective: Objective,
    pymc_model: Callable[[], Any],
    alpha: float | None,
    log_prior: bool,
    **given: Any,
) -> xr.DataTree:
    check = given.pop("compute_convergence_checks", True)
    options = _options(given)
    may_retry = given.get("target_accept") is None and "target_accept" not in (
        given.get("nuts") or {}
    )
    curve, peaks = survey(objective)
    with status("Preparing the sampler (a first run compiles)"):
        if alpha is None:
            diagnostics.refuse_improper(objective, peaks[0].point, peaks[0].place)
            marginal = approximate_marginal(curve, peaks)
            density = Density(objective, whiten_along(objective, marginal, peaks[0].point))
            messages = exclusion_warning(objective) + diagnostics.alpha_warnings(curve, peaks)
        else:
            point = point_at(curve, alpha, 1e-8)
            diagnostics.refuse_improper(objective, point, "fixed")
            density, messages = Density(objective, whiten_at(objective, point)), []
        density(np.zeros(density.size))

    if set(options) <= _DIRECT:
        idata = _with_nutpie(density, options)
        if may_retry and idata["sample_stats"]["diverging"].any():
            options["nuts"]["target_accept"] = CAREFUL_ACCEPT
            if options.get("progressbar", True) and not options.get("quiet"):
                print(
                    f"Divergences: sampling again with target_accept={CAREFUL_ACCEPT}.",
                    file=sys.stderr,
                )
            idata = _with_nutpie(density, options)
    else:
        idata = _with_pymc(density, pymc_model(), alpha, options)

    names = [name for name in objective.parameters.blocks if name != "alpha" or alpha is None]
    if alpha is None:
        messages += diagnostics.missed_modes(
            objective, marginal, idata["posterior"]["alpha"].to_numpy()
        )
    if check:
        messages += diagnostics.convergence_warnings(idata, names)
    if log_prior:
        idata["log_prior"] = _log_prior(objective, idata["posterior"], names)
    idata["posterior"].attrs["warnings"] = "\n".join(messages)
    for message in messages:
        warn(message)
    return idata
