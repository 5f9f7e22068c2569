"""Loops with a fixed number of steps and no derivative. Outside JAX they skip needless steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable, graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.scan import scan, until
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from bayesel._math.tensors.tools import frozen, known

_NAME = "bayesel_loop"


class StepsTaken(Op):
    """A loop's count of its steps. On JAX, where shapes are static, it is always `most`."""

    __props__ = ("most",)

    def __init__(self, most: int) -> None:
        self.most = most

    def make_node(self, count: Variable) -> Apply:
        return Apply(self, [count], [count.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(inputs[0])

    def infer_shape(self, node: Apply, shapes: Sequence[tuple[Variable, ...]]) -> list[tuple[()]]:
        return [()]


@register_funcify_default_op_cache_key(StepsTaken)
def _numba_steps(op: StepsTaken, **kwargs: object) -> Callable[[np.ndarray], np.ndarray]:
    @numba_njit
    def steps_taken(count: np.ndarray) -> np.ndarray:
        return count.copy()

    return steps_taken


def _on(
    tensors: Sequence[Variable], inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> list[Any]:
    """The outputs, with these tensors in place of the inputs."""
    pairs = [
        (old, pt.scalar_from_tensor(new) if isinstance(old.type, ps.ScalarType) else new)
        for old, new in zip(inputs, tensors, strict=True)
    ]
    return graph_replace(outputs, pairs, strict=False)


def _run_now(
    inputs: Sequence[Variable], outputs: Sequence[Variable], values: list[Any], most: int
) -> tuple[list[Any], Any]:
    """A loop on constants. PyTensor would fold it too, but by a minute of compiling C++."""
    fresh = [pt.as_tensor(x).type() for x in inputs]
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        results = _on(fresh, inputs, outputs)
        step = pytensor.function(fresh, results, mode="FAST_COMPILE", on_unused_input="ignore")
        for _ in range(most):
            *state, done = step(*values)
            values[: len(state)] = state
            if done:
                break
    count, *last = (
        x.type.filter_variable(pt.constant(value)) for x, value in zip(inputs, state, strict=False)
    )
    return last, count


def repeat(
    step: Callable[..., tuple[Sequence[TensorVariable], TensorVariable]],
    state: Sequence[TensorVariable],
    most: int,
) -> tuple[list[TensorVariable], TensorVariable]:
    """The last state, and the number of steps taken.

    `step(count, *state)` gives the next state, and whether further steps are needless. They must
    then be harmless too, for JAX takes them all.
    """
    initial = [pt.constant(0, dtype="int64"), *state]
    slots = [x.type() for x in initial]
    following, done = step(*slots)
    outputs = [slots[0] + 1, *following, done]
    # What no step changes is computed once, outside the loop.
    fixed = [
        x
        for x in truncated_graph_inputs(outputs, slots)
        if x not in slots and not isinstance(x, Constant)
    ]

    given = [known(x) for x in (*initial, *(pt.as_tensor(x) for x in fixed))]
    if all(value is not None for value in given):
        return _run_now([*slots, *fixed], outputs, given, most)

    def body(*inner: TensorVariable) -> Any:
        *new, stop = _on(inner, [*slots, *fixed], outputs)
        return [a.type.filter_variable(b) for a, b in zip(slots, new, strict=True)], until(stop)

    traces = scan(
        body,
        outputs_info=[frozen(x) for x in initial],
        non_sequences=[frozen(x) for x in fixed],
        n_steps=most,
        strict=True,
        name=_NAME,
        return_updates=False,
    )
    count, *last = (frozen(trace[-1]) for trace in traces)
    return last, StepsTaken(most)(count)


@node_rewriter([Scan, StepsTaken])
def _take_every_step(fgraph: FunctionGraph, node: Apply) -> list[Any] | None:
    op = node.op
    if isinstance(op, StepsTaken):
        return [pt.constant(op.most, dtype="int64")]
    if op.name != _NAME or not op.info.as_while:
        return None
    body = op.fgraph.unfreeze()
    _STATIC.rewrite(body)
    whole = Scan(body.inputs, body.outputs[:-1], replace(op.info, as_while=False), name=_NAME)
    new = whole(*node.inputs, return_list=True)
    return [a.type.filter_variable(b) for a, b in zip(node.outputs, new, strict=True)]


_STATIC = dfs_rewriter(_take_every_step)
# After the kernels' Op has become a graph, and before the rewrites of loops.
optdb.register("bayesel_static_loops", dfs_rewriter(_take_every_step), "jax", position=0.04)
