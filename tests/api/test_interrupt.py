"""Ctrl-C during `clbart.fit`."""

import _thread
import threading

import pytest

from tests.helpers import matched_sets, quick_fit


@pytest.mark.slow
def test_ctrl_c_stops_every_chain():
    frame = matched_sets()
    quick_fit(frame)  # What is interrupted must be sampling, and not loading the sampler.
    before = set(threading.enumerate())
    threading.Timer(2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        quick_fit(frame, warmup=10**8, chains=3, workers=2)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
    assert set(threading.enumerate()) <= before
