"""Writes in the background keep their order, and stop at the first that fails."""

import threading

import pytest

from clbart._store.writer import Writer
from tests.studies import PATIENCE


def test_a_slow_fit_keeps_its_order_and_holds_up_no_other():
    written, gate = [], threading.Event()
    with Writer() as writer:
        writer.submit("slow", lambda: gate.wait(PATIENCE))
        for fit, number in [("slow", 1), ("quick", 1), ("slow", 2), ("quick", 2)]:
            writer.submit(fit, lambda pair=(fit, number): written.append(pair))
        writer.wait_for("quick")
        assert written == [("quick", 1), ("quick", 2)]
        gate.set()
    assert written[2:] == [("slow", 1), ("slow", 2)]


def test_nothing_is_written_after_a_failure_even_if_it_was_asked_before():
    written, gate = [], threading.Event()

    def fail():
        gate.wait(PATIENCE)
        raise OSError("No space left on device")

    writer = Writer()
    writer.submit("fit", fail)
    writer.submit("fit", lambda: written.append("the next block"))
    gate.set()
    with pytest.raises(OSError, match="No space"), writer:
        pass
    assert not written
