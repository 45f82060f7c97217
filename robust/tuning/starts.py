"""Where the descents begin: the best stable points of a coarse scan."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from robust.tuning.on_grid import WHOLE, GridProblem
from robust.tuning.point import MET, Point
from robust.tuning.stabilize import stabilized

SCAN_RTOL = 1e-2
WIDER_SCANS = (2.0, 3.5)  # times the first scan's reach, while no stable setting has been found
# In spreads, of a last and wider scan; and how many of its points get a descent.
FAR_REACH, FAR_STARTS = 2.0, 3
HOPS = {3.0: 6, 0.8: 3}  # how many are tried, by their length
SCOUTS = np.array([-3, 2])  # grid steps from a known peak, at which a scan first tries each setting
BATCH = 5  # of a scan's settings, that are evaluated in full together
APART = 0.4  # in spreads, between two starts
STABILIZED_STARTS = 3  # of the scan's settings that are tried, beside the start, where none is stable


def _best_first(grid: GridProblem, xs: np.ndarray) -> Iterator[Point]:
    """Yield the settings by rising merit. Only the peaks are compared, so the curves are rough below them."""
    lead = next(member for member in grid.members if member.goal.limit is None)
    every = 1 if grid.tests else 2
    thinned = WHOLE if grid.tests else slice(None, None, every)
    if not (lead.measure.has_warm_starts and lead.s is None):
        yield from sorted(
            grid.points(xs, SCAN_RTOL, floor=1.0, thinned=thinned), key=lambda point: point.merit
        )
        return
    # Most are never evaluated in full, since they are too high at one frequency already.
    N = lead.plant.stacks.N(grid.responses(xs[:1]))[0]
    top = lead.measure.linearized(N, SCAN_RTOL, np.zeros(len(N)))[0][::every].argmax()
    scouts = every * np.clip(top + SCOUTS // every, 0, (len(grid.omega) - 1) // every)
    least = lead.measure.values(lead.plant.stacks.at(scouts).N(grid.responses(xs, scouts)), scouts, SCAN_RTOL)
    least = least.max(axis=1) / grid.allowances[lead.goal]
    order, waiting = np.argsort(least, kind="stable"), list[Point]()
    for first in range(0, len(xs), BATCH):
        batch, later = order[first : first + BATCH], order[first + BATCH :]
        waiting += grid.points(xs[batch], SCAN_RTOL, least[batch], 1.0, thinned)
        waiting.sort(key=lambda point: point.merit)
        while waiting and (len(later) == 0 or waiting[0].merit <= (MET, least[later[0]])):
            yield waiting.pop(0)


def starts(grid: GridProblem, given: Sequence[np.ndarray], guesses: Sequence[np.ndarray]) -> Iterator[Point]:
    """Yield those given that are stable, and then the best stable points of the scan that are not close together."""
    space, controller = grid.space, grid.problem.controller
    chosen = [x for x in given if grid.is_stable(x)]
    for x in list(chosen):
        yield grid.point(x, SCAN_RTOL)
    if grid.problem.narrowed:
        return
    wanted = len(chosen) + 1 + len(space.start)
    first = np.vstack([space.scan(), *map(space.encode, controller.guesses()), *guesses])
    for reach in (1.0, *WIDER_SCANS):
        grid.problem.watch.check()
        for point in _best_first(grid, first if reach == 1 else space.scan(reach)):
            apart = all(np.abs((point.x - x) / space.spread).max() > APART for x in chosen)
            if apart and grid.is_stable(point.x):
                chosen.append(point.x)
                yield point
                if len(chosen) == wanted:
                    return
        if chosen:
            return
    for x in [*given, space.start, *space.cloud()[:STABILIZED_STARTS]]:
        grid.problem.watch.show("seeking a stable start")
        if (stable := stabilized(grid, x)) is not None:
            yield grid.point(stable, SCAN_RTOL)
            return


def _best_stable(grid: GridProblem, xs: np.ndarray, count: int) -> Iterator[Point]:
    return itertools.islice((x for x in _best_first(grid, xs) if grid.is_stable(x.x)), count)


def far_starts(grid: GridProblem) -> Iterator[Point]:
    """Yield the best stable points of a wider scan."""
    return _best_stable(grid, grid.space.cloud(FAR_REACH), FAR_STARTS)


def hops(grid: GridProblem, x: np.ndarray) -> Iterator[Point]:
    """Yield the best stable settings that have one parameter of an optimum moved far, as from a lead to a lag."""
    for length, count in HOPS.items():
        xs = np.clip(
            x + length * np.vstack([np.eye(len(x)), -np.eye(len(x))]), grid.space.low, grid.space.high
        )
        if len(moved := xs[np.abs(xs - x).max(axis=1) > length / 2]):
            yield from _best_stable(grid, moved, count)
