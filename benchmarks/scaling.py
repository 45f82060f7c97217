"""a generated plant with 20 sensors: two workers against one, then all 6,195 sets up to size 4"""

import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client
from joblib import Parallel, delayed
from joblib.externals.loky import get_reusable_executor

import robust
from benchmarks.common import timed
from oracles.problems import generated_study

ROUNDS = 3  # a single one varies by a fifth on a shared machine


def ranking(screening):
    return [(candidate.label, candidate.status, round(candidate.score or 0, 6)) for candidate in screening]


def screened_alone(path):
    """Seconds for a small screen in a process that is warm."""
    study = robust.load_study(path)
    robust.tune(study, study.measurements[:4])
    return timed(lambda: robust.screen(study, all_subsets=True, max_size=2), 1)[0]


def two_workers(study, path):
    """Two workers run before and after one, so that a drift in the machine's speed falls on both.

    The first time in each round includes their start.
    """
    some = {"all_subsets": True, "max_size": 4, "require": ["S1"]}
    on_one = on_two = 0.0
    for _ in range(ROUNDS):
        get_reusable_executor().shutdown()
        (before, by_joblib), (one, serial), (after, _) = (
            timed(lambda jobs=jobs: robust.screen(study, **some, jobs=jobs), 1) for jobs in (2, 1, 2)
        )
        print(f"{len(serial)} sets: {one:.1f} s on one worker, {before:.1f} s and {after:.1f} s on two")
        on_one, on_two = on_one + one, on_two + (before + after) / 2
    print(f"Two workers are {on_one / on_two:.2f} times one")
    together = Parallel(2)(delayed(screened_alone)(path) for _ in range(2))
    print(
        f"Two unrelated screens at once, the machine's own limit: {2 * screened_alone(path) / max(together):.2f} times"
    )
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        by_dask = robust.screen(study, **some, scheduler=client)
    print("Serial, joblib and Dask rank alike:", ranking(serial) == ranking(by_joblib) == ranking(by_dask))


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(generated_study(20))
        study = robust.load_study(path)
        robust.tune(study, study.measurements[:4])
        two_workers(study, path)

        marks, parent = {}, psutil.Process()

        def note(done, _):
            if done % 600 == 1:
                workers = max((child.memory_info().rss for child in parent.children()), default=0)
                marks[done] = time.perf_counter(), parent.memory_info().rss / 1e6, workers / 1e6

        whole = robust.screen(study, all_subsets=True, max_size=4, jobs=2, top=20, out=folder, progress=note)
    print(f"{whole.evaluated - 1} sets on two workers, keeping the best 20:")
    for (_, (before, *_)), (done, (now, main, worker)) in zip(
        marks.items(), list(marks.items())[1:], strict=False
    ):
        print(
            f"  to {done - 1:4}: {(now - before) / 0.6:.0f} ms a set, main {main:.0f} MB, worker {worker:.0f} MB"
        )
