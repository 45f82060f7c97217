"""A loop's nominal stability and its peak μ from an atlas alone: all that a ranking needs, in a third of the time.

The cover shows that no peak is missed. It is still no certificate, since a weight's integrator is only seen to cancel
to about nine digits.
"""

import weakref
from typing import NamedTuple

import numpy as np

from robust.models.network import Network
from robust.peaks.search import Samples, refine
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.cover import QuickCovering
from robust.proofs.polynomial.piecewise import atlas_of
from robust.proofs.target import Aim
from robust.ssv.blocks import Structure
from robust.ssv.upper import upper_bounds

RTOL = 1e-6
SHARP = 1e-4  # a bound on a value's error, under which the true error is negligible
SLACK = 5e-4  # by which a peak that is missed can be higher


class Survey(NamedTuple):
    """Of a stable loop."""

    peak: float
    peak_omega: float

    @property
    def peak_omega_inside(self) -> float:
        return self.peak_omega


def _parts_pass(system: Network) -> bool:
    """What a verdict on stability asks beside the count of the loops' poles."""
    if any(part.spare_states or part.cancels_unstable_pole for part in system.parts):
        return False
    return all((part.poles.real <= 0).all() for part in system.outside_parts)


def surveyed(system: Network, structure: Structure, suspects: np.ndarray) -> Survey | None:
    """The search starts from the frequencies in `suspects`, which rise. None says nothing of the loop."""
    atlas = atlas_of(system) if structure.all_full else None
    if atlas is None or atlas.shows_pole_in_hole or not _parts_pass(system):
        return None

    def measure(omega: np.ndarray) -> np.ndarray:
        """On a coarse piece it is the least that it can be, so that no peak is invented."""
        M, remainders = refining.atlas.values_at(omega)
        bounds = upper_bounds(M, structure, rtol=RTOL)
        doubts = np.linalg.norm(bounds.entry_factors * remainders, axis=(1, 2))
        return np.where(doubts < SHARP * bounds.value, bounds.value, np.fmax(bounds.value - doubts, 0))

    def look(omega: np.ndarray, _: object) -> None:
        before = samples.peak
        if samples.add(omega) and samples.peak > before * (1 + RTOL):
            refine(samples, RTOL)

    aim = Aim(structure, False, lambda: samples.peak, look, SLACK, SLACK)
    covering = QuickCovering(atlas, (slice(None), slice(None)), aim)
    refining = weakref.proxy(covering)  # a circle of references would keep the atlas until a collection
    try:
        samples = Samples(measure, suspects)
        refine(samples, RTOL)
        covering.run()
    except NoProof:
        return None
    return Survey(samples.peak, float(samples.omega[samples.values.argmax()]))
