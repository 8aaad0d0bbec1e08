"""The work at one point of a study, in chunks of trials that any thread or process can take."""

import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from raq_qutip.channels.drawing import ChannelSource
from raq_qutip.schemes import SchemeSolver
from raq_qutip.study.grid import naming
from raq_qutip.study.model_warnings import Shared, recording

# The set-up runs QuTiP and pint, which promise nothing about threads.
_one_set_up_at_a_time = threading.RLock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # takes milliseconds, as it searches the loaded libraries


@Shared
def single_threaded_blas() -> AbstractContextManager[Any]:
    """The chunks fill the cores already, and BLAS rounds differently on different numbers of threads."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Chunk:
    point: int
    first_trial: int
    trials: int
    arrays: dict[str, np.ndarray]
    warnings: list[str]


@dataclass
class Job:
    point: int
    label: str
    solver: SchemeSolver
    source: ChannelSource | None  # None where the user brings the channels
    keep_channels: bool
    _set_up_warnings: list[str] | None = None

    def run(self, first_trial: int, trials: int, channels: np.ndarray | None) -> Chunk:
        with naming(self.label), recording() as warnings:
            warnings += self._set_up()
            if self.source is not None:
                channels = self.source.draw(first_trial, trials)
            assert channels is not None
            arrays = self.solver.solve(channels, first_trial)
        if self.keep_channels:
            arrays = {**arrays, "channel": channels}
        return Chunk(self.point, first_trial, trials, arrays, list(dict.fromkeys(warnings)))

    def _set_up(self) -> list[str]:
        if self._set_up_warnings is None:
            with _one_set_up_at_a_time, recording() as warnings:
                if self._set_up_warnings is None:
                    self.solver.prepare()
                    self._set_up_warnings = warnings
        return self._set_up_warnings
