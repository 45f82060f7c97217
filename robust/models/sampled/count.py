"""Count the unstable poles of a loop with a digital controller, by the argument principle in z.

f = det(I − P* K) has the poles of the continuous side and of the control laws, and its zeros are the loop's. It repeats
with the sampling frequency, so its phase is followed only up to the Nyquist frequency. The line lies just left of the
axis, so that an integrator counts as unstable, and one that the loop leaves where it is shows.
"""

from dataclasses import replace

import numpy as np

from robust._support.kept import kept
from robust.models.response.grid import OUTER, RIPPLE_STEP, distinct, log_grid
from robust.models.sampled.aliases import Aliases, folded_corners, with_aliases
from robust.models.sampled.digital import Digital
from robust.models.sampled.pulse import in_baseband
from robust.models.signal_flow import stages_of
from robust.models.stability.by_phase import (
    COUNT_TOLERANCE,
    MAX_POINTS,
    UNCOUNTED,
    Characteristic,
    count_by_phase,
    resolved_turns,
)
from robust.models.stability.count import count_unstable_poles, with_doubts
from robust.models.stability.loop import Loop, PoleCount
from robust.models.verdict import INTEGRATOR_MARGIN, ON_BOUNDARY, STABLE, undecided, unstable_poles

LEFT_OF_AXIS = 1e-6  # of the lowest frequency of the parts' grid: a slower pole counts as an integrator
PAST_INTEGRATORS = 100.0  # times that distance, from where they no longer turn the phase
FIRST_TURN = 0.3  # radians, by which the slowest pole or zero shows
HARMLESS_RIPPLE = 0.2  # |f − 1| under which the dead times' ripple cannot add a turn

_UNSUMMED = undecided("its faster loops answer too sharply for their aliases to be summed")


def faster_loops(loop: Loop) -> tuple[list[Loop], list[np.ndarray]]:
    """Return the loops among its continuous parts, and the poles of all parts outside those."""
    is_digital = [isinstance(part, Digital) for part in loop.parts]
    side = loop.diagram.opened(is_digital)
    stages = stages_of(side.parts, side.A)
    alone = [part for stage in stages if stage.loop is None for part in stage.parts]
    alone += [part for part in loop.parts if isinstance(part, Digital)]
    return [stage.loop for stage in stages if stage.loop], [part._poles for part in alone]


def first_grid(loop: Loop, faster: list[PoleCount], lowest: float, period: float) -> np.ndarray:
    """Return frequencies up to Nyquist's, with those to which sampling folds a resonance beyond it."""
    nyquist = np.pi / period
    known = np.concatenate([loop.members.grid, *(count.resolving_grid for count in faster)])
    folded = np.abs(in_baseband(1j * known, period).imag)
    return distinct(
        np.array([0.0, nyquist]), np.minimum(log_grid(lowest, nyquist), nyquist), folded[folded > lowest]
    )


def _with_integrators(loop: Loop) -> PoleCount:
    """Return a continuous loop's count of all its poles that do not decay, which a slower loop may yet move."""
    count = count_unstable_poles(loop)
    if count.poles is not None and count.stability.decided:
        return replace(count, unstable_count=int(np.sum(count.poles.real >= 0)))
    if count.stability == replace(ON_BOUNDARY, guarantee="sampled"):
        return count_by_phase(loop, Characteristic(loop).origin_count)
    return count


def _count_by_samples(loop: Loop) -> PoleCount:
    diagram = with_aliases(loop.diagram)
    whole, aliases = Loop(diagram.parts, diagram.A), diagram.parts[-1]
    if isinstance(aliases, Aliases) and aliases.terms_needed is None:
        return PoleCount(_UNSUMMED)
    if not all(part._poles_placed for part in loop.parts):
        return PoleCount(UNCOUNTED)
    faster, poles = faster_loops(loop)
    counts = [_with_integrators(inner) for inner in faster]
    for count in counts:
        if not (count.stability or count.unstable_count):
            return PoleCount(undecided(f"without its slowest controller it {count.stability.reason}"))
    left = max(LEFT_OF_AXIS * loop.members.grid[0], INTEGRATOR_MARGIN * loop.integrator_error)
    open_count = sum(int((x.real > -left).sum()) for x in poles) + sum(x.unstable_count for x in counts)

    def logarithm(omega: np.ndarray) -> np.ndarray:
        s = 1j * omega - left
        return whole.log_determinant(s) - sum(inner.log_determinant(s) for inner in faster)

    omega = first_grid(loop, counts, left / 10, loop.period)
    logs = logarithm(omega)
    with np.errstate(all="ignore"):
        rippling = np.flatnonzero(~(np.abs(np.expm1(logs)) < HARMLESS_RIPPLE))
    top = min(2 * omega[rippling.max(initial=0)], omega[-1])
    if (ripples := top * loop.delay / RIPPLE_STEP) > MAX_POINTS:
        return PoleCount(UNCOUNTED)
    omega, turns = resolved_turns(logarithm, distinct(omega, np.linspace(0, top, int(ripples) + 2)))
    found = open_count - turns.sum() / np.pi
    if not abs(found - np.rint(found)) < COUNT_TOLERANCE or round(found) < 0:
        return PoleCount(UNCOUNTED)
    turned = np.cumsum(np.abs(turns) * (omega[:-1] > PAST_INTEGRATORS * left)) > FIRST_TURN
    slowest = np.append(omega[1:][turned], folded_corners(loop.parts, loop.period)).min(initial=omega[-1])
    stability = unstable_poles(round(found)) if round(found) else STABLE
    return PoleCount(
        replace(stability, guarantee="sampled"), round(found), None, omega[omega > slowest / OUTER]
    )


@kept
def count_of(loop: Loop) -> PoleCount:
    """Return any loop's count of unstable poles, whether or not it has a digital controller."""
    return with_doubts(loop, _count_by_samples(loop)) if loop.period else count_unstable_poles(loop)
