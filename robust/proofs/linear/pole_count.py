"""Prove that a system's loops are stable, and find discs free of other poles about its parts' poles on the axis."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from robust.models.network import Network, parts_of
from robust.models.system import System
from robust.models.verdict import STABLE, Stability, undecided, unstable_poles
from robust.proofs.linear.winding import Hole, enclosed_poles
from robust.proofs.plain_form import NoProof

HOLE_SHARE = 0.4  # of the distance to the next root
SHRINKINGS = 8.0 ** -np.arange(4)  # of the holes, while a slow pole of a loop lies in one
CLEAR_OF_BLUR = 10.0

_COUNTS_DIFFER = undecided("two counts of its unstable poles differ")


class Proved(NamedTuple):
    stability: Stability
    holes: tuple[Hole, ...] = ()
    obstacle: str = ""  # why there is no proof, if there is none


_known: WeakKeyDictionary[System, Proved] = WeakKeyDictionary()


def corners_of(system: System) -> tuple[float, float]:
    """The slowest and the fastest frequency of its dynamics."""
    rates = np.abs(system.roots[system.roots != 0])
    rates = np.append(rates, 1 / system.delay) if system.delay else rates
    return (float(rates.min()), float(rates.max())) if len(rates) else (1.0, 1.0)


def _holes(system: System, share: float) -> tuple[Hole, ...]:
    parts = parts_of(system)
    centres = {
        float(pole.imag) for part in parts for pole in part.lasting_poles if pole.real == 0 < pole.imag
    }
    if (system.roots == 0).any():
        centres.add(0.0)
    holes = tuple(Hole(omega, share * system.room_around(omega)) for omega in sorted(centres))
    if any(hole.radius < CLEAR_OF_BLUR * part.blur for hole in holes for part in parts):
        raise NoProof("its slowest dynamics are lost in the rounding of an integrator")
    return holes


def _counted(system: System) -> Proved:
    stages = system.stages if isinstance(system, Network) else []
    loops = [stage.loop for stage in stages if stage.loop and stage.trace.poles is None]
    for shrinking in SHRINKINGS:
        holes = _holes(system, HOLE_SHARE * shrinking)
        count = sum(enclosed_poles(loop, holes, corners_of(system)) for loop in loops)
        if count == 0:
            return Proved(STABLE, holes)
        if not holes:
            return Proved(unstable_poles(count))
    return Proved(_COUNTS_DIFFER)


def proved(system: System) -> Proved:
    """For a system that has been judged stable. A loop with an exact polynomial needs no more."""
    if system not in _known:
        try:
            _known[system] = _counted(system)
        except NoProof as why:
            _known[system] = Proved(STABLE, obstacle=str(why))
    return _known[system]
