"""Draws must not depend on whether a process compiled the sampler or loaded it from the cache."""

import os
import subprocess
import sys

import pytest
from llvmlite.binding import Linkage

from clbart._sampler import jit
from clbart._sampler.likelihood import pointwise
from tests.sampler.test_kernels import random_sets
from tests.sampler.tools import METHODS, SCALE

FIT = """
import hashlib, sys, clbart
frame = clbart.simulate_friedman(2000, 1)
fit = clbart.fit(
    frame, strata="set", outcome="case", exposure="z", confounders=list(frame.filter(regex="^x")),
    moderators=list(frame.filter(regex="^w")), trees=4, warmup=100, draws=100, method=sys.argv[1],
)
print(hashlib.sha256(fit.predict(frame).to_numpy().tobytes()).hexdigest(), fit.waic().waic)
"""


def test_a_kernel_shares_no_function_with_the_rest_of_the_process(tmp_path, monkeypatch):
    monkeypatch.setenv(jit.CACHE_VARIABLE, str(tmp_path))
    fresh, (sets, _) = jit.kernel(pointwise.py_func), random_sets([1, 2])
    fresh(sets, sets.confounders.T[:1].copy(), sets.exposures[None].copy())
    library = fresh.overloads[fresh.signatures[0]].library
    linkage = {function.name: function.linkage for function in library.get_defined_functions()}
    assert any("_denominators" in name for name in linkage), "every step was inlined"
    assert Linkage.linkonce_odr not in linkage.values()


@pytest.mark.skipif(SCALE == 1, reason="it compiles from nothing; scripts/calibrate.py runs it")
@pytest.mark.parametrize("method", METHODS)
def test_the_first_fit_on_a_computer_equals_the_second(method, tmp_path):
    first, second = (
        subprocess.run(
            [sys.executable, "-c", FIT, method],
            env=os.environ | {jit.CACHE_VARIABLE: str(tmp_path), "OMP_NUM_THREADS": threads},
            capture_output=True,
            text=True,
            check=True,
        )
        for threads in ("2", "1")
    )
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert first.stdout == second.stdout
