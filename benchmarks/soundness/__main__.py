"""python -m benchmarks.soundness COUNT [FIRST_SEED] [--ready-made | --margins]"""

import argparse
import sys
import time
from collections import Counter, defaultdict

from joblib import Parallel, delayed

import robust
from oracles.soundness import loops, margins, ready_made
from oracles.soundness.trial import FALSELY_SAFE, NO_ANSWER, WRONG, trial

COLUMNS = ["Kind", "Loops", "Clearly stable", "Certified", "Falsely safe", "Falsely unstable", "Tracebacks"]
COLUMNS += ["Stable, unanswered", "Seconds"]


def timed_trial(seed, rotation):
    start = time.perf_counter()
    return seed, *trial(seed, rotation), time.perf_counter() - start


def main(count, first, rotation):
    robust.mu([[1, 2], [3, 4]], [[1, 1], [1, 1]])  # compile once, not in each worker
    tallies, seeds = defaultdict(Counter), defaultdict(list)
    for seed, kind, clear, outcome, certified, seconds in Parallel(-1)(
        delayed(timed_trial)(seed, rotation) for seed in range(first, first + count)
    ):
        unanswered = clear and outcome in NO_ANSWER
        counts = {
            "loops": 1,
            "clear": clear,
            "certified": certified,
            "unanswered": unanswered,
            "seconds": seconds,
        }
        for tally in (tallies[kind], tallies["all"]):
            tally.update({**counts, outcome: 1})
        if unanswered or outcome in WRONG:
            seeds[outcome].append(seed)
    print(f"| {' | '.join(COLUMNS)} |")
    for kind, tally in sorted(tallies.items(), key=lambda item: item[0] == "all"):
        unsafe = sum(tally[outcome] for outcome in FALSELY_SAFE)
        cells = [tally[key] for key in ("loops", "clear", "certified")]
        cells += [
            unsafe,
            tally["called unstable"] + tally["false worst case"],
            tally["traceback"],
            tally["unanswered"],
            round(tally["seconds"]),
        ]
        print(f"| {kind} | " + " | ".join(map(str, cells)) + " |")
    for outcome, found in seeds.items():
        print(f"{outcome}: {len(found)}, seeds {found[:20]}")
    return int(any(outcome in WRONG for outcome in seeds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    for flag, family in (("--ready-made", ready_made), ("--margins", margins)):
        parser.add_argument(flag, dest="family", action="store_const", const=family, default=loops)
    given = parser.parse_args()
    sys.exit(main(given.count, given.first_seed, given.family.ROTATION))
