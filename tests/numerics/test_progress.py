"""The time left, on a clock that the test sets."""

import os

from raq_qutip._numerics.progress import TimeLeft


def seconds_left(times, total, done=0):
    """After each chunk of 4, which end at ``times``."""
    estimate = TimeLeft(total, done, iter([0, *times]).__next__)
    return [estimate.after(4).total_seconds() for _ in times]


def test_the_first_chunk_gives_a_time_left_for_the_work_not_yet_done():
    assert seconds_left([2, 4, 6], total=140, done=100) == [18, 16, 14]


def test_two_workers_that_finish_together_do_not_look_fast():
    assert seconds_left([60, 60.01], total=80)[1] == 540


def test_a_long_set_up_is_soon_left_out():
    chunks = 2 * os.cpu_count() + 1
    assert seconds_left([1000 + n for n in range(chunks)], total=4 * (chunks + 50))[-1] == 50
