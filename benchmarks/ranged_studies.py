"""`robust tune --out` on 200 seeded studies with up to 4 loops and 8 ranges, shared ones among them"""

import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.commands import command
from oracles.problems import generated_ranged_study

STUDIES, AT_ONCE = 200, 2
SLOW, LONGEST = 30, 60  # seconds


def tuned(seed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(generated_ranged_study(seed))
        found = command("tune", path, longest=LONGEST)
    if found.seconds > SLOW or not found.record:
        print(f"Seed {seed}: {found}", flush=True)
    return found


def run():
    tuned(0)  # compiles
    with ThreadPoolExecutor(AT_ONCE) as pool:
        runs = list(pool.map(tuned, range(STUDIES)))
    seconds = np.array([run.seconds for run in runs])
    print(f"Median {np.median(seconds):.1f} s; nine in ten within {np.quantile(seconds, 0.9):.1f} s")
    print(f"At most {max(run.megabytes for run in runs):.0f} MB")
    print(dict(Counter(run.record and (run.record["guarantee"] or run.record["status"]) for run in runs)))
