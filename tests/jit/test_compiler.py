"""The cache's key, and the error without a compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_staq
from pymc_staq.jit.compiler import CACHE_KEY, source_hash

SIFT = """
import numpy as np
from scipy import sparse
from pymc_staq.results.quantiles import intervals

draws = np.random.default_rng(0).normal(size=(1, 2000))
ends = intervals.sifter(draws, 0.9)(sparse.eye_array(1, format="csr"))
print(np.allclose(ends, np.quantile(draws, [0.05, 0.95], axis=1)), bool(intervals._sift.stats.cache_hits))
"""

FIT = """
import pandas as pd
import pymc_staq as staq

data = pd.DataFrame(dict(y=[row**0.5 for row in range(50)]))
try:
    staq.fit("y ~ 1", data, 0.5, progressbar=False, cores=1, {options})
except ValueError as error:
    print(error)
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with no cache."""
    source = Path(pymc_staq.__file__).parent
    return shutil.copytree(source, tmp_path / "pymc_staq", ignore=shutil.ignore_patterns("__pycache__"))


def output_of(program, folder, **environment):
    """Run a program in a new process, which imports the package from `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    command = [sys.executable, "-c", program]
    process = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process.stdout


def test_key_changes_with_each_file_that_can_end_up_in_a_kernel(package):
    paths = [*package.glob("kernels/*.py"), *package.glob("jit/*.py"), package / "internals" / "of_numba.py"]
    keys = [source_hash(package)]
    assert keys == [CACHE_KEY]
    for path in paths:
        path.write_bytes(path.read_bytes() + b"# An edit.\n")
        keys.append(source_hash(package))
    assert len(set(keys)) == len(paths) + 1


def test_edit_to_simd_recompiles_the_loop_for_intervals(package):
    assert output_of(SIFT, package.parent).split() == ["True", "False"]
    assert output_of(SIFT, package.parent).split() == ["True", "True"]
    simd = package / "jit" / "simd.py"
    simd.write_bytes(simd.read_bytes() + b"# An edit.\n")
    assert output_of(SIFT, package.parent).split() == ["True", "False"]


@pytest.mark.parametrize(
    "options",
    ["sampler='collapsed'", "sampler='gibbs', preset='paper', chains=1"],
    ids=["with a pilot", "without a pilot"],
)
def test_fit_without_the_compiler_names_the_variable(options):
    checkout = Path(pymc_staq.__file__).parents[1]
    message = output_of(FIT.format(options=options), checkout, NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT" in message
    assert "unset" in message
