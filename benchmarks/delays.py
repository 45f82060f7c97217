"""certified peaks of 2,000 stable loops with unrelated delays, against a dense search"""

import numpy as np
from joblib import Parallel, delayed

from oracles.delays.loops import KINDS
from oracles.delays.trial import MISSED, trial

LOOPS, SEEDS = 2000, 2100  # a few loops are unstable


def run():
    outcomes = Parallel(-1)(delayed(trial)(seed) for seed in range(SEEDS))
    print("Above a certified level:", [seed for seed, x in enumerate(outcomes) if x.wrong] or "none")
    print("Sampled:", [seed for seed, x in enumerate(outcomes) if x.guarantee == "sampled"] or "none")
    stable = [x for x in outcomes if x.guarantee != "unstable"][:LOOPS]
    for kind in (*KINDS, "all"):
        chosen = [x for x in stable if kind in (x.kind, "all")]
        excess = [x.excess for x in chosen if x.guarantee == "certified"]
        print(
            f"{kind:12} {len(excess)} of {len(chosen)} certified; above the dense search by {np.median(excess):.0e} in "
            f"the median and {max(excess):.0e} at most; {np.median([x.seconds for x in chosen]):.2f} s in the median"
        )
    missed = [x for x in stable if x.missed > MISSED]
    found = sum(x.guarantee == "certified" for x in missed)
    print(
        f"Without the proof, {len(missed)} peaks are missed by over {MISSED:.1%}, and by up to "
        f"{max(x.missed for x in missed):.1%}. With it, {found} of those are found and certified."
    )
