"""Draws must not depend on whether a process compiled the sampler, or on what the cache holds."""

import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import Linkage
from numba.core.codegen import JITCPUCodegen

from clbart import _compiling
from clbart._sampler import jit
from clbart._sampler.fast import iteration
from clbart._sampler.likelihood import _set_offset
from tests.helpers import matched_sets, quick_fit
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
    fresh, (sets, _) = jit.kernel(_set_offset.py_func), random_sets([1, 2])
    fresh(sets, *np.zeros((3, 3)))
    library = fresh.overloads[fresh.signatures[0]].library
    linkage = {function.name: function.linkage for function in library.get_defined_functions()}
    assert any("combine" in name for name in linkage), "every step was inlined"
    assert Linkage.linkonce_odr not in linkage.values()
    assert all(name.endswith(".own") for name in linkage if linkage[name] == Linkage.internal)


def doubled(number):
    return 2 * number


def is_compiled_afresh(number=21):
    kernel = jit.kernel(doubled)
    assert kernel(number) == 2 * number
    return not kernel.stats.cache_hits


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(jit.CACHE_VARIABLE, str(tmp_path))
    return tmp_path / jit.source_digest()


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]],
    ids=["empty", "cut off", "one bit"],
)
def test_a_damaged_cache_heals(cache, damage):
    assert is_compiled_afresh()
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert is_compiled_afresh()
    assert not is_compiled_afresh()


def test_code_for_another_cpu_or_signature_is_never_loaded(cache, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "cpu", ""))
        assert is_compiled_afresh()
    (theirs,) = cache.iterdir()
    assert is_compiled_afresh()
    (ours,) = set(cache.iterdir()) - {theirs}
    ours.write_bytes(theirs.read_bytes())
    assert is_compiled_afresh()
    assert is_compiled_afresh(0.25)
    assert not is_compiled_afresh()


def test_a_cache_that_cannot_be_written_gives_way_to_the_packages_own(cache, monkeypatch):
    cache.touch()
    monkeypatch.setattr(jit, "__file__", str(cache.with_name("jit.py")))
    assert is_compiled_afresh()
    assert not is_compiled_afresh()
    monkeypatch.setattr(jit, "__file__", str(cache / "jit.py"))
    assert is_compiled_afresh()


@pytest.mark.skipif(
    SCALE == 1, reason="it compiles from nothing; scripts/validation/calibrate.py runs it"
)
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


def test_only_a_missing_kernel_is_said_to_need_compiling(cache):
    assert not jit.is_compiled(jit.kernel(doubled))
    assert is_compiled_afresh()
    assert jit.is_compiled(jit.kernel(doubled))
    assert not jit.is_compiled(jit.kernel(random_sets))


def test_what_is_compiled_ahead_is_what_a_fit_uses():
    _compiling._chain("fast").compile()
    quick_fit(matched_sets())
    assert len(iteration.run.signatures) == 1
