"""a generated plant with 20 sensors: two workers against one, then all 6,195 sets up to size 4"""

import tempfile
import time
from pathlib import Path

import psutil

import robust
from benchmarks.common import timed
from benchmarks.problems import generated_study


def run():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(generated_study(20))
        study = robust.load_study(path)
        robust.tune(study, study.measurements[:4])
        some = {"all_subsets": True, "max_size": 4, "require": ["S1"], "exclude": ["S18", "S19", "S20"]}
        one, first = timed(lambda: robust.screen(study, **some), 1)
        two, second = timed(lambda: robust.screen(study, **some, jobs=2), 1)
        same = first.to_dict() == second.to_dict()
        print(
            f"{len(first)} sets: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f} times; same: {same}"
        )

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
