"""Graph tools for the tensor backend: floats, known values, and values with no derivative."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable, graph_inputs
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorLike, TensorVariable


@contextmanager
def double_precision() -> Iterator[None]:
    """Build graphs in float64, whatever `floatX` is. It is a decorator too.

    Under floatX="float32" PyTensor rounds each Python number in a formula to single precision,
    which turns 1e300 into infinity, and no quadrature could meet its error bound.
    """
    with pytensor.config.change_flags(floatX="float64"):
        yield


def as_float(x: TensorLike) -> TensorVariable:
    """A float64 tensor. PyTensor would keep a Python number in the narrowest type that holds it."""
    if isinstance(x, Constant):
        x = x.data
    if isinstance(x, Variable):
        return x.astype("float64")
    if isinstance(x, list | tuple) and any(isinstance(i, Variable) for i in x):
        return pt.as_tensor(x).astype("float64")
    return pt.constant(np.asarray(x, dtype="float64"))


def known(x: TensorLike) -> np.ndarray | None:
    """The value of x, if it depends on constants only."""
    if not isinstance(x, Variable):
        return np.asarray(x)
    if isinstance(x, Constant):
        return np.asarray(x.data)
    if all(isinstance(root, Constant) for root in graph_inputs([x])):
        return np.asarray(x.eval(mode=pytensor.compile.Mode("py", None)))
    return None


def folded(x: TensorVariable) -> TensorVariable:
    """x, as a bare constant if its value is known."""
    values = known(x)
    return x if values is None else pt.constant(values)


class Frozen(Op):
    """The identity, with no derivative. Unlike `disconnected_grad`, it binds `jax.grad` too."""

    __props__ = ()
    view_map = {0: [0]}

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(
        self, node: Apply, shapes: list[tuple[TensorVariable, ...]]
    ) -> list[tuple[TensorVariable, ...]]:
        return shapes

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [disconnected_type()]


@register_funcify_default_op_cache_key(Frozen)
def _numba_frozen(op: Frozen, **kwargs: object) -> Callable[[np.ndarray], np.ndarray]:
    @numba_njit
    def frozen(x: np.ndarray) -> np.ndarray:
        return x

    return frozen


def frozen(x: TensorLike) -> TensorVariable:
    x = pt.as_tensor(x)
    return x if isinstance(x, Constant) else Frozen()(x)


@node_rewriter([Frozen])
def _load_jax_dispatch(fgraph: FunctionGraph, node: Apply) -> None:
    """Runs only while a graph is compiled for JAX, so that nothing else imports it."""
    importlib.import_module("bayesel._math.tensors.jax_dispatch")


optdb.register("bayesel_jax_dispatch", dfs_rewriter(_load_jax_dispatch), "jax", position=100)
