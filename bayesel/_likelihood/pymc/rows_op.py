"""The compiled row kernels as a PyTensor Op."""

import copy
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import literal_unroll
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, disconnected_type, grad, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.compiled.drivers import run_rows
from bayesel._likelihood.compiled.kernels import kernel, source
from bayesel._likelihood.pymc.graph import covers, plain_log_likelihood
from bayesel._math.jit import fingerprint, linked_address
from bayesel._math.simd.native import Native
from bayesel._math.tensors.tools import as_float, double_precision, known

# For each job: the kernels' terms for a row with a y and for one with NaN, and their order.
_JOBS = {"likelihood": (("selected", "unselected"), 1), "log_G": (("log_G", "log_G"), 0)}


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
            self.identity += (_digest([source(recipe, term, self.order) for term in self.terms]),)
        self._loaded: list[Native] = []

    def __getstate__(self) -> dict[str, Any]:
        """An address means nothing in another process."""
        return vars(self) | {"_loaded": []}

    def __str__(self) -> str:
        return f"SelectionRows{{{self.recipe}}}"

    def kernels(self) -> list[Native]:
        if not self._loaded:
            self._loaded = [kernel(self.recipe, term, self.order) for term in self.terms]
        return self._loaded

    def make_node(self, *inputs: Any) -> Any:
        columns = [as_float(x) for x in inputs]
        rows = columns[-1].type.shape[0]
        return Apply(
            self, columns, [pt.dvector(shape=(rows,)), pt.dmatrix(shape=(self.slopes, rows))]
        )

    def infer_shape(self, node: Any, shapes: Any) -> Any:
        rows = shapes[-1][0]
        return [(rows,), (self.slopes, rows)]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        data, y = inputs[0], inputs[-1]
        columns = np.stack([np.broadcast_to(x, y.shape) for x in inputs[1:]])
        out = np.empty((1 + self.slopes, len(y)))
        for native, rows in zip(self.kernels(), (~np.isnan(y), np.isnan(y)), strict=True):
            run_rows(native.address, np.array(data), columns, np.flatnonzero(rows), out)
        outputs[0][0], outputs[1][0] = out[0], out[1:]

    @double_precision()
    def plain(self, inputs: Sequence[Any]) -> tuple[list[Any], Any, Any]:
        """Copies of the inputs with one entry for each row, and the plain graph's outputs."""
        _, *parameters, trials, y = inputs
        if self.order:
            parameters = [pt.broadcast_to(x, y.shape).copy() for x in parameters]
        eta, tau, alpha, *linked = parameters
        extras = self.recipe.from_links(linked)
        if not self.order:
            case = self.recipe.case(eta, tau, alpha, extras, trials)
            value = self.recipe.mechanism._log_weight(case, y, True)
            return parameters, pt.broadcast_to(value, y.shape), pt.zeros((0, y.shape[0]))
        value = plain_log_likelihood(self.recipe, eta, tau, alpha, extras, trials, y)
        slopes = grad(value.sum(), parameters, disconnected_inputs="ignore")
        return parameters, value, pt.stack(slopes)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        used, unused = [True, True], [False, False]
        return [unused, *[used] * (len(node.inputs) - 3), unused, used]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not self.order:
            raise NotImplementedError("log G is compiled for random draws, with no derivatives")
        of_value, of_slopes = cotangents
        totals: list[Any] = [0.0] * self.slopes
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


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@register_funcify_and_cache_key(RowsOp)
def _numba_rows(op: RowsOp, node: Any, **kwargs: Any) -> tuple[Any, str]:
    symbols = [native.symbol for native in op.kernels()]
    selected, unselected = (linked_address(symbol) for symbol in symbols)
    width, height = len(node.inputs) - 1, 1 + op.slopes

    @numba_njit
    def selection_rows(data: np.ndarray, *inputs: np.ndarray) -> Any:
        y = inputs[-1]
        n = len(y)
        columns, out = np.empty((width, n)), np.empty((height, n))
        j = 0
        for x in literal_unroll(inputs):
            if len(x) == n:
                for i in range(n):
                    columns[j, i] = x[i]
            elif len(x) == 1:
                for i in range(n):
                    columns[j, i] = x[0]
            else:
                raise ValueError("A parameter of Selection does not have one entry for each row")
            j += 1  # noqa: SIM113 (numba cannot enumerate an unrolled tuple)
        # Selected rows fill the list from its start, and unselected rows from its end.
        rows, count = np.empty(n, np.int64), 0
        for i in range(n):
            seen = not np.isnan(y[i])
            rows[count if seen else n - 1 - (i - count)] = i
            count += seen
        run_rows(selected(), data.copy(), columns, rows[:count], out)
        run_rows(unselected(), data.copy(), columns, rows[count:], out)
        return out[0], out[1:]

    return selection_rows, _digest([symbols, fingerprint(), width, height])


@node_rewriter([RowsOp])
def _use_plain_graph(fgraph: Any, node: Any) -> list[Any]:
    _, *plain = node.op.plain(node.inputs)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, plain, strict=True)]


# Early, so that the plain graph meets all the usual rewrites.
optdb.register("bayesel_plain_rows", dfs_rewriter(_use_plain_graph), "jax", position=0.02)


def _apply(op: RowsOp, parameters: Sequence[Any], y: Any) -> Any:
    eta, tau, alpha, trials, *extras = (as_float(x) for x in parameters)
    columns, y = [eta, tau, alpha, *op.recipe.to_links(extras), trials], as_float(y)
    values = known(y)
    if values is not None and covers(values.shape, columns):
        shape, flat = values.shape, pt.constant(values.ravel())
    else:
        y = pt.broadcast_arrays(y, *columns)[0]
        shape = tuple(1 if one else y.shape[i] for i, one in enumerate(y.broadcastable))
        flat = y.ravel()

    def flatten(x: Any) -> Any:
        if all(x.broadcastable):
            return x.squeeze()[None]
        return (x if x.broadcastable == y.broadcastable else pt.broadcast_to(x, shape)).ravel()

    value = op(op.recipe.data, *(flatten(x) for x in columns), flat)[0]
    return value if len(shape) == 1 else value.reshape(shape)


def compiled_log_likelihood(
    recipe: Recipe, eta: Any, tau: Any, alpha: Any, extras: Sequence[Any], trials: Any, y: Any
) -> Any:
    """`plain_log_likelihood` by the kernels, which give the value and gradient in one pass."""
    return _apply(RowsOp(recipe), [eta, tau, alpha, trials, *extras], y)


def compiled_log_weight(
    recipe: Recipe, eta: Any, tau: Any, alpha: Any, extras: Sequence[Any], trials: Any, y: Any
) -> Any:
    """log G(y) by a kernel, with no derivatives."""
    return _apply(RowsOp(recipe, "log_G"), [eta, tau, alpha, trials, *extras], y)
