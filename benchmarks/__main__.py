"""python -m benchmarks [NAME ...]: print every ratio, each measured against its peer in this run."""

import os
import platform
import sys
import time
from importlib import import_module, metadata
from pathlib import Path

NAMES = (
    "sweeps",
    "dense",
    "mixed",
    "threads",
    "tuning",
    "commands",
    "ranged_studies",
    "hard_models",
    "goals",
    "release",
    "scaling",
    "certification",
    "selection",
    "records",
    "synthesis",
    "accuracy",
    "delays",
    "soundness",
    "goal_campaign",
    "advice",
    "column_a",
    "sampled",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())


if __name__ == "__main__":
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"Unknown benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "numba", "slycot"))
    print(f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}")
    for name in chosen:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}: {module.__doc__}", flush=True)
        start = time.perf_counter()
        module.run()
        print(f"({(time.perf_counter() - start) / 60:.1f} min)", flush=True)
