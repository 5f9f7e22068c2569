"""Keep machine code on disk, under names that change whenever its source does."""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

import platformdirs

from bayesel._version import __version__

# For each section of the cache. The kernels of all built-in models together take far less.
_MOST_BYTES = 128 * 2**20
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# An entry, or one that was being written. The folder is the user's choice and may hold other files.
_ENTRY = re.compile(r"bayesel_[0-9a-f]{32}(\.\w+)?")
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)
_ROOT = Path(__file__).parents[2]


def cache_folder() -> Path:
    chosen = os.environ.get("BAYESEL_CACHE")
    return Path(os.path.expanduser(chosen or platformdirs.user_cache_dir("bayesel")))


def entry_name(*identity: object) -> str:
    return "bayesel_" + hashlib.sha256(repr(identity).encode()).hexdigest()[:32]


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(section: str, name: str) -> bytes | None:
    """A file starts with a checksum of its name and content, so a damaged one is never used."""
    path = cache_folder() / section / name
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as in use, for `_prune`
    return content


def write(section: str, name: str, content: bytes) -> None:
    """Where nothing can be written, each process compiles for itself."""
    folder = cache_folder() / section
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        _prune(folder)
        with tempfile.NamedTemporaryFile(dir=folder, prefix=f"{name}.", delete=False) as file:
            file.write(_checksum(name, content) + content)
        os.replace(file.name, folder / name)


def _prune(folder: Path) -> None:
    """Delete the entries that were used longest ago. Other processes may be doing the same."""
    entries = []
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(OSError):
                found = path.stat()
                entries.append((found.st_mtime, found.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


@functools.cache
def _file(module: str) -> Path | None:
    """The source of one of the package's modules."""
    if module.partition(".")[0] != "bayesel":
        return None
    stem = _ROOT.joinpath(*module.split("."))
    return next((x for x in (stem.with_suffix(".py"), stem / "__init__.py") if x.is_file()), None)


def _imports(text: str, package: str) -> Iterator[str]:
    """The modules that a source names. Parsing it properly would take many times as long."""
    for origin, listed in _IMPORT.findall(text):
        for name in re.findall(r"[\w.*]+", listed):
            if origin:
                parent = resolve_name(origin, package)
                yield f"{parent}.{name}" if _file(f"{parent}.{name}") else parent
            else:
                yield from (name, name.partition(".")[0])


@functools.cache
def _read_module(module: str) -> tuple[str, frozenset[str]]:
    """The digest of a module's source, and the package's modules that it imports."""
    path = _file(module)
    if path is None:
        return "", frozenset()
    text = path.read_text(encoding="utf-8")
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    return entry_name(text), frozenset(filter(_file, _imports(text, package)))


def dependencies(module: str) -> set[str]:
    """A module, and all of the package that it imports, however indirectly."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _read_module(name)[1]
    return found


@functools.cache
def fingerprint(module: str) -> str:
    """A digest of all the source that a module's compiled code can take something from.

    numba and PyTensor would reuse cached code after a change in a function or a constant that it
    inlines. The version stands in for the sources where a bundled application has none.
    """
    digests = [_read_module(name)[0] for name in sorted(dependencies(module))]
    return entry_name(__version__, digests)[-16:]
