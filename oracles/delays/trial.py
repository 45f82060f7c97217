"""One loop's certified level, beside the dense search."""

import time
from typing import NamedTuple

import robust
from oracles.delays.loops import case_of, searched_peak
from robust.analysis.peak import Effort, find_peak, response_of
from robust.models.verdict import Rigor
from robust.ssv.blocks import structure_of

MISSED = 1e-3  # of a peak, by a search without a proof
ORACLE_RTOL = 1e-9  # the rounding of a phase ωθ near 1e6


class Outcome(NamedTuple):
    kind: str
    guarantee: str  # or "unstable"
    excess: float = 0.0  # of the level over the dense search's peak, relative
    missed: float = 0.0  # of that peak over the package's own search without a proof
    seconds: float = 0.0

    @property
    def wrong(self):
        return self.guarantee == "certified" and self.excess < -ORACLE_RTOL


def problem_of(case):
    """The system, and its blocks unless it has its own."""
    G, size = robust.system(case.text), len(case.plant)
    if case.kind == "ranges":
        ranges = [
            robust.Parameter("k", 1, percent=100 * case.spread),
            robust.Parameter("t", case.spread, percent=100),
        ]
        G = G * robust.system("k exp(-t s)", ranges)
    S = robust.feedback(1, G * f"{case.gain!r} + {case.reset!r}/s")
    if case.kind == "gain margin":
        return S - 0.5, [[-1, 0]]
    return S, {"ranges": None, "two blocks": [[1, 1], [1, 1]]}.get(case.kind, [[size, size]])


def trial(seed):
    return judged(case_of(seed))


def judged(case):
    (system, blocks), start = problem_of(case), time.process_time()
    if blocks is None:
        result = robust.worst_case_gain(system)
        level, stable = result.upper, result.margin.lower > 1
    else:
        result = robust.mu(system, blocks, lower=False)
        level, stable = result.peak, result.nominally_stable
    seconds = time.process_time() - start
    if not stable:
        return Outcome(case.kind, "unstable")
    true, missed = searched_peak(case), 0.0
    if case.kind == "hidden peak":
        sampled = find_peak(
            response_of(system), structure_of(blocks), Effort(lower=False, rigor=Rigor.SAMPLED)
        )
        missed = true / sampled.upper - 1
    return Outcome(case.kind, result.guarantee, level / true - 1, missed, seconds)
