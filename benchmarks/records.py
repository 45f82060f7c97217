"""loading and fitting long records, against the standard library's bare CSV reader"""

import collections
import contextlib
import csv
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from scipy.signal import lfilter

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


def peak_memory(command):
    """Of this one process, in bytes. The system's own count is the largest of all children so far."""
    peak = 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    assert process.returncode == 0
    return peak


def report_fit(path, count, wander=0.0):
    """The whole command, on a 2 by 2 plant whose inputs are pseudo-random, with noise in every row."""
    rng, hold, pole = np.random.default_rng(0), 100, np.exp(-1 / 40)
    u = np.repeat(rng.choice([-1.0, 1.0], (2, count // hold)), hold, axis=1) + 0.01 * rng.normal(
        size=(2, count)
    )
    lagged = lfilter([0] * 8 + [1 - pole], [1, -pole], u - u[:, :1])
    y = np.array([[2, 0.5], [-0.7, 1.5]]) @ lagged + 0.05 * rng.normal(size=(2, count))
    y += np.cumsum(wander * rng.normal(size=(2, count)), axis=1)
    np.savetxt(
        path, np.vstack([np.arange(count), u, y]).T, "%.7g", ",", header="time (s),a,b,x,y", comments=""
    )
    command = [sys.executable, "-m", "robust", "identify", path, "--inputs", "a,b", "--outputs", "x,y"]
    seconds, memory = timed(lambda: peak_memory(command), 1)
    print(
        f"{count:9,} rows, wandering by {wander}, robust identify: {seconds:.1f} s, at most {memory / 1e6:.0f} MB"
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        for measure in (report_fit, partial(report_fit, wander=0.01), report):
            for count in (100_000, 1_000_000):
                measure(Path(folder, "record.csv"), count)
