"""Drop the surplus copies of a plant's poles.

A plant that was multiplied out entry by entry has each pole many times. Its design model keeps the copies that show.
"""

import numpy as np

from robust.models.modes import TINY, balanced, poles_of, split
from robust.models.realization import Realization, summed
from robust.synthesis.plant import Modal

NEAR = 1e-2  # relative distance between copies of a pole; rounding parts those of a sevenfold one so far
UNSEEN = 1e-7  # a Hankel singular value, relative to the plant's gains at that pole's frequency
FAITHFUL = 1e-5  # the change allowed in an entry, relative to it or to its row's and column's gains


def _clusters(poles: np.ndarray) -> list[np.ndarray]:
    """Return the sets of decaying poles that are near each other, without their conjugates."""
    from scipy.sparse.csgraph import connected_components

    poles = poles[(poles.real < 0) & (poles.imag >= 0)]
    count, labels = connected_components(np.abs(poles - poles[:, None]) < NEAR * np.abs(poles))
    return [poles[labels == k] for k in range(count)]


def _sizes(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a size for each row and each column, which takes out their units."""
    rows = gains.max(axis=-1, keepdims=True) + TINY
    return rows, (gains / rows).max(axis=-2, keepdims=True) + TINY


def _minimal_part(part: Realization, gains: np.ndarray) -> Realization:
    from slycot import ab09ad

    (rows, cols), (p, q) = _sizes(gains), part.shape
    rows, cols = np.where(rows > TINY, rows, 1), np.where(cols > TINY, cols, 1)
    _, A, B, C, _ = ab09ad("C", "B", "S", len(part.A), q, p, part.A, part.B / cols, part.C / rows, tol=UNSEEN)
    return Realization(A, B * cols, C * rows, part.D)


def without_copies(system: Realization) -> Realization:
    """Return the system without the decaying modes that do not show; or as it is, if its response would change."""
    from slycot.exceptions import SlycotError

    poles, response, found = poles_of(system.A), Modal(system), system
    clusters = _clusters(poles)
    for own in (cluster for cluster in clusters if len(cluster) > 1):

        def is_among(poles: np.ndarray, own: np.ndarray = own) -> np.ndarray:
            distances = np.abs((poles.real + 1j * np.abs(poles.imag))[:, None] - own)
            return (poles.real < 0) & (distances < NEAR / 2 * np.abs(own)).any(axis=1)

        try:
            part, rest = split(found, is_among)
            seen = _minimal_part(part, np.abs(response(np.abs(own[:1]))[0])) if len(part.A) else part
        except (SlycotError, np.linalg.LinAlgError):
            continue
        found = summed(seen, rest) if len(seen.A) < len(part.A) else found
    if found is system:
        return system
    omega = np.outer([np.abs(cluster[0]) for cluster in clusters], [0.13, 0.97, 7.7]).ravel()
    right = response(omega)
    allowed = FAITHFUL * (np.abs(right) + np.multiply(*_sizes(np.median(np.abs(right), axis=0))))
    return balanced(found) if (np.abs(found.at(1j * omega) - right) <= allowed + TINY).all() else system
