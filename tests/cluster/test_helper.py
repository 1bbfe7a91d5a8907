"""A helper process only saves time: the answers are the same without it."""

import operator
import os
import subprocess
import sys

import psutil
import pytest

from clbart._base.machine.helper import Helper
from clbart._workers.pool import Caller
from clbart._workers.thread_pool import ThreadPool
from tests.studies import is_alive, wait_for


def test_a_helper_answers_whatever_is_printed_there_and_ends_with_its_block():
    with Helper("this") as helper:  # It prints as it loads.
        assert helper.apply(os.write, 1, b"noise") == 5
        process = psutil.Process(helper.apply(os.getpid))
        assert process.pid != os.getpid()
    assert not is_alive(process)


def test_a_call_is_made_here_if_the_helper_is_lost_and_its_error_is_its_own():
    with Helper("json") as helper:
        psutil.Process(helper.apply(os.getpid)).kill()
        assert [helper.apply(os.getpid) for _ in range(2)] == [os.getpid()] * 2
    with Helper("json") as helper, pytest.raises(ZeroDivisionError):
        helper.apply(operator.truediv, 1, 0)


def test_a_helper_does_not_outlive_a_killed_parent():
    program = (
        "import os; from clbart._base.machine.helper import Helper; helper = Helper('json'); "
        "print(helper.apply(os.getpid), flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        helper = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    assert wait_for(lambda: not is_alive(helper), "the helper to end")


def test_calls_are_shared_with_a_helper_and_may_be_added_as_results_come():
    calls, pids = [("first", tuple)], []
    with Helper("json") as helper:
        for position, pid in ThreadPool([Caller(), helper]).map(os.getpid, calls):
            pids.append(pid)
            calls += [("later", tuple)] * (3 if position == 0 else 0)
    assert (len(pids), len(set(pids))) == (4, 2)
