"""Runs a plan: hands out chunks, gathers them, and keeps them safe where an output file is named."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import xarray as xr

from raq_qutip.errors import InputError, warn
from raq_qutip.jit import on_first_compilation
from raq_qutip.qwmmse.lanes import LANES
from raq_qutip.study import files
from raq_qutip.study.job import Chunk, Job, single_threaded_blas
from raq_qutip.study.journal import Journal
from raq_qutip.study.model_warnings import WarningLog, diverted
from raq_qutip.study.plan import Plan
from raq_qutip.study.progress import compiling_notice, notice, progress_bar
from raq_qutip.study.provenance import current_stamp, finished, study_id
from raq_qutip.study.results import Collector, labelled
from raq_qutip.study.tasks import Task, Workers

_CHUNKS_PER_THREAD = 4  # at least, so that no core idles for long at the end
_PROBE_TRIALS = 4
_PROBE_TOLERANCE = 1e-4  # another processor rounds differently, and so stops a little elsewhere


def _task(plan: Plan, job: Job, first_trial: int, stop: int) -> Task:
    return Task(
        job,
        first_trial,
        stop - first_trial,
        None if plan.channels is None else plan.channels[first_trial:stop],
    )


def _tasks(plan: Plan, done: np.ndarray, workers: Workers) -> Iterator[Task]:
    threads, left = workers.threads(), done.size - np.count_nonzero(done)
    shares = _CHUNKS_PER_THREAD * threads if threads > 1 else 1
    fair_share = LANES * math.ceil(left / shares / LANES)  # the optimiser takes that many trials at once
    for point in list(plan.jobs):
        job = plan.jobs.pop(point)
        size = max(1, min(job.solver.chunk_trials * workers.chunk_factor, fair_share))
        if job.source and size > job.source.block_trials:
            size -= size % job.source.block_trials
        edges = np.flatnonzero(np.diff(done[point], prepend=True, append=True)).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            for first_trial in range(start, stop, size):
                yield _task(plan, job, first_trial, min(first_trial + size, stop))


def _reproduces(plan: Plan, workers: Workers, point: int, first_trial: int, stored: np.ndarray) -> bool:
    """Whether stored spectral efficiencies come out again. Equal settings do not prove equal code."""
    stored = stored[:, :_PROBE_TRIALS]
    (chunk,) = workers.run([_task(plan, plan.jobs[point], first_trial, first_trial + stored.shape[1])])
    return np.allclose(
        chunk.arrays["spectral_efficiency"], stored, rtol=_PROBE_TOLERANCE, atol=0, equal_nan=True
    )


def _other_code(path: Path) -> InputError:
    return InputError(
        f"{str(path)!r} holds a study with the same settings whose numbers do not come out again: "
        f"the file, a plugin or the package has been edited. {files.HOW_TO_OVERWRITE}"
    )


def _resumed(plan: Plan, workers: Workers, journal: Journal, force: bool) -> Iterator[Chunk]:
    for index, chunk in enumerate(journal.read()):
        if not index and not _reproduces(
            plan, workers, chunk.point, chunk.first_trial, chunk.arrays["spectral_efficiency"]
        ):
            if not force:
                raise _other_code(journal.path)
            journal.restart()
            return
        yield chunk


def _compute(
    plan: Plan,
    workers: Workers,
    identity: str,
    progress: bool,
    journal: Journal | None = None,
    force: bool = False,
) -> xr.Dataset:
    points = len(plan.grid.scenarios)
    collector, log = Collector(points, plan.sizes), WarningLog(points, plan.grid.label)
    for chunk in _resumed(plan, workers, journal, force) if journal else ():
        collector.add(chunk)
        log.add(chunk.point, chunk.warnings)
    total, done = collector.done.size, int(np.count_nonzero(collector.done))
    if journal and done:
        notice(f"Resuming from {journal.path}: {done:,} of {total:,} trials are done.")
    chunks = workers.run(_tasks(plan, collector.done, workers))
    with progress_bar(total, done, "trials", progress) as advance, closing(chunks):
        for chunk in chunks:
            if journal:
                journal.append(chunk)
            collector.add(chunk)
            log.add(chunk.point, chunk.warnings)
            advance(chunk.trials)
    names = [scheme.name for scheme in plan.schemes]
    results = labelled(plan.grid, names, collector.arrays(plan.variables), plan.attrs, plan.trial_labels)
    return finished(results, identity, list(dict.fromkeys(plan.warnings + log.texts())))


def _stored(plan: Plan, workers: Workers, target: Path) -> xr.Dataset:
    results = files.load_results(target)
    if current_stamp(results) != results.attrs["stamp"]:
        raise _other_code(target)
    if not _reproduces(plan, workers, 0, 0, results.spectral_efficiency.values[(0,) * len(plan.grid.axes)]):
        raise _other_code(target)
    notice(f"{target} holds this study already; its results are used. Forcing computes them again.")
    return results


def _compute_into(
    out: str | os.PathLike[str], plan: Plan, workers: Workers, identity: str, progress: bool, force: bool
) -> xr.Dataset:
    target = files.writable_target(out)
    same_study = not force and files.holds_study(target, f"raq-{identity}-")
    if same_study and target.suffix.lower() == ".nc":
        results = _stored(plan, workers, target)
        with suppress(InputError, OSError), Journal(target, identity, force=False) as journal:
            journal.restart()  # a kill just after the file was written leaves this study's chunks behind
        return results
    with Journal(target, identity, force) as journal:
        files.require_room(target, plan.variable_bytes(), journal.size())
        files.remove_leftovers(target)
        try:
            results = _compute(plan, workers, identity, progress, journal, force)
            files.save_results(results, target, force=force)
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            if journal.has_chunks():
                error.add_note(
                    f"The finished trials are kept in {journal.path}; the same study goes on from there."
                )
            raise
        journal.restart()
    return results


def run(
    plan: Plan, workers: Workers, out: str | os.PathLike[str] | None, force: bool, progress: bool
) -> xr.Dataset:
    plan.require_memory(workers.local_threads)
    identity = study_id(plan.attrs, plan.grid)
    with diverted, single_threaded_blas, on_first_compilation(compiling_notice):
        if out is None:
            results = _compute(plan, workers, identity, progress)
        else:
            results = _compute_into(out, plan, workers, identity, progress, files.checked_force(force))
    for text in json.loads(results.attrs["warnings"]):
        if text not in plan.warnings:
            warn(text)
    return results
