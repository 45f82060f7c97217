"""The one builder of frequency grids, and the points that resonances and delays add to them."""

from typing import NamedTuple

import numpy as np

PER_DECADE = 16
POINTS_PER_RIPPLE = 6
RIPPLE_STEP = 2 * np.pi / POINTS_PER_RIPPLE  # radians of a delay's phase, between points that follow it
SPACING = 10 ** (1 / PER_DECADE) - 1
INNER, OUTER = 20.0, 1e3  # the grid is dense to INNER times beyond the dynamics, and sparse to OUTER times
SAME_FREQUENCY = 1e-13  # relative
MANY_POLES = 24  # so many real ones at one place turn the phase by over π between neighbours of the lattice
MOST_TURNING = 6.0  # of one resonant pole, in real ones: from there it has points of its own
IMAGES, IMAGED = 2, 3e-3  # how many, and from which share of the sampling frequency
UNDAMPED_WIDTH = 1e-4  # of its frequency: how closely a root on the axis is approached


class Scales(NamedTuple):
    """The slowest and the fastest frequency of some dynamics, and the longest delay along a path through them."""

    slowest: float
    fastest: float
    delay: float = 0.0

    @classmethod
    def of_roots(cls, roots: np.ndarray, delay: float = 0.0) -> "Scales":
        corners = np.abs(roots[roots != 0])
        corners = np.append(corners, 1 / delay) if delay else corners
        return cls(float(corners.min()), float(corners.max()), delay) if len(corners) else cls(1.0, 1.0)


def ripple_grid(delay: float, count: int, radians: float = RIPPLE_STEP) -> np.ndarray:
    """Return so many frequencies above 0, between which the delay's phase turns by `radians`. None without a delay."""
    return np.arange(1, count + 1) * radians / delay if delay else np.zeros(0)


def log_grid(low: float, high: float, per_decade: int = PER_DECADE) -> np.ndarray:
    """Return points on a fixed lattice, so that the grids of related systems share them."""
    first, last = np.floor(np.log10(low) * per_decade), np.ceil(np.log10(high) * per_decade)
    return 10.0 ** (np.arange(first, last + 1) / per_decade)


def distinct(*grids: np.ndarray) -> np.ndarray:
    """Return the sorted union, less any point that only rounding tells from the one before."""
    omega = np.sort(np.concatenate(grids))
    return omega[np.concatenate([[True], omega[1:] > omega[:-1] * (1 + SAME_FREQUENCY)])]


def not_among(known: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Return each frequency that the rising `known` ones lack, once and in rising order."""
    if len(omega) == 0:
        return omega
    new = np.sort(omega[known.take(known.searchsorted(omega), mode="clip") != omega])
    repeats = (new[1:] == new[:-1]).nonzero()[0]
    return np.delete(new, repeats) if len(repeats) else new


def frequency_grid(
    scales: Scales,
    per_decade: int = PER_DECADE,
    margin: tuple[float, float] = (1.0, 1.0),
    ripple: tuple[int, float] = (0, RIPPLE_STEP),
) -> np.ndarray:
    """Return rising frequencies that span these scales and follow the first turns of their delay.

    `margin` says how many times further the grid reaches below and above. `ripple` is as for `ripple_grid`.
    """
    smooth = log_grid(scales.slowest / margin[0], scales.fastest * margin[1], per_decade)
    return distinct(smooth, ripple_grid(scales.delay, *ripple)) if scales.delay and ripple[0] else smooth


def sample_ripple(samples: int) -> np.ndarray:
    """Return points of the w-plane's axis that follow the ripple of a delay of so many samples."""
    count = samples * POINTS_PER_RIPPLE // 2
    return np.tan(np.pi / 2 * (np.arange(count) + 0.5) / max(count, 1))


def off_poles(omega: np.ndarray, poles: np.ndarray, distance: float) -> np.ndarray:
    """Return `omega` with each point within this relative distance of an undamped pole moved just above it."""
    for pole in poles:
        omega = np.where(np.abs(omega - pole) < distance * pole, pole * (1 + distance), omega)
    return omega


def _damped(poles: np.ndarray) -> np.ndarray:
    return poles[np.isfinite(poles) & (poles.real != 0)]


def turning_of(poles: np.ndarray) -> float:
    """Return how many real poles could turn the phase as far between neighbours of a grid."""
    poles = _damped(poles)
    return float(np.minimum(np.abs(poles / poles.real), MOST_TURNING).sum())


def following_turns(grid: np.ndarray, poles: np.ndarray, turning: float) -> np.ndarray:
    """Return the grid with more points where many poles together turn the phase as a delay does.

    `turning` is the most that those along one path amount to.
    """
    poles = _damped(poles)
    all_pass_phase = 2 * np.arctan((grid[:, None] - poles.imag) / np.abs(poles.real)).sum(axis=1)
    turns = np.minimum(np.diff(all_pass_phase), turning * SPACING)
    pieces = np.ceil(turns * POINTS_PER_RIPPLE / (2 * np.pi)).astype(int)
    return distinct(
        grid, *(np.linspace(grid[k], grid[k + 1], pieces[k] + 1) for k in np.flatnonzero(pieces > 1))
    )


def grid_for(roots: np.ndarray, delay: float = 0.0) -> np.ndarray:
    """Return positive frequencies that span these poles and zeros and resolve each one's resonance."""
    scales = Scales.of_roots(roots, delay)
    grids = [
        frequency_grid(scales, margin=(INNER, INNER)),
        frequency_grid(scales, PER_DECADE // 4, (OUTER, OUTER)),
    ]
    for root in roots[np.abs(roots.real) < 2 * SPACING * roots.imag]:
        width = abs(root.real) or UNDAMPED_WIDTH * root.imag
        offsets = width * 2.0 ** np.arange(-1, min(60, np.log2(2 * SPACING * root.imag / width)))
        # Beyond the next resonance, that one's own points take over.
        others = np.abs(roots.imag - root.imag)
        offsets = offsets[offsets < max(4 * width, others[others > width].min(initial=np.inf))]
        grids += [root.imag + offsets, root.imag - offsets, np.array([root.imag] if root.real else [])]
    return distinct(*grids)


def with_images(grid: np.ndarray, period: float) -> np.ndarray:
    """Return the grid with the frequencies at which sampling repeats its upper baseband, for the first few times."""
    rate = 2 * np.pi / period
    own = grid[(grid <= rate / 2) & (grid > IMAGED * rate)]
    centres = rate * np.arange(1, IMAGES + 1)[:, None]
    return distinct(grid, np.array([rate / 2]), (centres - own).ravel(), (centres + own).ravel())
