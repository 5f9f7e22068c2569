"""numba loops that feed the kernels, a chunk of rows at a time, and fold their results.

They get a kernel as an address, so they are compiled once for all models.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayesel._simd.program import CHUNK, LANES


def compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def _kernel_type() -> Any:
    pointer = ir.DoubleType().as_pointer()
    return ir.FunctionType(ir.VoidType(), [pointer, pointer, ir.IntType(64)])


@intrinsic
def _call(typing: Any, address: Any, inputs: Any, outputs: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2)]
        function = builder.inttoptr(args[0], _kernel_type().as_pointer())
        builder.call(function, [arrays[0].data, arrays[1].data, args[3]])
        return context.get_dummy_value()

    return types.void(types.int64, inputs, outputs, types.int64), generate


def linked_address(symbol: str) -> Any:
    """A numba function that gives a loaded kernel's address, and can be cached on disk."""

    @intrinsic
    def address(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            function = cgutils.get_or_insert_function(builder.module, _kernel_type(), symbol)
            return builder.ptrtoint(function, ir.IntType(64))

        return types.int64(), generate

    return address


@compiled
def _buffer(columns: int) -> np.ndarray:
    """Zeros of shape (columns, CHUNK) that start on a cache line."""
    space = np.zeros(columns * CHUNK + 8)
    skip = np.int64((64 - space.ctypes.data % 64) % 64) // 8
    return space[skip : skip + columns * CHUNK].reshape(columns, CHUNK)


@compiled
def run_rows(address: int, columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Set out[:, rows] to the kernel's outputs for columns[:, rows]."""
    inputs, outputs = _buffer(columns.shape[0]), _buffer(out.shape[0])
    for first in range(0, len(rows), CHUNK):
        count = min(CHUNK, len(rows) - first)
        for j in range(columns.shape[0]):
            for i in range(count):
                inputs[j, i] = columns[j, rows[first + i]]
            for i in range(count, min(CHUNK, count + LANES)):
                inputs[j, i] = inputs[j, count - 1]
        _call(address, inputs, outputs, count)
        for j in range(out.shape[0]):
            for i in range(count):
                out[j, rows[first + i]] = outputs[j, i]


@compiled
def fold(
    selected: int,
    unselected: int,
    tiles: np.ndarray,
    counts: np.ndarray,
    layout: np.ndarray,
    theta: np.ndarray,
    order: int,
) -> np.ndarray:
    """The weighted sum of the row terms, then its gradient in theta, then its flattened Hessian.

    `tiles`, `counts` and `layout` are those of `Tiles`. theta is beta, gamma, alpha and the
    logarithms of the further parameters. The kernels must be of this `order`, 1 or 2.
    """
    p, q, offset, selection_offset, trials, weights = layout
    size = len(theta)
    k = size - p - q + 2
    inputs = _buffer(k + 2)
    outputs = _buffer(1 + k + (k * (k + 1) // 2 if order == 2 else 0))
    work = _buffer(1)
    result = np.zeros(1 + size + (size * size if order == 2 else 0))
    for j in range(2, k):
        for i in range(CHUNK):
            inputs[j, i] = theta[p + q + j - 2]

    for t in range(len(counts)):
        tile = tiles[t]
        for side in range(2):
            column = offset if side == 0 else selection_offset
            for i in range(CHUNK):
                inputs[side, i] = tile[column, i] if column >= 0 else 0.0
            for j in range(side * p, p + side * q):
                coefficient = theta[j]
                for i in range(CHUNK):
                    inputs[side, i] += coefficient * tile[j, i]
        if trials >= 0:
            for i in range(CHUNK):
                inputs[k, i] = tile[trials, i]
        for i in range(CHUNK):
            inputs[k + 1, i] = tile[p + q, i]
        count = abs(counts[t])
        _call(selected if counts[t] > 0 else unselected, inputs, outputs, count)
        for j in range(outputs.shape[0]):
            for i in range(count, CHUNK):
                outputs[j, i] = 0.0

        if weights >= 0:
            for j in range(outputs.shape[0]):
                for i in range(CHUNK):
                    outputs[j, i] *= tile[weights, i]
        total = 0.0
        for i in range(CHUNK):
            total += outputs[0, i]
        result[0] += total
        for a in range(size):
            slot = 0 if a < p else 1 if a < p + q else a - p - q + 2
            total = 0.0
            if slot < 2:
                for i in range(CHUNK):
                    total += outputs[1 + slot, i] * tile[a, i]
            else:
                for i in range(CHUNK):
                    total += outputs[1 + slot, i]
            result[1 + a] += total
            if order < 2:
                continue
            for other in range(slot + 1):
                column = 1 + k + slot * (slot + 1) // 2 + other
                for i in range(CHUNK):
                    work[0, i] = outputs[column, i] * (tile[a, i] if slot < 2 else 1.0)
                if other < 2:
                    for b in range(other * p, min(a + 1, p + other * q)):
                        total = 0.0
                        for i in range(CHUNK):
                            total += work[0, i] * tile[b, i]
                        result[1 + size + a * size + b] += total
                else:
                    total = 0.0
                    for i in range(CHUNK):
                        total += work[0, i]
                    result[1 + size + a * size + p + q + other - 2] += total
    if order == 2:
        for a in range(size):
            for b in range(a):
                result[1 + size + b * size + a] = result[1 + size + a * size + b]
    return result
