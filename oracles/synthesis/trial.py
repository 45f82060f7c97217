"""Synthesize for one seeded plant, and name the outcome."""

import time

import robust
from oracles.synthesis.closed_loops import closed_loop, is_stable, peak_mu, seeded_plant

ORACLE_RTOL = 1e-4  # AB13MD stops this far above the least bound


def trial(seed):
    """The outcome, and the seconds that it took."""
    P, *_, blocks = arguments = seeded_plant(seed)
    start = time.process_time()
    try:
        found = robust.synthesize(*arguments)
    except robust.RobustError:
        return "refused", time.process_time() - start
    seconds = time.process_time() - start
    try:
        N = closed_loop(P, found.controller)
    except ValueError:
        return "ill-posed for python-control", seconds
    if not is_stable(N):
        return "destabilizing", seconds
    return "beaten" if peak_mu(N, blocks) > found.mu.peak * (1 + ORACLE_RTOL) else found.mu.guarantee, seconds
