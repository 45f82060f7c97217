"""Prove that a system's loops are stable, and find discs free of other poles about its parts' poles on the axis."""

from typing import NamedTuple

import numpy as np

from robust._support.kept import kept
from robust.models.network import Network
from robust.models.response.grid import Scales
from robust.models.stability.count import count_unstable_poles
from robust.models.system import System
from robust.models.verdict import STABLE, Stability, undecided, unstable_poles
from robust.proofs.linear.winding import Hole, enclosed_poles
from robust.proofs.plain_form import NoProof

HOLE_SHARE = 0.4  # of the distance to the next root
SHRINKINGS = 8.0 ** -np.arange(4)  # of the holes, while a slow pole of a loop lies in one
CLEAR_OF_INTEGRATOR = 10.0

_COUNTS_DIFFER = undecided("two counts of its unstable poles differ")


class Proved(NamedTuple):
    stability: Stability
    holes: tuple[Hole, ...] = ()
    obstacle: str = ""  # why there is no proof, if there is none


def _holes(system: System, share: float) -> tuple[Hole, ...]:
    parts = system._parts
    centres = {
        float(pole.imag) for part in parts for pole in part._nondecaying_poles if pole.real == 0 < pole.imag
    }
    if (system._roots == 0).any():
        centres.add(0.0)
    holes = tuple(Hole(omega, share * system._distance_to_nearest_root(omega)) for omega in sorted(centres))
    if any(hole.radius < CLEAR_OF_INTEGRATOR * part._integrator_error for hole in holes for part in parts):
        raise NoProof("its slowest dynamics are lost in the rounding of an integrator")
    return holes


def _counted(system: System) -> Proved:
    loops = system._loops if isinstance(system, Network) else []
    loops = [loop for loop in loops if count_unstable_poles(loop).poles is None]
    for shrinking in SHRINKINGS:
        holes = _holes(system, HOLE_SHARE * shrinking)
        count = sum(
            enclosed_poles(loop, holes, Scales.of_roots(system._roots, system.delay)) for loop in loops
        )
        if count == 0:
            return Proved(STABLE, holes)
        if not holes:
            return Proved(unstable_poles(count))
    return Proved(_COUNTS_DIFFER)


@kept
def prove_stable(system: System) -> Proved:
    """Return the proved count for a system that was judged stable. A loop with an exact polynomial needs none."""
    try:
        return _counted(system)
    except NoProof as why:
        return Proved(STABLE, obstacle=str(why))
