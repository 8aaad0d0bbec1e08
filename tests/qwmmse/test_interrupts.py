"""Ctrl-C and errors in a Python gain function end the call in which they happen, and no other."""

import _thread
import gc
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import raq_qutip as raq
from benchmarks.scenarios import edited
from raq_qutip import qwmmse
from raq_qutip._numerics.gain_kernel import GainKernel
from raq_qutip.qwmmse import interrupts
from raq_qutip.receiver.adapter import TransconductanceAdapter

CHANNELS = np.load(Path(__file__).parents[1] / "data/channels.npy")
SEARCHES = {
    "accelerated": qwmmse.solve,
    "algorithm 1": partial(qwmmse.solve, method="qwmmse", max_iterations=20),
    "capacity": qwmmse.capacity,
}
GENERAL = pytest.param(
    lambda channels, problem: qwmmse.solve(channels, replace(problem, objective="max-min")),
    id="general",
    marks=pytest.mark.slow,
)
every_search = pytest.mark.parametrize(
    "search", [*(pytest.param(search, id=name) for name, search in SEARCHES.items()), GENERAL]
)


class ThroughPython:
    """The preset's adapter, with gains that pass through Python and call ``on_call`` first."""

    def __init__(self):
        self.adapter, self.on_call = raq.Receiver("dual-band").adapter, lambda: None
        self.kernel = self.search_kernel = GainKernel.from_python(self.gains, 2)

    def gains(self, log_lo):
        self.on_call()
        return self.adapter.kernel(log_lo)

    def __getattr__(self, name):
        return getattr(self.adapter, name)


@pytest.fixture(scope="module")
def shared():
    adapter = ThroughPython()
    return adapter, qwmmse.Problem(qwmmse.FrontEnd.tunable(adapter), 0.01)


@pytest.fixture
def through_python(shared):
    yield shared
    shared[0].on_call = lambda: None


def failing_at(number, error):
    calls = []

    def on_call():
        calls.append(None)
        if len(calls) == number:
            raise error

    return on_call, calls


def preset_problem():
    return qwmmse.Problem(qwmmse.FrontEnd.tunable(raq.Receiver("dual-band").adapter), 0.01)


@contextmanager
def ctrl_c(seconds, *, repeat=False):
    done = threading.Event()

    def press():
        while not done.wait(seconds):
            _thread.interrupt_main()
            if not repeat:
                return

    # A shell starts a background job with SIGINT ignored, and then nothing would be pressed.
    ignored = signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    if ignored:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    thread = threading.Thread(target=press)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        if ignored:
            signal.signal(signal.SIGINT, signal.SIG_IGN)


@every_search
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("number", [1, 30])
def test_an_error_in_the_gain_function_is_raised_once(through_python, search, error, number):
    adapter, problem = through_python
    expected = search(CHANNELS[:5], problem)
    adapter.on_call, calls = failing_at(number, error("from the gains"))
    with pytest.raises(error, match="from the gains"):
        search(CHANNELS[:5], problem)
    assert len(calls) == number
    assert np.array_equal(search(CHANNELS[:5], problem).precoder, expected.precoder)


def test_an_error_behind_a_table_leaves_the_receiver_usable(monkeypatch):
    scenario = edited({"cell.doppler": True}, bands=1)
    adapter, points = raq.Receiver(scenario).adapter, np.log([[0.02], [0.04]])
    nowhere = adapter._table._replace(reportable=np.zeros_like(adapter._table.reportable))
    monkeypatch.setattr(adapter, "_table", nowhere)
    with monkeypatch.context() as patch:
        on_call, _ = failing_at(1, KeyboardInterrupt)
        patch.setattr(TransconductanceAdapter, "_rows_and_slopes", lambda *_: on_call())
        with pytest.raises(KeyboardInterrupt):
            adapter.kernel(points)
    np.testing.assert_allclose(adapter.kernel(points)[:, 0, 0], adapter.exact(np.exp(points))[0][:, 0])


@every_search
def test_an_error_stays_in_its_own_thread(through_python, search):
    adapter, problem = through_python
    expected, mine = search(CHANNELS[:4], problem), threading.local()
    all_inside = threading.Barrier(3, timeout=60)

    def on_call():
        mine.calls += 1
        if mine.calls == 10:
            all_inside.wait()
            if mine.error:
                raise mine.error

    def run(error):
        mine.calls, mine.error = 0, error
        return search(CHANNELS[:4], problem)

    adapter.on_call, errors = on_call, [ValueError("first"), None, KeyError("third")]
    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(run, error) for error in errors]
    assert [future.exception() for future in futures] == errors
    assert np.array_equal(futures[1].result().precoder, expected.precoder)


@every_search
def test_ctrl_c_at_any_moment_is_not_lost(through_python, search):
    _, problem = through_python
    expected, many = search(CHANNELS[:2], problem), np.repeat(CHANNELS, 20, axis=0)
    for seconds in np.linspace(0.001, 0.02, 12):
        with pytest.raises(KeyboardInterrupt), ctrl_c(seconds):
            for _ in range(20):
                search(many, problem)
    assert np.array_equal(search(CHANNELS[:2], problem).precoder, expected.precoder)


@every_search
def test_a_stopped_search_frees_its_arrays(through_python, search):
    adapter, problem = through_python
    search(CHANNELS[:1], problem)
    channels = CHANNELS.astype(complex)
    alive = weakref.ref(channels)
    adapter.on_call, _ = failing_at(30, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        search(channels, problem)
    del channels
    gc.collect()
    assert alive() is None


def evaluate_with_combiner(channels, problem):
    precoder = np.broadcast_to(0.04 * np.eye(4), (*channels.shape[:3], 4, 4))
    return qwmmse.evaluate(channels, problem, precoder, combiner=channels)


@pytest.mark.parametrize("call", [*SEARCHES.values(), evaluate_with_combiner], ids=[*SEARCHES, "evaluate"])
def test_pauses_change_no_number(call, monkeypatch):
    problem = preset_problem()
    expected = call(CHANNELS[:11], problem)
    monkeypatch.setattr(interrupts, "_WORK_BETWEEN_CHECKS", 0)
    found = call(CHANNELS[:11], problem)
    assert np.array_equal(found.user_rate, expected.user_rate)
    assert np.array_equal(found.precoder, expected.precoder)


@pytest.mark.long
@pytest.mark.parametrize("call", [*SEARCHES.values(), evaluate_with_combiner], ids=[*SEARCHES, "evaluate"])
def test_signals_are_handled_all_through_20000_trials(call):
    problem, channels = preset_problem(), np.repeat(CHANNELS, 1667, axis=0)
    call(CHANNELS[:1], problem)
    moments = [time.thread_time()]  # not the wall clock, which a busy machine stretches
    before = signal.signal(signal.SIGINT, lambda *_: moments.append(time.thread_time()))
    try:
        with ctrl_c(0.02, repeat=True):
            call(channels, problem)
        moments.append(time.thread_time())
    finally:
        signal.signal(signal.SIGINT, before)
    assert np.diff(moments).max() < 1
