"""synthesis: published problems against dkpy, singular ones, 200 seeded plants, and time and memory by size"""

import time
import tracemalloc

import control as ct
import numpy as np
from joblib import Parallel, delayed

import robust
from benchmarks.common import timed
from oracles.synthesis import problems
from oracles.synthesis.closed_loops import closed_loop, is_stable, peak_mu, peak_over_real, seeded_plant
from oracles.synthesis.trial import trial

PUBLISHED = {
    "distillation": problems.distillation,
    "unstable plant": problems.unstable,
    "suspension": problems.suspension,
    "aircraft": problems.aircraft,
    "spring, complex k": lambda: problems.spring(real=False),
    "spring, real k": problems.spring,
}
PLANTS = 200


def by_dkpy(P, measurements, controls, blocks):
    """Four steps with fits of fourth order."""
    import dkpy

    solvers = dkpy.HinfSynSlicot(), dkpy.SsvLmiBisection(n_jobs=None), dkpy.DScaleFitSlicot()
    iteration = dkpy.DkIterFixedOrder(*solvers, n_iterations=4, fit_order=4)
    structure = [dkpy.ComplexFullBlock(rows, cols) for rows, cols in blocks]
    return ct.ss(iteration.synthesize(P, measurements, controls, np.logspace(-3, 3, 61), structure)[0])


def published():
    for name, problem in PUBLISHED.items():
        P, *_, blocks = arguments = problem()
        seconds, ours = timed(lambda arguments=arguments: robust.synthesize(*arguments), 1)
        N = closed_loop(P, ours.controller)
        print(
            f"{name}: μ {ours.mu.peak:.4f} ({ours.mu.guarantee}), order {ours.controller.nstates}, {seconds:.1f} s; "
            f"stable by python-control: {is_stable(N)}; by AB13MD {peak_mu(N, blocks):.4f}",
            flush=True,
        )
        if blocks[0][0] < 0:
            gain = robust.worst_case_gain(ours.closed_loop, blocks).upper
            print(
                f"  by brute force {peak_over_real(N, blocks, ours.mu.peak):.4f}; worst-case gain at most {gain:.4f}"
            )
            continue
        try:
            peer_seconds, K = timed(lambda arguments=arguments: by_dkpy(*arguments), 1)
        except BaseException as error:  # its solver may panic, which is no Exception
            print(f"  dkpy fails: {type(error).__name__}")
            continue
        theirs = peak_mu(closed_loop(P, K), blocks)
        reached = min((step.seconds for step in ours.history if step.mu <= theirs), default=np.inf)
        print(
            f"  dkpy: μ {theirs:.4f}, order {K.nstates}, {peer_seconds:.0f} s; ours reaches that in {reached:.2f} s, "
            f"{reached / peer_seconds:.3f} of its time",
            flush=True,
        )


def multiplied_out():
    for name in ("distillation", "suspension"):
        P, *rest = PUBLISHED[name]()
        (wired, first), (whole, second) = (
            timed(lambda plant=plant, rest=rest: robust.synthesize(plant, *rest), 1)
            for plant in (P, ct.tf(P))
        )
        print(
            f"{name}, multiplied out: μ {second.mu.peak:.4f} for {first.mu.peak:.4f}; time × {whole / wired:.1f}"
        )


def singular():
    for arguments, least in problems.singular():
        seconds, found = timed(lambda arguments=arguments: robust.synthesize(*arguments), 1)
        print(f"Singular, least γ {least:.4f}: {found.mu.peak:.5f} in {seconds:.2f} s")


def refusals():
    for name, P in problems.hopeless().items():
        start = time.perf_counter()
        try:
            outcome = robust.synthesize(P, 1, 1)
        except robust.RobustError as error:
            outcome = error
        print(f"{name}, in {time.perf_counter() - start:.3f} s: {outcome}")


def seeded():
    outcomes, seconds = zip(*Parallel(-1)(delayed(trial)(seed) for seed in range(PLANTS)), strict=True)
    for kind in (
        "certified",
        "sampled",
        "refused",
        "ill-posed for python-control",
        "destabilizing",
        "beaten",
    ):
        seeds = [seed for seed, outcome in enumerate(outcomes) if outcome == kind]
        print(f"{kind}: {len(seeds)}", seeds if kind != "certified" else "")
    print(f"Seconds: {np.median(seconds):.1f} in the median, {max(seconds):.0f} at most")


def sizes():
    for states in (5, 50):
        arguments = seeded_plant(1, states)
        seconds, found = timed(lambda arguments=arguments: robust.synthesize(*arguments), 1)
        tracemalloc.start()
        robust.synthesize(*arguments)
        memory = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{states} states: {seconds:.1f} s, {memory:.0f} MB, order {found.controller.nstates}")


def run():
    robust.synthesize(*problems.unstable())
    published()
    multiplied_out()
    singular()
    refusals()
    sizes()
    seeded()
