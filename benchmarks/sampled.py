"""Sampled loops against a shift-register model, and what further operating points cost."""

import itertools
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np

import robust
from oracles.sampled.trial import study_of, trial
from robust.report.output import save_candidate


def campaign(count):
    results = [trial(seed) for seed in range(count)]
    for seed, (status, stable, errors) in enumerate(results):
        if stable is not None and (
            status != ("ok" if stable else "unstable") or (abs(errors) > [1e-5, 0.01, 0.01]).any()
        ):
            print(f"  seed {seed}: {status}, stable: {stable}, errors {errors}")
    worst = np.abs([errors for _, _, errors in results]).max(axis=0)
    print(
        f"{count} sampled loops, {sum(bool(stable) for _, stable, _ in results)} of them stable: "
        f"{sum(status == 'ok' and stable is not None and not stable for status, stable, _ in results)} falsely safe, "
        f"{sum(status != 'ok' and bool(stable) for status, stable, _ in results)} falsely refused. "
        "Largest errors: Ms {:.1e}, IAE {:.2%}, deviation {:.2%}.".format(*worst)
    )


COLUMN = """format = 1
signals = { inputs = ["L", "V"], outputs = ["yD", "xB"] }
"""
PI = 'performance.objective = "iae"\nconstraints.ms = 1.8\ncontroller.type = "pi"'
KINDS = {
    "PI for the IAE, with a limit on Ms": PI,
    "the same, sampled": PI + "\ncontroller.sample_time = 2",
    "IMC for μ": 'uncertainty.inputs = "(s + 0.2) / (0.5s + 1)"\nperformance.weight = "(0.4s + 0.02) / s"',
}


def _wood_berry(load):
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    return robust.TransferMatrix.from_arrays(
        gains / load**0.7, lags / load, np.array([[1, 3], [7, 3]]) / load
    )


def _seconds(text, loads, with_report):
    def run():
        result = robust.tune(study_of(COLUMN + text, {f"load {x:g}": _wood_berry(x) for x in loads}))
        result.to_dict()
        if with_report:
            with tempfile.TemporaryDirectory() as folder:
                save_candidate(result, Path(folder))

    return min(timeit.repeat(run, number=1, repeat=2))


def points():
    loads = [1.0, *np.linspace(0.75, 1.25, 10)[:-1]]
    for (kind, text), with_report in itertools.product(KINDS.items(), (False, True)):
        one = np.mean([_seconds(text, [load], with_report) for load in loads[::3]])
        ten = _seconds(text, loads, with_report)
        what = "with the report" if with_report else "with all figures"
        print(f"{kind}, {what}: one point {one:.2f} s, ten points {ten:.2f} s, ratio {ten / one:.1f}")


def run(count=500):
    campaign(count)
    points()


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
