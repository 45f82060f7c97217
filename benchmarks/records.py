"""loading records with a time stamp and four signals, against the standard library's bare CSV reader"""

import collections
import csv
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import robust
from benchmarks.common import timed


def report(path, count):
    stamps = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + np.arange(count))
    values = np.random.default_rng(0).normal(size=(count, 4)).round(5).tolist()
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(
            [["time", *"abcd"], *([t, *row] for t, row in zip(stamps, values, strict=True))]
        )
    with path.open() as file:
        bare = timed(lambda: collections.deque(csv.reader(file), 0), 1)[0]
    seconds = timed(lambda: robust.load_record(path), 1)[0]
    tracemalloc.start()
    robust.load_record(path)
    memory, size = tracemalloc.get_traced_memory()[1], path.stat().st_size
    tracemalloc.stop()
    print(
        f"{count:9,} rows, {size / 1e6:.0f} MB: {seconds:.1f} s, {seconds / bare:.0f} times the reader; "
        f"memory {memory / size:.1f} times the file"
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            report(Path(folder, "record.csv"), count)
