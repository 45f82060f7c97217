"""500 seeded problems of every structure, sizes 2 to 20: verify(), AB13MD, and the gap between the bounds"""

from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import robust
from benchmarks.common import timed
from oracles.problems import FAMILIES, random_problem, raw_slicot, slicot_applies

PROBLEMS = 500
BRANCHED = ("real", "repeated real")


class Outcome(NamedTuple):
    family: str
    verified: bool
    converged: bool
    gap: float
    above_peer: float | None  # None where AB13MD has no answer, or a wrong one
    refutes_peer: bool
    closed_gap: float | None = None  # with branch and bound
    closing_seconds: float = 0.0


def trial(seed):
    family, M, blocks = random_problem(seed)
    result = robust.mu(M, blocks)
    # Where μ is zero, both bounds are rounding and their ratio means nothing.
    zero = 1e-6 * np.abs(np.linalg.eigvals(M[: min(M.shape), : min(M.shape)])).max()

    def gap_of(bounds):
        return 1 - bounds.lower / bounds.upper if result.upper > zero else 0.0

    peer = raw_slicot(M, blocks) if slicot_applies(blocks) else np.nan
    refutes = bool(peer < result.lower * (1 - 1e-6))
    above = (result.upper - peer) / max(peer, zero) if np.isfinite(peer) and not refutes else None
    outcome = Outcome(family, bool(result.verify()), result.converged, gap_of(result), above, refutes)
    if family not in BRANCHED:
        return outcome
    seconds, tight = timed(lambda: robust.mu(M, blocks, gap=0.01), 1)
    assert tight.verify()
    return outcome._replace(closed_gap=gap_of(tight), closing_seconds=seconds)


def run():
    outcomes = Parallel(-1, batch_size=1)(delayed(trial)(seed) for seed in range(PROBLEMS))
    verified, converged = sum(x.verified for x in outcomes), sum(x.converged for x in outcomes)
    print(f"verify() passes on {verified} of {PROBLEMS}; {converged} converged")
    above = [x.above_peer for x in outcomes if x.above_peer is not None]
    refuted = sum(x.refutes_peer for x in outcomes)
    print(
        f"At most {max(above):.1e} above AB13MD on {len(above)}; on {refuted} more, a Δ refutes AB13MD's bound"
    )
    for family in FAMILIES:
        gaps = [x.gap for x in outcomes if x.family == family]
        print(f"{family:17} median gap {np.median(gaps):.1e}, worst {max(gaps):.1e}")
    for family in BRANCHED:
        gaps = [x.closed_gap for x in outcomes if x.family == family]
        print(f"{family:17} with gap=0.01: median gap {np.median(gaps):.4f}, worst {max(gaps):.1e}")
    print(f"The slowest of those takes {max(x.closing_seconds for x in outcomes):.1f} s")
