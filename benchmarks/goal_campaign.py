"""seeded tuning problems with several plants, ranges and hard goals, against an oracle and differential evolution

python -m benchmarks.goal_campaign [FIRST [COUNT [CACHE]]] [--rivals-only]

CACHE is a JSON file that keeps the settings that differential evolution finds. The oracle judges them anew each time.
"""

import argparse
import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

from oracles.goals.campaign import findings, rival, score_of, seeded, tuned

PROBLEMS, WITH_A_RIVAL = 200, 30


def cached_rival(problem, seed, cache):
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    key = f"{seed}: {problem.kind}"  # so that a changed problem is searched again
    if key not in known:
        known[key] = rival(problem, seed)
        if cache:
            cache.write_text(json.dumps(known, indent=1))
    return known[key]


def run(first=0, count=PROBLEMS, cache=None):
    tally, times = Counter(), {}
    for seed in range(first, first + count):
        problem = seeded(seed)
        rivals = {"the rule": problem.by_rule}
        if seed < WITH_A_RIVAL:
            rivals["differential evolution"] = cached_rival(problem, seed, cache)
        start = time.process_time()
        try:
            result = tuned(problem, seed)
        except Exception as error:
            result = error
        times[seed] = time.process_time() - start
        for kind, sentence in findings(problem, result, rivals):
            tally[kind] += 1
            print(f"{seed}, {kind}: {sentence} [{problem.kind}]", flush=True)
    faults = sum(number for kind, number in tally.items() if kind not in ("infeasible", "loose"))
    seconds, slowest = list(times.values()), sorted(times, key=times.get, reverse=True)[:5]
    print(f"{count} problems, {faults} faults; findings: {dict(tally) or 'none'}")
    print(f"Tuning takes {sum(seconds):.0f} CPU seconds, with a median of {np.median(seconds):.2f}")
    print("Slowest:", ", ".join(f"seed {seed} in {times[seed]:.1f} s" for seed in slowest))
    return faults


def print_rivals(first, count, cache):
    for seed in range(first, min(first + count, WITH_A_RIVAL)):
        problem, start = seeded(seed), time.process_time()
        setting = cached_rival(problem, seed, cache)
        seconds = time.process_time() - start
        print(f"{seed}: {score_of(problem, setting)} in {seconds:.1f} s [{problem.kind}]", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=PROBLEMS)
    parser.add_argument("cache", type=Path, nargs="?")
    parser.add_argument("--rivals-only", action="store_true", help="fill the cache, and tune nothing")
    given = parser.parse_args()
    sys.exit(bool((print_rivals if given.rivals_only else run)(given.first, given.count, given.cache)))
