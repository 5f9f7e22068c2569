"""Compile LLVM text for a processor, keep the machine code on disk, and load it."""

import functools
import threading
from dataclasses import dataclass
from typing import NamedTuple

import llvmlite.binding as llvm

from bayesel._math import cache
from bayesel._math.simd.symbols import undefined_symbols
from bayesel._progress import status

# The level of optimisation, as in a C compiler's -O2.
_SPEED_LEVEL = 2
# A frame of more than a page must touch each page in turn, or it can jump the stack's guard page.
# The probes are inline, and no loop becomes a call of memset, so a kernel needs no library.
_ATTRIBUTES = 'attributes #0 = { "probe-stack"="inline-asm" "no-builtins" }'

# The options in this file shape the machine code too.
_FINGERPRINT = cache.fingerprint(__name__)

_LOCK = threading.Lock()
# An engine owns its machine code, so it must live as long as the process.
_LOADED: dict[str, tuple["Native", llvm.ExecutionEngine]] = {}


@dataclass(frozen=True)
class Native:
    """A loaded function. Other compiled code can link to it by `symbol`."""

    symbol: str
    address: int


class Target(NamedTuple):
    """A system and a processor, in LLVM's words."""

    triple: str
    cpu: str
    features: str = ""


@functools.cache
def host() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _adapted(source: str, target: Target) -> tuple[str, Target]:
    """The text and the target that LLVM is given.

    For Windows, LLVM writes no inline probes, but calls __chkstk. So a kernel is compiled there as
    for no system at all, with the calling convention of Windows.
    """
    source = f"{source}\n{_ATTRIBUTES}"
    if "windows" not in target.triple:
        return source, target
    processor, features = target.triple.partition("-")[0], target.features
    if processor == "x86_64":
        source = source.replace("define void", "define win64cc void")
    else:  # on ARM the convention is the usual one, but Windows keeps a register for itself
        features = ",".join(filter(None, [features, "+reserve-x18"]))
    return source, Target(f"{processor}-unknown-none", target.cpu, features)


def _machine(target: Target) -> llvm.TargetMachine:
    kind = llvm.Target.from_triple(target.triple)
    relocation = "static" if kind.name.startswith("x86") else "default"
    return kind.create_target_machine(
        target.cpu, target.features, _SPEED_LEVEL, relocation, "jitdefault", jit=True
    )


def _optimised(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=_SPEED_LEVEL)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def assembly(source: str, target: Target | None = None) -> str:
    """The instructions that `source` compiles to, by default for this computer."""
    source, target = _adapted(source, target or host())
    machine = _machine(target)
    return machine.emit_assembly(_optimised(source, machine))


def object_code(source: str, target: Target) -> bytes:
    source, target = _adapted(source, target)
    machine = _machine(target)
    return machine.emit_object(_optimised(source, machine))


def _link(code: bytes) -> tuple[int, llvm.ExecutionEngine]:
    """LLVM would end the process, or leave a call of address zero, where these checks fail."""
    llvm.check_jit_execution()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()))
    missing = sorted(name for name in undefined_symbols(code) if not llvm.address_of_symbol(name))
    if missing:
        raise RuntimeError(f"the machine code needs {', '.join(missing)}, which cannot be found")
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address("kernel")
    if not address:
        raise RuntimeError("the machine code was loaded, but has no address")
    return address, engine


def load(source: str) -> Native:
    """The function `kernel` of `source`. The source is the cache's key, so it is never stale.

    Raises RuntimeError or OSError if it cannot be compiled or loaded.
    """
    symbol = cache.entry_name(source, host(), llvm.llvm_version_info, _FINGERPRINT)
    with _LOCK:
        if symbol not in _LOADED:
            code = cache.read("kernels", symbol)
            if code is None:
                with status("Compiling the likelihood (once for each kind of model)"):
                    code = object_code(source, host())
                cache.write("kernels", symbol, code)
            address, engine = _link(code)
            llvm.add_symbol(symbol, address)
            _LOADED[symbol] = Native(symbol, address), engine
        return _LOADED[symbol][0]
