"""Draws must not depend on whether a process compiled the sampler, or on what the cache holds."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from llvmlite.binding import Linkage
from numba.core.codegen import JITCPUCodegen

from clbart._base.machine.libraries import PUBLIC_ONLY_VARIABLE
from clbart._pipeline import compiling
from clbart._sampler import cache as cache_module
from clbart._sampler import jit, ordinary
from clbart._sampler.cache import CACHE_VARIABLE, source_digest
from clbart._sampler.fast import iteration
from clbart._sampler.likelihood import _set_offset, offsets
from tests.helpers import ROOT, matched_sets, quick_fit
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


private = pytest.mark.skipif(jit.IS_ORDINARY, reason="this release of numba is not the tested one")
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs a POSIX system")
NOBODY = 65534


@private
def test_a_kernel_shares_no_function_with_the_rest_of_the_process(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    fresh, (sets, _) = jit.kernel(_set_offset.py_func), random_sets([1, 2])
    fresh(sets, *np.zeros((3, 3)))
    library = fresh.overloads[fresh.signatures[0]].library
    linkage = {function.name: function.linkage for function in library.get_defined_functions()}
    assert any("combine" in name for name in linkage), "every step was inlined"
    assert Linkage.linkonce_odr not in linkage.values()
    assert all(name.endswith(".own") for name in linkage if linkage[name] == Linkage.internal)


def doubled(number):
    return 2 * number


def is_compiled_afresh(number=21, compiler=jit):
    kernel = compiler.kernel(doubled)
    assert kernel(number) == 2 * number
    return not kernel.stats.cache_hits


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The chosen folder. Those that take its place are beside it, in `user` and `package`."""
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda _: str(tmp_path / "user"))
    monkeypatch.setattr(cache_module, "_PACKAGES_OWN", tmp_path / "package")
    return tmp_path / source_digest()


@private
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


@private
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


@pytest.mark.parametrize("compiler", [jit, ordinary], ids=["as installed", "ordinary"])
def test_a_cache_that_cannot_be_written_gives_way_to_the_next(cache, monkeypatch, compiler):
    monkeypatch.setenv(CACHE_VARIABLE, str(cache.with_name("chosen")))
    for name in ("chosen", "user", "package"):
        assert is_compiled_afresh(compiler=compiler)
        assert not is_compiled_afresh(compiler=compiler)
        cache.with_name(name).rename(cache.with_name(f"was {name}"))
        cache.with_name(name).touch()
    assert is_compiled_afresh(compiler=compiler)
    assert is_compiled_afresh(compiler=compiler)


def test_compiling_is_said_to_happen_once_only_if_it_can_be_kept(cache, monkeypatch):
    def announced():
        said = []
        compiling.compile_sampler("fast", said.append)
        return "".join(said)

    monkeypatch.setattr(jit, "is_compiled", lambda _: False)
    monkeypatch.setattr(compiling, "available_cores", lambda: 1)
    compiling._chain("fast").compile()
    assert ", once." in announced()
    cache.with_name("file").touch()
    monkeypatch.setenv(CACHE_VARIABLE, str(cache.with_name("file")))
    for name in ("user", "package"):
        cache.with_name(name).touch()
    assert "once" not in announced()
    assert f"at every run, for there is nowhere to keep it. Set {CACHE_VARIABLE}" in announced()


def give_away(path):
    if os.geteuid() != 0:
        pytest.skip("only root can make a file that another user owns")
    os.chown(path, NOBODY, NOBODY)


def put_a_link_in_its_place(path):
    path.symlink_to(path.rename(path.parent.with_name("elsewhere")))


def put_a_pipe_in_its_place(path):
    path.unlink()
    os.mkfifo(path)


