"""Tune candidates in this process, in joblib's workers, or on a Dask cluster."""

import gc
import itertools
import math
import os
import pickle
import queue
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

from robust._support.errors import RobustError, missing_extra
from robust.controllers.tunable import Rejected
from robust.models.verdict import Rigor
from robust.screening.subsets import Trial
from robust.study.candidate import Candidate
from robust.study.study import Study
from robust.study.tune import rejected_set, tune_set

Record = dict[str, Any]
Records = Generator[tuple[Trial, Record | None], None, None]  # None for a set that kills its workers
Runner = Callable[[Iterable[Trial], Rigor], Generator[Candidate, None, None]]

# Sending a task costs a twentieth of a quick tuning, so a long screen sends several sets in one.
MOST_SETS_IN_TASK = 8
TASK_SHARE = 0.02  # of a worker's sets so far, which is all that the others may have to wait for at the end
MOST_DEATHS = 10  # of workers in one pass over the sets, beyond which the fault is not of single sets
WAIT_FOR_WORKERS = 60.0  # seconds, in which a cluster can start one again
POLL = 0.25  # seconds between looks at a silent cluster
DIED = "Its worker process died each time that it was tried, perhaps for want of memory."


def _crashed(study: Study, trial: Trial, reason: str) -> Candidate:
    return replace(rejected_set(study, *trial, Rejected("undecided", reason)), crashed=True)


def tune_one(
    study: Study, trial: Trial, rigor: Rigor, deadline: float = math.inf, all_figures: bool = False
) -> Candidate:
    """Return the tuned candidate. One bad set must never stop a screen, whatever goes wrong with it."""
    try:
        tuned = tune_set(study, *trial, rigor, deadline)
        if all_figures:
            tuned.find_figures()
        return tuned
    except RobustError as error:
        reason = f"The analysis was refused. {error}"
    except MemoryError:
        reason = "The analysis ran out of memory."
    except Exception as error:
        reason = (
            f"The analysis failed ({type(error).__name__}: {error}). "
            "That is a fault in robust itself, not in your study, and says nothing of this set."
        )
    return _crashed(study, trial, reason)


@cache
def _single_threaded() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)


def _packed(study: Study, deadline: float, all_figures: bool) -> bytes:
    """Return what the workers need, pickled once for all tasks.

    A worker simulates nothing, and a scenario may hold a function that cannot be sent.
    """
    return pickle.dumps((replace(study, scenarios=()), deadline, all_figures))


@lru_cache(maxsize=1)  # the study at hand keeps its cached responses from one task to the next
def _unpacked(study: bytes) -> tuple[Study, float, bool]:
    return pickle.loads(study)


def _tune_remotely(study: bytes, trial: Trial, rigor: Rigor) -> Record:
    _single_threaded()
    unpacked, deadline, all_figures = _unpacked(study)
    return tune_one(unpacked, trial, rigor, deadline, all_figures).as_it_stands()


@cache
def _spare_the_libraries() -> None:
    """Exempt all present objects from garbage collection.

    Without psutil, joblib's workers search for garbage once a second, through all that the imports have made.
    """
    gc.collect()
    gc.freeze()


def _tune_all_remotely(study: bytes, sets: list[Trial], rigor: Rigor) -> list[tuple[Trial, Record]]:
    records = [(trial, _tune_remotely(study, trial, rigor)) for trial in sets]
    _spare_the_libraries()
    return records


def _in_tasks(sets: Iterable[Trial], workers: int, most: int) -> Iterator[list[Trial]]:
    task: list[Trial] = []
    for count, trial in enumerate(sets):
        task.append(trial)
        if len(task) >= min(TASK_SHARE * count / workers, most):
            yield task
            task = []
    if task:
        yield task


def _wait_for_end_of(parent: int) -> None:
    if sys.platform == "win32":  # where getppid goes on giving a dead parent's id
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.5)


