"""Machine code for other computers than this one, and what the loader refuses."""

import ctypes
import platform
import re

import llvmlite.binding as llvm
import numpy as np
import pytest

from bayesel._distributions.recipe import Recipe
from bayesel._likelihood.compiled.kernels import source
from bayesel._math.simd import native
from bayesel._math.simd.program import CHUNK, LANES, Cells, Program
from bayesel._math.simd.symbols import undefined_symbols

TARGETS = {
    "windows": native.Target("x86_64-pc-windows-msvc", "haswell"),
    "macos": native.Target("arm64-apple-darwin23.0.0", "apple-m1"),
    "sse2": native.Target("x86_64-unknown-linux-gnu", "x86-64"),
}
PAGE = 4096
# sub rsp, 4096; mov qword [rsp], 0
X86_PROBE = re.escape(bytes.fromhex("4881ec00100000 48c7042400000000"))
# sub sp, sp, 4096; at most four other instructions; a store to [sp] or a load from it, of xzr
ARM_PROBE = rb"\xff\x07\x40\xd1(....){0,4}\xff\x03[\x00\x40]\xf9"
CALLS_OUT = """
declare double @bayesel_absent(double)
define void @kernel(ptr %x) #0 {
  %y = call double @bayesel_absent(double 1.0)
  store double %y, ptr %x
  ret void
}"""


@pytest.fixture(autouse=True)
def _every_target(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEL_CACHE", str(tmp_path))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def long_rows(length=600):
    """Writes length * x, by loops that invite a call of memset and one of memcpy."""
    program = Program(0)
    with program.loop("%rows", step=LANES) as row:
        first, second, x = Cells(program, length), Cells(program, length), program.read(0, row)
        with program.loop(length) as place:
            first.set(place, 0.0)
        with program.if_any(x > 0), program.loop(length) as place:
            first.set(place, x)
        with program.loop(length) as place:
            second.set(place, first.get(place))
        with program.loop(length) as place:
            first.set(0, first.get(0) + second.get(place))
        program.write(0, row, first.get(0) - x)
    return program.source()


@pytest.mark.parametrize("system", TARGETS)
@pytest.mark.parametrize("name", ["long rows", "selection-t"])
def test_a_large_frame_is_probed_and_no_symbol_is_needed(name, system):
    text = long_rows() if name == "long rows" else source(Recipe.choose("student_t"), "selected", 2)
    code = native.object_code(text, TARGETS[system])
    assert undefined_symbols(code) == set()
    assert re.search(ARM_PROBE if system == "macos" else X86_PROBE, code, re.DOTALL)


@pytest.mark.parametrize("system", TARGETS)
def test_the_stack_grows_by_a_page_at_most_in_one_step(system):
    code = native.assembly(long_rows(), TARGETS[system])
    on_arm = re.findall(r"sub\s+sp, sp, #(\d+)(, lsl #12)?", code)
    steps = [int(size) * (PAGE if shifted else 1) for size, shifted in on_arm]
    assert max(steps + [int(size) for size in re.findall(r"subq\s+\$(\d+), %rsp", code)]) == PAGE


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs code for x86")
def test_the_code_for_windows_runs_when_it_is_called_as_windows_would():
    code = native.object_code(long_rows(), native.Target(TARGETS["windows"].triple, "x86-64"))
    address, _engine = native._link(code)
    caller = native.load("""
define void @kernel(ptr %function, ptr %inputs, ptr %outputs, i64 %rows) #0 {
  call win64cc void %function(ptr %inputs, ptr %outputs, i64 %rows, ptr null)
  ret void
}""")
    x, out = np.arange(1.0, CHUNK + 1), np.zeros(CHUNK)
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(caller.address)
    call(address, x.ctypes.data, out.ctypes.data, CHUNK)
    np.testing.assert_array_equal(out, 600 * x)


@pytest.mark.parametrize("system", TARGETS)
def test_a_symbol_that_is_needed_is_seen(system):
    assert "bayesel_absent" in undefined_symbols(native.object_code(CALLS_OUT, TARGETS[system]))


@pytest.mark.parametrize(
    ("text", "message"),
    [(CALLS_OUT, "needs bayesel_absent"), ("define void @other() { ret void }", "no address")],
    ids=["symbol", "address"],
)
def test_code_that_would_call_address_zero_is_refused(text, message):
    with pytest.raises(RuntimeError, match=message):
        native.load(text)
