import os

import grimp
import pytest

from bayesel._math import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEL_CACHE", str(tmp_path))
    return tmp_path / "loops"


def test_only_the_very_bytes_that_were_written_are_read(folder):
    name, other = cache.entry_name(1), cache.entry_name(2)
    cache.write("loops", name, b"code")
    assert cache.read("loops", name) == b"code"
    whole = (folder / name).read_bytes()
    (folder / other).write_bytes(whole)
    assert cache.read("loops", other) is None
    for i in range(len(whole)):
        for damaged in (whole[:i], whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :]):
            (folder / name).write_bytes(damaged)
            assert cache.read("loops", name) is None


def test_the_entries_used_longest_ago_are_deleted_and_no_other_file(folder, monkeypatch):
    names = [cache.entry_name(i) for i in range(6)]
    for age, name in enumerate(names[:5]):
        cache.write("loops", name, bytes(1000))
        os.utime(folder / name, (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    os.utime(folder / "notes.txt", (0, 0))
    cache.read("loops", names[0])
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    cache.write("loops", names[5], bytes(1000))
    assert {file.name for file in folder.iterdir()} == {"notes.txt", names[0], *names[4:]}


def test_a_fingerprint_covers_every_module_that_is_imported():
    graph = grimp.build_graph("bayesel", cache_dir=None)
    for module in graph.modules:
        assert cache.dependencies(module) >= {module, *graph.find_upstream_modules(module)}


def test_a_fingerprint_changes_with_a_constant_that_is_inlined(monkeypatch):
    drivers, read = "bayesel._likelihood.compiled.drivers", cache._read_module

    def after_editing(edited):
        monkeypatch.setattr(
            cache,
            "_read_module",
            lambda name: ("new", read(name)[1]) if name == edited else read(name),
        )
        return cache.fingerprint.__wrapped__(drivers)

    assert after_editing("bayesel._model") == after_editing(None)
    assert after_editing("bayesel._math.simd.program") != after_editing(None)