@private
@posix_only
@pytest.mark.parametrize(
    "expose",
    [
        give_away,
        lambda path: path.chmod(0o664),
        lambda path: path.chmod(0o646),
        put_a_link_in_its_place,
        put_a_pipe_in_its_place,
    ],
    ids=["another's", "the group's", "everybody's", "a link", "a pipe"],
)
def test_a_file_that_another_user_could_have_written_is_not_loaded(cache, monkeypatch, expose):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.environ[CACHE_VARIABLE])
    monkeypatch.delenv(CACHE_VARIABLE)
    assert is_compiled_afresh()
    (file,) = cache.iterdir()
    expose(file)
    assert not jit.is_compiled(jit.kernel(doubled))
    assert is_compiled_afresh()
    assert not is_compiled_afresh()


@posix_only
@pytest.mark.parametrize("compiler", [jit, ordinary], ids=["as installed", "ordinary"])
def test_a_folder_that_another_user_made_first_is_passed_over(cache, compiler):
    theirs = compiler.cache_folder() if compiler is ordinary else jit._compiler.cache_folder()
    give_away(theirs)
    assert is_compiled_afresh(compiler=compiler)
    assert not is_compiled_afresh(compiler=compiler)
    assert not list(theirs.iterdir())


@posix_only
@pytest.mark.parametrize("compiler", [jit, ordinary], ids=["as installed", "ordinary"])
def test_the_cache_serves_a_user_whose_files_are_open_by_default(cache, monkeypatch, compiler):
    monkeypatch.setenv(CACHE_VARIABLE, str(cache.with_name("new") / "deep"))
    before = os.umask(0)
    try:
        assert is_compiled_afresh(compiler=compiler)
        assert not is_compiled_afresh(compiler=compiler)
    finally:
        os.umask(before)
    assert not cache.with_name("user").exists()


@posix_only
@pytest.mark.parametrize(("mode", "is_used"), [(0o777, False), (0o1777, True), (0o755, True)])
def test_numbas_own_cache_is_kept_where_nobody_can_swap_it(cache, monkeypatch, mode, is_used):
    with tempfile.TemporaryDirectory(dir="/tmp") as shared:  # Others cannot enter pytest's folders.
        os.chmod(shared, mode)
        monkeypatch.setenv(CACHE_VARIABLE, shared)
        assert is_compiled_afresh(compiler=ordinary)
        assert not is_compiled_afresh(compiler=ordinary)
        assert any(path.is_file() for path in Path(shared).rglob("*")) == is_used


OFFSETS = """
import json, sys
import numpy as np
from clbart._sampler import jit, likelihood
from tests.sampler.test_kernels import random_sets
was_cached = jit.is_compiled(likelihood._set_offset)
found = likelihood.offsets(random_sets([1, 2, 4])[0], np.array([0.3, -1.1, 0.7]))
print(json.dumps([was_cached, "clbart._sampler.internals" in sys.modules, found.tolist()]))
"""


@pytest.mark.slow
def test_an_untested_numba_compiles_in_the_ordinary_way_and_loads_the_same_code(tmp_path):
    variables = os.environ | {CACHE_VARIABLE: str(tmp_path), PUBLIC_ONLY_VARIABLE: "numba"}
    compiled, loaded = (
        json.loads(
            subprocess.check_output([sys.executable, "-c", OFFSETS], env=variables, cwd=ROOT)
        )
        for _ in range(2)
    )
    assert compiled[:2] == [False, False]
    assert loaded == [True, False, compiled[2]]
    usual = offsets(random_sets([1, 2, 4])[0], np.array([0.3, -1.1, 0.7]))
    np.testing.assert_allclose(compiled[2], usual, rtol=1e-12)


@pytest.mark.skipif(
    SCALE == 1, reason="it compiles from nothing; scripts/validation/calibrate.py runs it"
)
@pytest.mark.parametrize("method", METHODS)
def test_the_first_fit_on_a_computer_equals_the_second(method, tmp_path):
    first, second = (
        subprocess.run(
            [sys.executable, "-c", FIT, method],
            env=os.environ | {CACHE_VARIABLE: str(tmp_path), "OMP_NUM_THREADS": threads},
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
    compiling._chain("fast").compile()
    quick_fit(matched_sets())
    assert len(iteration.run.signatures) == 1
