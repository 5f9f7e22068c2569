"""The compiled row kernels as a PyTensor Op."""

import copy
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, disconnected_type, grad, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor import TensorVariable

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.compiled.fallback import run_kernel
from bayesel._likelihood.compiled.kernels import KernelPair, kernel, source
from bayesel._likelihood.compiled.linked import linked_rows
from bayesel._likelihood.pymc.graph import covers, plain_log_likelihood
from bayesel._math.cache import entry_name
from bayesel._math.jit import steer_pytensor
from bayesel._math.tensors.tools import as_float, double_precision, known
from bayesel._math.types import Value

type Shape = tuple[TensorVariable | int, ...]

# For each job: the kernels' terms for a row with a y and for one with NaN, and their order.
_JOBS = {"likelihood": (("selected", "unselected"), 1), "log_G": (("log_G", "log_G"), 0)}

steer_pytensor()


class RowsOp(Op):
    """Each row's term, and a matrix of its derivatives in all inputs but the last two.

    The inputs are vectors: the recipe's `data`, then the columns of the kernels. Of those, all but
    y may have the static length one.
    """

    __props__ = ("identity", "job")

    def __init__(self, recipe: Recipe, job: str = "likelihood") -> None:
        self.job = job
        self.terms, self.order = _JOBS[job]
        self.slopes = self.order * (3 + len(recipe.extras))
        self.recipe = recipe
        self.identity: tuple[object, ...] = (str(recipe), recipe.extras, recipe.data.tobytes())
        if recipe.custom:
            # The graph must keep its meaning if the user's objects change later.
            self.recipe = copy.deepcopy(recipe)
            self.identity += (
                entry_name(*(source(recipe, term, self.order) for term in self.terms)),
            )
        self._loaded: KernelPair | None = None

    def __getstate__(self) -> dict[str, object]:
        """An address means nothing in another process."""
        return vars(self) | {"_loaded": None}

    def __str__(self) -> str:
        return f"SelectionRows{{{self.recipe}}}"

    def kernels(self) -> KernelPair:
        if self._loaded is None:
            selected, unselected = (kernel(self.recipe, term, self.order) for term in self.terms)
            self._loaded = KernelPair(selected, unselected, self.order)
        return self._loaded

    def make_node(self, *inputs: Value) -> Apply:
        columns = [as_float(x) for x in inputs]
        rows = columns[-1].type.shape[0]
        return Apply(
            self, columns, [pt.dvector(shape=(rows,)), pt.dmatrix(shape=(self.slopes, rows))]
        )

    def infer_shape(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        rows = shapes[-1][0]
        return [(rows,), (self.slopes, rows)]

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        data, y = inputs[0], inputs[-1]
        if any(len(x) not in (1, len(y)) for x in inputs[1:]):
            raise ValueError("A parameter of Selection does not have one entry for each row")
        columns = np.stack([np.broadcast_to(x, y.shape) for x in inputs[1:]])
        out = np.empty((1 + self.slopes, len(y)))
        for loaded, rows in zip(self.kernels()[:2], (~np.isnan(y), np.isnan(y)), strict=True):
            run_kernel(loaded, np.array(data), columns, np.flatnonzero(rows), out)
        outputs[0][0], outputs[1][0] = out[0], out[1:]

    @double_precision()
    def plain(
        self, inputs: Sequence[TensorVariable]
    ) -> tuple[list[TensorVariable], TensorVariable, TensorVariable]:
        """Copies of the inputs with one entry for each row, and the plain graph's outputs."""
        _, *parameters, trials, y = inputs
        if self.order:
            parameters = [pt.broadcast_to(x, y.shape).copy() for x in parameters]
        eta, tau, alpha, *linked = parameters
        extras = self.recipe.from_links(linked)
        if not self.order:
            joint = self.recipe.joint(eta, tau, alpha, extras, trials)
            value = self.recipe.mechanism._log_weight(joint, y, True)
            return parameters, pt.broadcast_to(value, y.shape), pt.zeros((0, y.shape[0]))
        value = plain_log_likelihood(self.recipe, eta, tau, alpha, extras, trials, y)
        slopes = grad(value.sum(), parameters, disconnected_inputs="ignore")
        return parameters, value, pt.stack(slopes)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        used, unused = [True, True], [False, False]
        return [unused, *[used] * (len(node.inputs) - 3), unused, used]

    def pullback(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        if not self.order:
            raise NotImplementedError("log G is compiled for random draws, with no derivatives")
        of_value, of_slopes = cotangents
        totals: list[TensorVariable] = [0.0] * self.slopes
        if not isinstance(of_value.type, DisconnectedType):
            totals = [of_value * outputs[1][i] for i in range(self.slopes)]
        if not isinstance(of_slopes.type, DisconnectedType):
            copies, _, slopes = self.plain(inputs)
            second = grad(
                None, copies, known_grads={slopes: of_slopes}, disconnected_inputs="ignore"
            )
            totals = [a + b for a, b in zip(totals, second, strict=True)]
        return [
            disconnected_type(),
            *(
                total.sum(keepdims=True) if x.type.broadcastable[0] else total
                for x, total in zip(inputs[1:], totals, strict=False)
            ),
            disconnected_type(),
            grad_not_implemented(self, len(inputs) - 1, inputs[-1], "y must be observed"),
        ]


def performed_in_python(op: Op, node: Apply) -> tuple[Callable, None]:
    """For numba's backend, where the kernels are not machine code. The result cannot be cached."""
    with warnings.catch_warnings():
        # The user has been told of the slow path, and of its cause.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node), None


@register_funcify_and_cache_key(RowsOp)
def _numba_rows(op: RowsOp, node: Apply, **kwargs: object) -> tuple[Callable, str | None]:
    symbols = op.kernels().symbols
    if symbols is None:
        return performed_in_python(op, node)
    function, key = linked_rows(symbols, len(node.inputs) - 1, 1 + op.slopes)
    return numba_njit(function), key


@node_rewriter([RowsOp])
def _use_plain_graph(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    _, *plain = node.op.plain(node.inputs)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, plain, strict=True)]


# Early, so that the plain graph meets all the usual rewrites.
optdb.register("bayesel_plain_rows", dfs_rewriter(_use_plain_graph), "jax", position=0.02)


def _apply(op: RowsOp, parameters: Sequence[Value], y: TensorVariable) -> TensorVariable:
    eta, tau, alpha, trials, *extras = (as_float(x) for x in parameters)
    columns, y = [eta, tau, alpha, *op.recipe.to_links(extras), trials], as_float(y)
    values = known(y)
    if values is not None and covers(values.shape, columns):
        shape, flat = values.shape, pt.constant(values.ravel())
    else:
        y = pt.broadcast_arrays(y, *columns)[0]
        shape = tuple(1 if one else y.shape[i] for i, one in enumerate(y.broadcastable))
        flat = y.ravel()

    def flatten(x: TensorVariable) -> TensorVariable:
        if all(x.broadcastable):
            return x.squeeze()[None]
        return (x if x.broadcastable == y.broadcastable else pt.broadcast_to(x, shape)).ravel()

    value = op(op.recipe.data, *(flatten(x) for x in columns), flat)[0]
    return value if len(shape) == 1 else value.reshape(shape)


def compiled_log_likelihood(
    recipe: Recipe,
    eta: Value,
    tau: Value,
    alpha: Value,
    extras: Sequence[Value],
    trials: Value,
    y: Value,
) -> TensorVariable:
    """`plain_log_likelihood` by the kernels, which give the value and gradient in one pass."""
    return _apply(RowsOp(recipe), [eta, tau, alpha, trials, *extras], y)


def compiled_log_weight(
    recipe: Recipe,
    eta: Value,
    tau: Value,
    alpha: Value,
    extras: Sequence[Value],
    trials: Value,
    y: Value,
) -> TensorVariable:
    """log G(y) by a kernel, with no derivatives."""
    return _apply(RowsOp(recipe, "log_G"), [eta, tau, alpha, trials, *extras], y)
