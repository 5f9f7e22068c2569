"""What a new process imports and compiles."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayesel

SCRIPT = """
import json, sys
import numpy as np
import bayesel
from bayesel._math.simd import native
from numba.core import event

kernels, optimised = [], native._optimised
native._optimised = lambda *arguments: kernels.append(1) or optimised(*arguments)

rng = np.random.default_rng(1)
x, z, noise = rng.normal(size=(3, 500))
y = rng.poisson(np.exp(0.5 * x))
data = {"x": x, "z": z, "y": y, "seen": z + 0.5 * y + noise > 0}
with event.install_recorder("numba:compile") as loops:
    fit = bayesel.SelectionModel("y ~ x", "seen ~ z", data, "poisson").fit_mle()
    fit.summary()
found = {"kernels": len(kernels), "loops": len(loops.buffer), "modules": [*sys.modules]}
print(json.dumps(found | {"params": fit.params.tolist(), "converged": fit.converged}))
"""


def fit_in_new_process(cache):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | {"BAYESEL_CACHE": str(cache)},
        cwd=Path(bayesel.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module")
def first(cache):
    found = fit_in_new_process(cache)
    assert found["converged"]
    assert found["kernels"] > 0
    return found


def test_a_fit_imports_none_of_the_slow_libraries(first):
    assert not {"pymc", "pytensor", "arviz", "xarray", "matplotlib"} & set(first["modules"])


def test_a_second_process_compiles_nothing(first, cache):
    second = fit_in_new_process(cache)
    assert (second["kernels"], second["loops"]) == (0, 0)
    assert second["params"] == first["params"]


def test_damaged_cache_files_are_compiled_again_and_replaced(first, cache, tmp_path):
    files = sorted(shutil.copytree(cache, tmp_path / "copy").glob("kernels/*"))
    damaged = [file.read_bytes()[:-200] + b"\xff" * 200 for file in files]
    for file, content in zip(files, damaged, strict=True):
        file.write_bytes(content)
    found = fit_in_new_process(tmp_path / "copy")
    assert (found["kernels"], found["params"]) == (first["kernels"], first["params"])
    assert not set(damaged) & {file.read_bytes() for file in files}


def test_an_unusable_cache_folder_does_no_harm(first, tmp_path):
    # A file in the folder's place stops the superuser too, which permissions would not.
    (tmp_path / "file").touch()
    assert fit_in_new_process(tmp_path / "file" / "cache")["params"] == first["params"]
