"""screens of seeded plants in both uses, against a separate simulation and against each structure given by hand

python -m benchmarks.advice [FIRST [COUNT]]
"""

import json
import sys
import time

import numpy as np

import robust
from oracles.advice.trial import by_hand, loaded, seeded, separately

PLANTS = 50
IN_TIME = 3e-3  # both sides are approximations
ABOVE_SAMPLES = 0.02  # the worst of the ranges may lie this far above the worst of the samples
BEATEN = 0.01


def run(first=0, count=PLANTS):
    faults, ratios, gains = 0, [], []
    for seed in range(first, first + count):
        case, start = seeded(seed), time.process_time()
        ranking = robust.screen(loaded(case.text()))
        seconds, record = time.process_time() - start, json.loads(json.dumps(ranking[0].to_dict()))
        ours = np.array([record["iae"], *record["deviation"].values(), record["worst_ms"]])
        ratios.append(ours / separately(case, record))
        rival = min((c for c in by_hand(case) if c.score is not None), key=lambda c: c.score)
        gains.append(1 - rival.score / record["score"])
        crashed = [c.reason for c in ranking if c.status == "undecided"]
        low = ratios[-1] < 1 - np.append(np.full(len(ours) - 1, IN_TIME), 1e-6)
        wrong = low.any() or ratios[-1].max() > 1 + ABOVE_SAMPLES or gains[-1] > BEATEN or bool(crashed)
        faults += wrong
        print(
            f"{seed}: {case.loops} loops, {ranking[0].label} in {seconds:.0f} s; ratios {ratios[-1].round(4)}; "
            f"by hand {gains[-1]:+.2%} ({rival.label}){' FAULT' if wrong else ''}",
            *crashed,
            flush=True,
        )
    every = np.concatenate(ratios)
    print(
        f"{count} plants, {faults} faults. Figures are {every.min():.4f} to {every.max():.4f} times the oracle's."
    )
    print(f"A structure given by hand is at most {max(gains):.2%} better.")
    return faults


if __name__ == "__main__":
    sys.exit(bool(run(*map(int, sys.argv[1:]))))
