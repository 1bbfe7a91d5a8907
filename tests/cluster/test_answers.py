"""Coroutines that wait for a pool's answers."""

import operator
import weakref

import numpy as np

from clbart._workers.answers import Agenda, Answer, start
from clbart._workers.pool import Caller
from clbart._workers.thread_pool import ThreadPool


def test_all_who_await_an_answer_get_it_whether_they_come_before_or_after():
    async def doubled(answer):
        return 2 * await answer

    answer = Answer()
    early = [start(doubled(answer)), start(doubled(answer))]
    assert not hasattr(early[0], "value")
    answer.give(3)
    assert [each.value for each in [*early, start(doubled(answer))]] == [6, 6, 6]


def test_an_answer_may_lead_to_more_calls_and_is_not_kept_once_it_is_used():
    agenda, seen = Agenda(), []

    async def work():
        ones = await agenda.ask("first", lambda: (np.ones, 4))
        seen.append(weakref.ref(ones))
        total = ones.sum()
        return await agenda.ask("second", lambda: (operator.neg, total))

    result = start(work())
    agenda.work_through(ThreadPool([Caller()]))
    assert result.value == -4 and seen[0]() is None
