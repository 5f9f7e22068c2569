"""The public PyMC model: real priors, and one observed `Selection`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayesel._data.design import Covariates
from bayesel._data.sample import Sample
from bayesel._distributions.dependence import correlation
from bayesel._errors import SpecificationError
from bayesel._estimation.objective import Objective
from bayesel._estimation.priors.given import distribution, log_densities
from bayesel._likelihood.pymc.fused import RegressionRV, row_inputs
from bayesel._likelihood.pymc.log_probability import SelectionInputs
from bayesel._likelihood.pymc.selection import observed_tensor


class _VectorInterval(Interval):
    """Each entry's own interval, for a vector that has one joint density."""

    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


def _scalar(objective: Objective, name: str, i: int) -> Any:
    priors = objective.priors
    if i in priors.given:
        return getattr(pm, priors.given[i].name)(name, **priors.given[i].arguments)
    positive = objective.is_log[i] or objective.lower[i] == 0
    if not priors.is_default[i]:
        return pm.HalfFlat(name) if positive else pm.Flat(name)
    sd = 1 / priors.matrix[i, i]
    if objective.is_log[i]:
        return pm.LogNormal(name, priors.shift[i] * sd, sd)
    return pm.HalfNormal(name, sd) if positive else pm.Normal(name, 0, sd)


def _block(objective: Objective, name: str, block: slice, alpha: Any) -> Any:
    """One vector variable, whatever mixture of default and given priors its entries have."""
    priors, dims = objective.priors, objective.parameters.dims[name]
    given = {i - block.start: p for i, p in priors.given.items() if block.start <= i < block.stop}
    default, size = np.flatnonzero(priors.is_default[block]), block.stop - block.start
    if not given and not default.size:
        return pm.Flat(name, dims=dims)
    if len(given) == size and len(set(given.values())) == 1:
        return getattr(pm, given[0].name)(name, **given[0].arguments, dims=dims)
    rows, places = block.start + default, np.array(list(given), dtype=int)
    matrix, shift = priors.matrix[rows, block], priors.shift[rows]
    with_alpha = priors.matrix[rows, objective.alpha]
    inverse = np.linalg.inv(matrix[:, default])

    def complete(chosen: Any, noise: Any, alpha: Any) -> Any:
        """The vector with these given entries, whose default entries have this standard noise."""
        vector = pt.zeros((size,))
        vector = vector[places].set(pt.stack(chosen)) if given else vector
        rest = pt.dot(inverse, noise + shift - with_alpha * alpha - pt.dot(matrix, vector))
        return vector[default].set(rest) if default.size else vector

    def draw(alpha: Any, *_: Any) -> Any:
        chosen = [distribution(prior) for prior in given.values()]
        return complete(chosen, pm.Normal.dist(shape=default.size), alpha)

    def middle(variable: Any, shape: Any, alpha: Any, *_: Any) -> Any:
        chosen = [
            pm.distributions.distribution.support_point(distribution(p)) for p in given.values()
        ]
        return complete(chosen, 0.0, alpha)

    def logp(value: Any, alpha: Any, *_: Any) -> Any:
        residual = pt.dot(matrix, value) - shift
        residual = residual + with_alpha * alpha if with_alpha.any() else residual
        total = priors.log_constant(block) - 0.5 * pt.sum(residual**2)
        return total + log_densities(tuple(given.values()), value[places]).sum() if given else total

    lower, upper = objective.lower[block], objective.upper[block]
    bounded = np.isfinite([lower, upper]).any()
    return pm.CustomDist(
        name,
        alpha if with_alpha.any() else 0.0,
        np.zeros(size),
        dist=draw,
        logp=logp,
        support_point=middle,
        signature="(),(n)->(n)",
        class_name="CoefficientPrior",
        default_transform=_VectorInterval(bounds_fn=lambda *_: (lower, upper)) if bounded else None,
        dims=dims,
    )


def _priors(objective: Objective) -> dict[str, Any]:
    """The parameters of the model in context, in the order of the vector."""
    parameters, a = objective.parameters, objective.alpha
    scalars = {
        name: _scalar(objective, name, i) for i, name in enumerate(parameters.labels) if i >= a
    }
    beta = _block(objective, "beta", parameters.beta, scalars["alpha"])
    gamma = _block(objective, "gamma", parameters.gamma, scalars["alpha"])
    return {"beta": beta, "gamma": gamma, **scalars}


def _completed(sample: Sample) -> Covariates:
    """The rows to draw for. One that lacks its outcome covariates gets the selected's average.

    It needs some outcome, because NaN would say that it was drawn as unselected.
    """

    def filled(values: np.ndarray | None) -> Any:
        if values is None:
            return None
        return np.where(np.isnan(values), values[sample.selected].mean(axis=0), values)

    trials = None if sample.trials is None else np.round(filled(sample.trials))
    return replace(
        sample.covariates(), X=filled(sample.X), offset=filled(sample.offset), trials=trials
    )


def build_pymc_model(objective: Objective) -> pm.Model:
    likelihood = objective.likelihood
    recipe, sample, y = likelihood.recipe, likelihood.sample, likelihood.sample.y
    with pm.Model(coords=objective.parameters.coords, model=None) as model:
        beta, gamma, alpha, *extras = _priors(objective).values()
        if recipe.has_rho:
            pm.Deterministic("rho", correlation(alpha))
        eta, tau, trials = row_inputs(_completed(sample), beta, gamma)
        # JAX needs the static lengths to split the gradient.
        blocks = [
            pt.specify_shape(x, len(terms))
            for x, terms in ((beta, sample.outcome_terms), (gamma, sample.selection_terms))
        ]
        theta = pt.concatenate([*blocks, alpha[None], *(pt.log(x)[None] for x in extras)])
        row = recipe.row(eta, extras, trials)
        # PyMC need not know the moments of a user's family.
        own_moments = type(recipe.family).__name__ in recipe.custom and not recipe.is_copula
        parts = SelectionInputs(
            recipe.family.distribution(row),
            tau,
            alpha,
            recipe.mechanism,
            recipe.dependence,
            mean=row.mean if own_moments else None,
            sd=row.sd if own_moments else None,
            carried=(pt.dot(likelihood.inverse_basis, theta),),
            context=likelihood,
        )
        model.register_rv(RegressionRV.build(parts, y.shape), "y", observed=observed_tensor("y", y))
    return model


def draw_prior(objective: Objective, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Values of shape (draws, parameters)."""
    priors = objective.priors
    if priors.is_flat or any("Flat" in prior.name for prior in priors.given.values()):
        raise SpecificationError("A flat prior cannot be drawn from. Give proper priors.")
    with pm.Model(coords=objective.parameters.coords, model=None):
        variables = list(_priors(objective).values())
    found = pm.draw(variables, draws=draws, random_seed=rng, mode="FAST_COMPILE")
    return np.column_stack([np.reshape(part, (draws, -1)) for part in found])
