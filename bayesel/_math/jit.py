"""Compile loops with numba, and call kernels from them."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic


@functools.cache
def fingerprint() -> str:
    """A digest of each source file of the package that compiled code can take something from.

    numba and PyTensor would reuse cached code after a change in a function that it calls. The
    files are found by what they mention, so that moving one cannot leave it out.
    """
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    marks = (b"numba", b"@compiled", b"CHUNK")
    sources = (path.read_bytes() for path in paths)
    used = b"".join(text for text in sources if any(mark in text for mark in marks))
    return hashlib.sha256(used).hexdigest()[:16]


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ += f"_{fingerprint()}"  # names numba's cache files
    options |= {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**options)(function)


def _kernel_type() -> Any:
    pointer = ir.DoubleType().as_pointer()
    return ir.FunctionType(ir.VoidType(), [pointer, pointer, ir.IntType(64), pointer])


@intrinsic
def call_kernel(typing: Any, address: Any, inputs: Any, outputs: Any, rows: Any, data: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = [
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2, 4)
        ]
        function = builder.inttoptr(args[0], _kernel_type().as_pointer())
        builder.call(function, [arrays[0].data, arrays[1].data, args[3], arrays[2].data])
        return context.get_dummy_value()

    return types.void(types.int64, inputs, outputs, types.int64, data), generate


def linked_address(symbol: str) -> Any:
    """A numba function that gives a loaded kernel's address, and can be cached on disk."""

    @intrinsic
    def address(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            function = cgutils.get_or_insert_function(builder.module, _kernel_type(), symbol)
            return builder.ptrtoint(function, ir.IntType(64))

        return types.int64(), generate

    return address
