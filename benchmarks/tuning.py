"""all 255 tray sets, against Nelder-Mead over AB13MD for tray 4 alone (100 sweeps of 200 frequencies)"""

import json
import statistics
import subprocess
import sys

import numpy as np
from scipy.optimize import minimize

import robust
from benchmarks.common import slicot_sweep
from benchmarks.release import FIRST_RELEASE, ROOT, first_release
from oracles.example import EXAMPLE, OMEGA

SWEEPS, SWEEPS_BETWEEN_SCREENS = 100, 20
PROGRAM = """
import json, sys, time, robust
study = robust.load_study(sys.argv[1])
robust.tune(study, study.measurements)  # loads the kernels
start = time.perf_counter()
screening = robust.screen(robust.load_study(sys.argv[1]), all_subsets=True)
print(json.dumps([time.perf_counter() - start, {found.label: found.mu_rp for found in screening}]))
"""


def screened_in(folder):
    """Seconds, and each set's μ. The process is fresh, so that no earlier screen has filled its caches."""
    command = [sys.executable, "-c", PROGRAM, EXAMPLE]
    return json.loads(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)


def baseline(study, before_sweep=lambda count: None):
    """The baseline's seconds inside AB13MD, and the μ that it reaches."""
    sweeps = []

    def peak(x):
        before_sweep(len(sweeps))
        candidate = robust.analyze(study, ["T4"], eps=np.exp(x), certify=False)
        seconds, bounds = slicot_sweep(candidate.N(1j * OMEGA), candidate.blocks, warm=True)
        sweeps.append(seconds)
        return bounds.max()

    options = {"maxfev": SWEEPS, "xatol": 0, "fatol": 0}
    reached = minimize(peak, np.log([10, 10]), method="Nelder-Mead", options=options).fun
    return sum(sweeps), reached


def run():
    screens = []

    def take_a_turn(sweeps):
        if sweeps % SWEEPS_BETWEEN_SCREENS == SWEEPS_BETWEEN_SCREENS // 2:
            screens.append(screened_in(ROOT))

    theirs, reached = baseline(robust.load_study(EXAMPLE), take_a_turn)
    times, now = [seconds for seconds, _ in screens], screens[0][1]
    ours = statistics.mean(times)
    print(f"Baseline: {theirs:.1f} s for {SWEEPS} sweeps, reaching {reached:.5f}")
    print(
        f"{len(now) - 1} sets and feedback only: {ours:.1f} s ({min(times):.1f} to {max(times):.1f}), "
        f"{ours / theirs:.3f} of the baseline"
    )
    with first_release() as folder:
        seconds, before = screened_in(folder)
    changes = [now[label] / mu - 1 for label, mu in before.items() if mu and now[label]]
    lost = [label for label, mu in before.items() if mu and not now[label]]
    print(f"{FIRST_RELEASE} takes {seconds:.0f} s, and tunes {len(changes)} sets")
    print(f"Our μ is at most {max(changes):.3%} above its")
    print("Sets that it tuned and we reject:", lost or "none")
