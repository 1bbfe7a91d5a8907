"""A folder that a parent process has used, in a child that it forks."""

import multiprocessing
import sys

import numpy as np
import pytest

from clbart._store import arrays
from clbart._store.location import open_folder
from tests.store.test_s3 import RUN, s3  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.usefixtures("s3")
@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_forked_child_reads_and_writes(tmp_path, in_bucket):
    folder = open_folder(RUN if in_bucket else tmp_path)
    arrays.write_array(folder.zarr("z"), "x", ["row"], np.arange(4.0))
    folder.write_all(dict.fromkeys("abcdefgh", b"parent"))

    def copy():
        total = arrays.open_array(folder.zarr("z"), "x")[...].sum()
        folder.write_all({"i": folder.read("a"), "j": b"", "k": f"{total:g}".encode()})

    child = multiprocessing.get_context("fork").Process(target=copy)
    child.start()
    child.join(20)
    child.kill()
    assert (folder.read("i"), folder.read("k")) == (b"parent", b"6")
