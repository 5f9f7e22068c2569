"""Graph tools for the tensor backend: floats, known values, and values with no derivative."""

import importlib
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Constant, Op, graph_inputs
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key


def as_float(x: Any) -> Any:
    """A float64 tensor. PyTensor would keep a Python number in the narrowest type that holds it."""
    if isinstance(x, Constant):
        x = x.data
    if isinstance(x, pytensor.graph.Variable):
        return x.astype("float64")
    if isinstance(x, list | tuple) and any(isinstance(i, pytensor.graph.Variable) for i in x):
        return pt.as_tensor(x).astype("float64")
    return pt.constant(np.asarray(x, dtype="float64"))


def known(x: Any) -> np.ndarray | None:
    """The value of x, if it depends on constants only."""
    if not isinstance(x, pytensor.graph.Variable):
        return np.asarray(x)
    if isinstance(x, Constant):
        return np.asarray(x.data)
    if all(isinstance(root, Constant) for root in graph_inputs([x])):
        return np.asarray(x.eval(mode=pytensor.compile.Mode("py", None)))
    return None


def folded(x: Any) -> Any:
    """x, as a bare constant if its value is known."""
    values = known(x)
    return x if values is None else pt.constant(values)


class Frozen(Op):
    """The identity, with no derivative. Unlike `disconnected_grad`, it binds `jax.grad` too."""

    __props__ = ()
    view_map = {0: [0]}

    def make_node(self, x: Any) -> Any:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, node: Any, shapes: Any) -> Any:
        return shapes

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [disconnected_type()]


@register_funcify_default_op_cache_key(Frozen)
def _numba_frozen(op: Any, **kwargs: Any) -> Any:
    @numba_njit
    def frozen(x: Any) -> Any:
        return x

    return frozen


def frozen(x: Any) -> Any:
    x = pt.as_tensor(x)
    return x if isinstance(x, Constant) else Frozen()(x)


@node_rewriter([Frozen])
def _load_jax_dispatch(fgraph: Any, node: Any) -> None:
    """Runs only while a graph is compiled for JAX, so that nothing else imports it."""
    importlib.import_module("bayesel._math.tensors.jax_dispatch")


optdb.register("bayesel_jax_dispatch", dfs_rewriter(_load_jax_dispatch), "jax", position=100)
