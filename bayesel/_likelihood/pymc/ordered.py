"""Read the predictor and the cut points back from PyMC's ordered probit and logit.

Both are a `Categorical` whose probabilities come from `compute_p`. A guess at the arguments of
that call counts only if the same call on them gives the same graph again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.pytensorf import resolve_shapes
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor

from bayesel._math.tensors.tools import as_float, known

# Each cut point is an input of the kernels, and the time to compile them grows with that number.
# The mean is also a sum over them, and PyTensor's Python mode adds at most 32 terms.
_MOST_CUTS = 30


@dataclass(frozen=True, eq=False)
class OrderedResponse:
    """P(Y <= k) = F(cuts[..., k] - eta), where F is the inverse of the link."""

    link: str
    eta: TensorVariable
    cuts: TensorVariable


def last_length(x: TensorVariable) -> int | None:
    """The present length of the last axis, which is not in the type if it comes from `dims`."""
    if x.type.shape[-1] is not None:
        return x.type.shape[-1]
    (length,) = resolve_shapes([x.shape[-1]])
    if any(True for _ in explicit_graph_inputs([length])):
        return None
    return int(length.eval(mode=Mode("py", None)))


def _follows_data(cuts: TensorVariable) -> bool:
    """Whether the number of cut points is the length of some `pm.Data`, and so may change."""
    if cuts.type.shape[-1] is not None:
        return False
    roots = graph_inputs(resolve_shapes([cuts.shape[-1]]))
    return any(isinstance(root, SharedVariable) and root.ndim for root in roots)


def _operands(x: TensorVariable, function: type[ps.ScalarOp]) -> list[TensorVariable]:
    """The arguments of the function, if x is its value, and otherwise none."""
    op = x.owner.op if x.owner else None
    return x.owner.inputs if isinstance(op, Elemwise) and isinstance(op.scalar_op, function) else []


def _nearest(p: TensorVariable, wanted: Callable[[TensorVariable], bool]) -> TensorVariable | None:
    nearest_first = walk([p], lambda x: x.owner.inputs if x.owner else [], bfs=True)
    return next(filter(wanted, nearest_first), None)


def _unpadded(x: TensorVariable) -> Iterator[TensorVariable]:
    """x, and each tensor that it was made from by adding axes."""
    yield x
    if x.owner and isinstance(x.owner.op, DimShuffle) and not x.owner.op.drop:
        yield from _unpadded(x.owner.inputs[0])


def _gives(
    p: TensorVariable, compute_p: Callable[..., TensorVariable], *guess: TensorVariable | float
) -> bool:
    try:
        return equal_computations([compute_p(*guess)], [p])
    except (ValueError, TypeError, IndexError):
        # The shapes of a wrong guess need not fit together.
        return False


def _logit(p: TensorVariable) -> OrderedResponse | None:
    """`compute_p` starts from sigmoid(cuts - eta)."""
    below = _nearest(p, lambda x: bool(_operands(x, ps.Sigmoid)))
    terms = [] if below is None else _operands(below.owner.inputs[0], ps.Sub)
    for cuts, eta in product(*map(_unpadded, terms)) if terms else ():
        if _gives(p, pm.OrderedLogistic.compute_p, eta, cuts):
            return OrderedResponse("logit", eta, cuts)
    return None


def _differenced(z: TensorVariable) -> list[TensorVariable]:
    """eta and the cuts, if z is ((eta - cuts)[..., some] - 0) / sigma."""
    quotient = _operands(z, ps.TrueDiv)
    centred = _operands(quotient[0], ps.Sub) if quotient else []
    node = centred[0].owner if centred else None
    return _operands(node.inputs[0], ps.Sub) if node and isinstance(node.op, Subtensor) else []


def _probit(p: TensorVariable) -> OrderedResponse | None:
    z = _nearest(p, lambda x: bool(_differenced(x)))
    if z is None:
        return None
    sigmas = list(_unpadded(z.owner.inputs[1]))
    if isinstance(sigmas[-1], Constant) and sigmas[-1].ndim == 0:
        # A Python number gives another graph than a constant does.
        sigmas += [float(sigmas[-1].data), int(np.nan_to_num(sigmas[-1].data))]
    for eta, cuts, sigma in product(*map(_unpadded, _differenced(z)), sigmas):
        if _gives(p, pm.OrderedProbit.compute_p, eta, cuts, sigma):
            sigma = as_float(sigma)
            if sigma.ndim == 0 and known(sigma) == 1:
                return OrderedResponse("probit", eta, cuts)
            return OrderedResponse("probit", eta / sigma, cuts / sigma[..., None])
    return None


def recognise_ordered(dist: TensorVariable) -> OrderedResponse | None:
    """None too where the kernels do not suit it. Call it under the `floatX` that made `dist`."""
    if type(dist.owner.op) is not pm.Categorical.rv_type:
        return None
    p = dist.owner.inputs[-1]
    found = _logit(p) or _probit(p)
    if found is None or _follows_data(found.cuts):
        return None
    count, fixed = last_length(found.cuts), known(found.cuts)
    if count is None or not 0 < count <= _MOST_CUTS:
        return None
    if fixed is not None and not (np.isfinite(fixed).all() and (np.diff(fixed) > 0).all()):
        # A level that cannot occur has no finite derivatives in the kernels.
        return None
    cuts = pt.specify_shape(as_float(found.cuts), (*found.cuts.type.shape[:-1], count))
    return OrderedResponse(found.link, as_float(found.eta), cuts)