def _attach_to(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        _wait_for_end_of(parent)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C within this context.

    Workers inherit this, which covers their start-up, before `_attach_to` can run.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def _quiet_abort() -> Iterator[None]:
    """Hide loky's KeyError within this context.

    On an abort, loky's manager thread may look up a task that it has just dropped. No work is lost.
    """
    previous = threading.excepthook

    def hook(failure: Any) -> None:
        if failure.exc_type is not KeyError or getattr(failure.thread, "name", "") != "ExecutorManagerThread":
            previous(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = previous


def _in_pool(study: bytes, jobs: int, sets: Iterable[Trial], rigor: Rigor) -> Records:
    from joblib import Parallel, delayed, effective_n_jobs, parallel_config

    with parallel_config("loky", inner_max_num_threads=1, initializer=_attach_to, initargs=(os.getpid(),)):
        # Only a ranking is not saved. All else goes one set at a time, to be saved as soon as it is done.
        tasks = _in_tasks(sets, effective_n_jobs(jobs), MOST_SETS_IN_TASK if rigor == Rigor.RANKED else 1)
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="4 * n_jobs")
        with _deaf_to_interrupts():
            results = pool(delayed(_tune_all_remotely)(study, task, rigor) for task in tasks)
    with _quiet_abort(), closing(results):
        for records in results:
            yield from records


def _on_joblib(study: bytes, jobs: int, sets: Iterable[Trial], rigor: Rigor) -> Records:
    """Yield each trial with its record from joblib's workers, or with None if it kills its worker.

    One worker's death ends the whole pool. The sets under way then go one at a time, which shows any culprit.
    """
    from concurrent.futures.process import BrokenProcessPool

    unsent, under_way = iter(sets), dict[Trial, None]()

    def sent() -> Iterator[Trial]:
        for trial in unsent:
            under_way[trial] = None
            yield trial

    def answered(trials: Iterable[Trial]) -> Records:
        with closing(_in_pool(study, jobs, trials, rigor)) as records:
            for trial, record in records:
                del under_way[trial]
                yield trial, record

    for _ in range(MOST_DEATHS):
        alone = None
        try:
            for alone in list(under_way):
                yield from answered([alone])
            alone = None
            yield from answered(sent())
            return
        except BrokenProcessPool:
            if alone is not None:
                del under_way[alone]
                yield alone, None
    raise RobustError(
        f"Worker processes died {MOST_DEATHS} times, perhaps for want of memory. Try fewer jobs."
    )


def _next_done(client: Any, done: "queue.SimpleQueue[Any]") -> Any:
    """Return the next finished task, however long it takes, unless the cluster stays without workers."""
    idle = 0.0
    while idle < WAIT_FOR_WORKERS:
        with suppress(queue.Empty):
            return done.get(timeout=POLL)
        if client.nthreads():
            idle = 0.0
            continue
        if not idle:
            warnings.warn(
                f"The Dask cluster has no workers. Waiting up to {WAIT_FOR_WORKERS:g} s.", stacklevel=1
            )
        idle += POLL
    raise RobustError(
        f"The Dask cluster has had no workers for {WAIT_FOR_WORKERS:g} s. With --out, a rerun goes on from here."
    )


def _on_dask(study: bytes, client: Any, sets: Iterable[Trial], rigor: Rigor) -> Records:
    from distributed import KilledWorker

    done, waiting, sets = queue.SimpleQueue[Any](), dict[Any, Trial](), iter(sets)
    try:
        while True:  # ends with the sets; the window keeps the scheduler's memory flat
            room = 4 * max(sum(client.nthreads().values()), 1) - len(waiting)
            for trial in itertools.islice(sets, max(room, 0)):
                future = client.submit(_tune_remotely, study, trial, rigor, pure=False)
                waiting[future] = trial
                future.add_done_callback(done.put)
            if not waiting:
                return
            future, record = _next_done(client, done), None
            with suppress(KilledWorker):  # which Dask has tried several times
                record = future.result(timeout=WAIT_FOR_WORKERS)
            yield waiting.pop(future), record
    except RobustError:
        raise
    except Exception as error:
        raise RobustError(f"The Dask cluster failed ({type(error).__name__}: {error}).") from None
    finally:
        for future in waiting:
            future.release()


def _received(
    study: Study, remote: Callable[..., Records], sets: Iterable[Trial], rigor: Rigor
) -> Generator[Candidate, None, None]:
    with closing(remote(sets, rigor)) as records:
        for trial, record in records:
            yield _crashed(study, trial, DIED) if record is None else Candidate.from_dict(study, record)


@contextmanager
def runner(
    study: Study, jobs: int, scheduler: Any, deadline: float = math.inf, all_figures: bool = False
) -> Iterator[Runner]:
    """Yield a function from sets of measurements, and a rigor, to their candidates, as they finish."""
    if scheduler is None:
        yield (
            partial(_received, study, partial(_on_joblib, _packed(study, deadline, all_figures), jobs))
            if jobs != 1
            else lambda sets, rigor: (tune_one(study, trial, rigor, deadline, all_figures) for trial in sets)
        )
    elif not isinstance(scheduler, str):
        if not hasattr(scheduler, "submit"):
            raise RobustError(f"scheduler must be a Dask Client or a scheduler's address, not {scheduler!r}.")
        yield partial(_received, study, partial(_on_dask, _packed(study, deadline, all_figures), scheduler))
    else:
        try:
            from distributed import Client
        except ImportError:
            raise missing_extra("A Dask scheduler", "dask") from None
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RobustError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
        with client:
            yield partial(_received, study, partial(_on_dask, _packed(study, deadline, all_figures), client))
