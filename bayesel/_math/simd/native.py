"""Compile LLVM text for this processor, and keep the machine code on disk."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs

from bayesel._progress import status

_LOCK = threading.Lock()
# An engine owns its machine code, so it must live as long as the process.
_LOADED: dict[str, tuple["Native", Any]] = {}


@dataclass(frozen=True)
class Native:
    """A loaded function. Other compiled code can link to it by `symbol`."""

    symbol: str
    address: int


def cache_folder() -> Path:
    return Path(os.environ.get("BAYESEL_CACHE") or platformdirs.user_cache_dir("bayesel"))


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, cpu, features = _host()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, 2, relocation, "jitdefault", jit=True)


def _optimised(source: str, machine: Any) -> Any:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def assembly(source: str) -> str:
    """The instructions that `source` compiles to."""
    machine = _machine()
    return machine.emit_assembly(_optimised(source, machine))


def _read(path: Path) -> bytes | None:
    """A file is its code's SHA-256 and then the code, so that a damaged one is never run."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def _write(path: Path, code: bytes) -> None:
    # Where nothing can be written, each process compiles for itself.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)


def load(source: str) -> Native:
    """The function `kernel` of `source`. The source is the cache's key, so it is never stale."""
    identity = repr((source, _host(), llvm.llvm_version_info))
    symbol = "bayesel_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _LOCK:
        if symbol not in _LOADED:
            path, machine = cache_folder() / "kernels" / symbol, _machine()
            code = _read(path)
            if code is None:
                with status("Compiling the likelihood (once for each kind of model)"):
                    code = machine.emit_object(_optimised(source, machine))
                _write(path, code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            native = Native(symbol, engine.get_function_address("kernel"))
            llvm.add_symbol(symbol, native.address)
            _LOADED[symbol] = native, engine
        return _LOADED[symbol][0]
