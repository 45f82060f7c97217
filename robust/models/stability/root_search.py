"""Look for a loop's unstable poles one by one, by Newton's method on its exact characteristic function."""

from collections.abc import Callable, Sequence

import numpy as np

MAX_STEPS = 80  # a root of multiplicity m is approached by a factor of only 1 − 1/m a step
PROBE = 1e-3  # of the last step, for the derivative
CIRCLE_SHARE = 0.01  # of a root's real part: the radius of the circle that confirms it
CIRCLE = np.exp(2j * np.pi * np.arange(65) / 64)
SETTLED = 0.01  # of that radius: the last step of a search that has arrived
FINEST = 1e-13  # of |s|: the least step that floats resolve
STRAY = 2.0  # times the last step
LARGEST_PHASE = 1e9  # ωθ, beyond which floats cannot follow a delay
RIPPLE_FREQUENCIES = 6
PHASES = np.array([0.0, 0.25, 0.5, 0.75])
MAX_DELAYS = 4


def starts_in_ripple(omega: np.ndarray, gain: np.ndarray, delays: Sequence[float]) -> np.ndarray:
    """Return starting points for a search for unstable roots.

    A gain g > 1 through a delay θ makes a chain of roots with the real part log(g)/θ.
    """
    tried = [delays[k] for k in np.unique(np.linspace(0, len(delays) - 1, MAX_DELAYS).astype(int))]
    starts = [np.zeros(0, complex)]
    for delay in tried:
        loud = np.flatnonzero((gain > 1) & np.isfinite(gain) & (omega * delay < LARGEST_PHASE))
        rippling = loud[omega[loud] * delay > 1]
        if len(rippling):
            at = rippling[np.linspace(0, len(rippling) - 1, RIPPLE_FREQUENCIES).astype(int)]
            chain = np.log(gain[at, None]) + 2j * np.pi * PHASES
            starts.append((1j * omega[at, None] + chain / delay).ravel())
    return np.concatenate(starts)


def _encircles_root(log_chi: Callable[[np.ndarray], np.ndarray], centre: complex, radius: float) -> bool:
    turns = np.angle(np.exp(1j * np.diff(log_chi(centre + radius * CIRCLE).imag)))
    return bool(np.abs(turns).max() < np.pi / 2 and turns.sum() > np.pi)


def has_unstable_root(log_chi: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, scale: float) -> bool:
    """Return whether a search from these starts finds a root of χ in the right half-plane.

    `scale` is a distance over which χ's ripple is smooth. False means only that none was found.
    """
    s = starts
    last = np.minimum(np.abs(s), scale)
    for _ in range(MAX_STEPS):
        if len(s) == 0:
            break
        probe = np.maximum(PROBE * np.minimum(last, scale), FINEST * np.abs(s))
        with np.errstate(all="ignore"):
            here, there = np.split(log_chi(np.concatenate([s, s + probe])), 2)
            step = probe / (np.exp(there - here) - 1)
        reach = CIRCLE_SHARE * np.minimum(s.real, scale)
        for k in np.flatnonzero(np.abs(step) < SETTLED * reach):
            if _encircles_root(log_chi, s[k], reach[k]):
                return True
            step[k] = np.nan
        s, last = s - step, np.abs(step)
        # A search may stray left of the axis on its way, but no root is sought there.
        going = (
            np.isfinite(s) & (s.real > -STRAY * np.minimum(last, scale / STRAY)) & (last > FINEST * np.abs(s))
        )
        s, last = s[going], last[going]
    return False
