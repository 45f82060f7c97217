"""A loop's stability, by the route that suits it, and again by another."""

import logging
from dataclasses import replace
from itertools import compress

import numpy as np

from robust._support.kept import kept
from robust.models.modes import balanced_matrix
from robust.models.parts.frequency_data import FrequencyData
from robust.models.parts.resolvent import DISC_SHARE, eigenvalue_discs
from robust.models.realization import appended
from robust.models.response.grid import POINTS_PER_RIPPLE, distinct, ripple_grid
from robust.models.response.inverse import inverses
from robust.models.stability.by_phase import Characteristic, count_by_phase
from robust.models.stability.loop import Loop, PoleCount
from robust.models.stability.root_search import has_unstable_root
from robust.models.verdict import INTEGRATOR_MARGIN, stability_of_poles, undecided, worst_of

_log = logging.getLogger(__name__)

EXACT_ORDER = 120  # states, up to which the exact polynomial and its roots take about a second
EXACT_SAMPLES = 500  # of dead time, which makes a sparse polynomial
MAX_STATES = 1000
CHECKED_POINTS = 16
SEARCH_RIPPLES = 200
SEARCH_ANGLES = np.radians([0.0, 45.0, 80.0, 89.9])

_NEARLY_SHARED = undecided(
    "entries of a transfer matrix share an unstable or integrating pole only to within rounding. "
    "Give that model as state space, or type the common factor"
)
_CANCELLED = undecided(
    "a transfer function has an unstable factor in both its numerator and its denominator. "
    "If one part really cancels another's pole, the loop is unstable; if not, remove the factor"
)


_SHORT_DATA = undecided("its frequency data ends before the loop gain has fallen below 1")


def _data_ends_before_crossover(loop: Loop) -> bool:
    """Return whether the loop, broken at its frequency data, still has a gain of 1 at the data's last point."""
    short = [isinstance(part, FrequencyData) and not part._reaches_nyquist for part in loop.parts]
    if not any(short):
        return False
    top = min(part._grid[-1] for part in compress(loop.parts, short))
    inputs = np.repeat(short, [part.shape[1] for part in loop.parts])
    with np.errstate(all="ignore"):
        S = inverses(loop.difference(np.array([1j * top])))[0][np.ix_(inputs, inputs)]
    own = np.linalg.eigvals(np.nan_to_num(S))
    return bool((np.abs(1 - own) >= np.abs(own)).any())


def _has_small_polynomial(loop: Loop) -> bool:
    if loop.delay:
        return False
    states = np.concatenate([part._poles for part in loop.parts])
    samples = int(np.sum(states == -1)) if loop.discrete else 0
    return len(states) - samples <= EXACT_ORDER and samples <= EXACT_SAMPLES


def _count_by_roots(loop: Loop) -> PoleCount:
    poles = loop.closed_poles()
    return PoleCount(
        stability_of_poles(poles, INTEGRATOR_MARGIN * loop.integrator_error),
        int(np.sum(poles.real > 0)),
        poles,
    )


@kept
def count_unstable_poles(loop: Loop) -> PoleCount:
    """Return the loop's verdict: from its exact polynomial if that is of moderate degree, and else from its phase."""
    if loop.period:  # which has a count of its own
        return PoleCount(undecided("its controller is sampled"))
    if _data_ends_before_crossover(loop):
        return PoleCount(_SHORT_DATA)
    if unplaced := [part for part in loop.parts if not part._poles_placed]:
        return PoleCount(worst_of(part._verdict(excuse_weights=False) for part in unplaced))
    if _has_small_polynomial(loop):
        _log.debug("Counting a loop's unstable poles from its exact polynomial")
        count = _count_by_roots(loop)
    elif loop.discrete and not loop.members.proper:
        return PoleCount(undecided("a part of this large discrete loop is not causal"))
    else:
        _log.debug("Counting a loop's unstable poles from its sampled phase")
        count = count_by_phase(loop)
    return with_doubts(loop, count)


def with_doubts(loop: Loop, count: PoleCount) -> PoleCount:
    """Return the count, undecided if it rests on how many states the parts have, and rounding leaves that open."""
    spare = sum(part._spare_states for part in loop.parts)
    if spare and (count.stability or 0 < count.unstable_count <= spare):
        return replace(count, stability=_NEARLY_SHARED)
    if count.stability and any(part._cancels_unstable_pole for part in loop.parts):
        return replace(count, stability=_CANCELLED)
    return count


def located_poles(loop: Loop) -> np.ndarray | None:
    """Return all poles of a stable loop without delays, each to a hundredth of its distance from the axis.

    For a large loop they come from a realization, and only if they reproduce the loop's own determinant.
    """
    count = count_unstable_poles(loop)
    if count.poles is not None or loop.delay or not count.stability:
        return count.poles
    if not loop.members.proper or sum(len(part._poles) for part in loop.parts) > MAX_STATES:
        return None
    opened = appended([part.realization for part in loop.parts])
    inputs, outputs = loop.wiring.shape
    closed = opened.wired(loop.wiring, np.zeros((inputs, 1)), np.zeros((1, outputs)), np.zeros((1, 1)))
    values, radii = eigenvalue_discs(balanced_matrix(closed.A))
    distances = 1 - np.abs(values) if loop.discrete else -values.real
    if not (radii < DISC_SHARE * distances).all():
        return None
    s = count.resolving_grid[:: 1 + len(count.resolving_grid) // CHECKED_POINTS] * np.exp(1.5j)
    x = (1 + s) / (1 - s) if loop.discrete else s
    of_open = [np.linalg.slogdet(at * np.eye(len(values)) - opened.A).logabsdet for at in x]
    offsets = np.log(np.abs(x[:, None] - values)).sum(axis=1) - of_open - loop.log_determinant(s).real
    if not np.ptp(offsets) < DISC_SHARE:
        return None
    return (values - 1) / (values + 1 + 0j) if loop.discrete else values + 0j


def confirms_stable(loop: Loop) -> bool:
    """Return whether a second route finds it stable too: its phase, or else a search for unstable roots."""
    count = count_unstable_poles(loop)
    if count.poles is not None:
        second = count_by_phase(loop).stability
        if second.decided:
            return second.stable
    chi = Characteristic(loop)
    scale = 1 / loop.delay if loop.delay else np.inf
    ripple = ripple_grid(loop.delay, SEARCH_RIPPLES * POINTS_PER_RIPPLE - 1, radians=1.0)
    omega = distinct(chi.grid, count.resolving_grid)
    starts = np.concatenate(
        [
            np.outer(omega[::4], np.exp(1j * SEARCH_ANGLES[:-1])).ravel(),
            distinct(omega, ripple) * np.exp(1j * SEARCH_ANGLES[-1]),
        ]
    )
    return not has_unstable_root(chi.log, starts, scale)
