"""A short run of each fuzzer."""

import random

import pytest

from tests.fuzzing import TARGETS, accepts


@pytest.mark.parametrize(("target", "cases"), [("formula", 300), ("table", 300), ("binary", 100), ("load", 120)])
def test_bad_input_is_read_or_clearly_refused(tmp_path, target, cases):
    """tests/benchmarks/fuzz.py runs the same for minutes."""
    outcomes = set()
    for seed in range(cases):
        _, run = TARGETS[target](random.Random(seed), tmp_path)
        outcomes.add(accepts(run))
    assert outcomes == {True, False}
