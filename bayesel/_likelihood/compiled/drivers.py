"""numba loops that feed the kernels, a chunk of rows at a time.

They get a kernel as an address, so they are compiled once for all models.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayesel._likelihood.compiled.products import combine, project
from bayesel._math.simd.program import CHUNK, LANES


@functools.cache
def fingerprint(module: str) -> str:
    """A digest of all the source that a module's compiled code can take in.

    numba and PyTensor would reuse cached code after a change in a function that it calls.
    """
    folders = {Path(__file__).parent, Path(inspect.getfile(sys.modules[module])).parent}
    sources = [
        path.read_bytes() for folder in sorted(folders) for path in sorted(folder.glob("*.py"))
    ]
    return hashlib.sha256(b"".join([*sources, b"%d %d" % (CHUNK, LANES)])).hexdigest()[:16]


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ += f"_{fingerprint(function.__module__)}"  # names numba's cache files
    options |= {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def _in_place(function: Callable[..., Any]) -> Any:
    """For loops that allocate nothing. They need not count references to their views."""
    return compiled(function, _nrt=False)


def _kernel_type() -> Any:
    pointer = ir.DoubleType().as_pointer()
    return ir.FunctionType(ir.VoidType(), [pointer, pointer, ir.IntType(64)])


@intrinsic
def call_kernel(typing: Any, address: Any, inputs: Any, outputs: Any, rows: Any) -> Any:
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
def aligned_zeros(columns: int) -> np.ndarray:
    """Zeros of shape (columns, CHUNK) that start on a cache line."""
    space = np.zeros(columns * CHUNK + 8)
    skip = np.int64((64 - space.ctypes.data % 64) % 64) // 8
    return space[skip : skip + columns * CHUNK].reshape(columns, CHUNK)


@compiled
def run_rows(address: int, columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Set out[:, rows] to the kernel's outputs for columns[:, rows]."""
    inputs, outputs = aligned_zeros(columns.shape[0]), aligned_zeros(out.shape[0])
    for first in range(0, len(rows), CHUNK):
        count = min(CHUNK, len(rows) - first)
        for j in range(columns.shape[0]):
            for i in range(count):
                inputs[j, i] = columns[j, rows[first + i]]
            for i in range(count, min(CHUNK, count + LANES)):
                inputs[j, i] = inputs[j, count - 1]
        call_kernel(address, inputs, outputs, count)
        for j in range(out.shape[0]):
            for i in range(count):
                out[j, rows[first + i]] = outputs[j, i]


@_in_place
def _fill_inputs(inputs: np.ndarray, tile: np.ndarray, layout: np.ndarray, z: np.ndarray) -> None:
    p, q, offset, selection_offset, trials, _ = layout
    combine(inputs[0], tile[:p], z[:p])
    combine(inputs[1], tile[p : p + q], z[p:])
    for target, column in ((0, offset), (1, selection_offset)):
        if column >= 0:
            index, shift = inputs[target], tile[column]
            for i in range(CHUNK):
                index[i] += shift[i]
    for target, column in ((len(inputs) - 2, trials), (len(inputs) - 1, p + q)):
        if column >= 0:
            copy, original = inputs[target], tile[column]
            for i in range(CHUNK):
                copy[i] = original[i]


@_in_place
def _add_outputs(
    result: np.ndarray,
    outputs: np.ndarray,
    ones: np.ndarray,
    tile: np.ndarray,
    count: int,
    layout: np.ndarray,
    size: int,
    order: int,
) -> None:
    """Add a tile's share to the value, the gradient and the Hessian's lower triangle."""
    p, q, weights = layout[0], layout[1], layout[5]
    first, k = p + q, size - p - q + 2
    for j in range(len(outputs)):
        for i in range(count, CHUNK):
            outputs[j, i] = 0.0
        if weights >= 0:
            for i in range(CHUNK):
                outputs[j, i] *= tile[weights, i]
    project(result, outputs[:1], ones, None)
    project(result[1:], tile[:p], outputs[1], None)
    project(result[1 + p :], tile[p:first], outputs[2], None)
    project(result[1 + first :], outputs[3 : 1 + k], ones, None)
    for a in range(size if order == 2 else 0):
        # The kernel's input that z[a] moves, and by how much in each row.
        slot = 0 if a < p else 1 if a < first else a - first + 2
        covariate = tile[a] if slot < 2 else ones
        row, second = result[1 + size + a * size :], outputs[1 + k + slot * (slot + 1) // 2 :]
        project(row, tile[: min(a + 1, p)], second[0], covariate)
        if slot > 0:
            project(row[p:], tile[p : min(a + 1, first)], second[1], covariate)
        if slot > 1:
            project(row[first:], second[2 : slot + 1], ones, None)


@compiled
def fold(
    selected: int,
    unselected: int,
    tiles: np.ndarray,
    counts: np.ndarray,
    layout: np.ndarray,
    z: np.ndarray,
    order: int,
) -> np.ndarray:
    """The weighted sum of the row terms, then its gradient in z, then its flattened Hessian.

    `tiles`, `counts` and `layout` are those of `Tiles`. z is beta, gamma, alpha and the
    logarithms of the further parameters. The kernels must be of this `order`, 1 or 2.
    """
    size, first = len(z), layout[0] + layout[1]
    k = size - first + 2
    inputs = aligned_zeros(k + 2)
    outputs = aligned_zeros(1 + k + (k * (k + 1) // 2 if order == 2 else 0))
    ones = aligned_zeros(1)[0]
    result = np.zeros(1 + size + (size * size if order == 2 else 0))
    for i in range(CHUNK):
        ones[i] = 1.0
        for j in range(2, k):
            inputs[j, i] = z[first + j - 2]

    for t in range(len(counts)):
        tile, count = tiles[t], abs(counts[t])
        _fill_inputs(inputs, tile, layout, z)
        call_kernel(selected if counts[t] > 0 else unselected, inputs, outputs, count)
        _add_outputs(result, outputs, ones, tile, count, layout, size, order)
    for a in range(size if order == 2 else 0):
        for b in range(a):
            result[1 + size + b * size + a] = result[1 + size + a * size + b]
    return result
