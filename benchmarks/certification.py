"""certified peaks: time and memory by states, delay and loops; the example's proofs; Ferreres' aircraft"""

import tracemalloc

import numpy as np

import robust
from benchmarks.common import timed
from oracles import aircraft
from oracles.example import EXAMPLE
from oracles.problems import random_system

STRUCTURES = {"4 complex": [[1, 1]] * 4, "2 real, 1 full": [[-1, 0], [-1, 0], [2, 2]]}


def report(system, name, blocks):
    seconds, result = timed(lambda: robust.mu(system, blocks), 1)
    tracemalloc.start()
    robust.mu(system, blocks)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{name:32}: {result.guarantee} within {result.peak / result.upper.max() - 1:.0e} "
        f"in {seconds:.2f} s and {memory / 1e6:.0f} MB; verify() {bool(result.verify())}"
    )


def delayed_loops(count, delay):
    """Weighted sensitivities of coupled loops under PI, whose tuning does not slow down with the delay."""
    rng = np.random.default_rng(0)
    gains = np.eye(count) + 0.2 / count * rng.uniform(-1, 1, (count, count))
    delays = delay * rng.uniform(0.5, 1, (count, count))
    G = robust.TransferMatrix.from_arrays(gains, rng.uniform(1, 3, (count, count)), delays)
    return robust.feedback(1, G * f"0.4 + {0.3 / delay}/s") * f"0.5 + {0.05 / delay}/s"


def report_example():
    def seconds(certify):
        study = robust.load_study(EXAMPLE)
        return timed(lambda: [robust.tune(study, x, certify=certify) for x in [(), *study.candidates]], 5)[0]

    sampled, certified = seconds(False), seconds(True)
    print(f"The example's sets: {sampled:.2f} s without proofs, {certified:.2f} s with them")


def report_aircraft():
    for gap in (None, 0.01):
        seconds, result = timed(lambda gap=gap: robust.stability_margin(aircraft.closed_loop(), gap=gap), 1)
        print(f"The aircraft, gap={gap}: {result.lower:.4f} to {result.upper:.4f} in {seconds:.1f} s")


def run():
    robust.mu(np.ones((4, 4)), STRUCTURES["4 complex"])
    for states in (10, 100, 300):
        for name, blocks in STRUCTURES.items():
            report(
                random_system(np.random.default_rng(states), states, 4), f"{states} states, {name}", blocks
            )
    for count, delay in ((2, 2.0), (2, 20.0), (20, 2.0)):
        report(delayed_loops(count, delay), f"{count} loops, delays to {delay:g}", [[1, 1]] * count)
    report_example()
    report_aircraft()
