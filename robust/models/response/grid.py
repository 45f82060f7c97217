"""Frequency grids that follow a system's dynamics."""

import numpy as np

PER_DECADE = 16
POINTS_PER_RIPPLE = 6
SPACING = 10 ** (1 / PER_DECADE) - 1
INNER, OUTER = 20.0, 1e3  # the grid is dense to INNER times beyond the dynamics, and sparse to OUTER times
SAME_FREQUENCY = 1e-13  # relative
MANY_POLES = 24  # so many real ones at one place turn the phase by over π between neighbours of the lattice
MOST_TURNING = 6.0  # of one resonant pole, in real ones: from there it has points of its own
UNDAMPED_WIDTH = 1e-4  # of its frequency: how closely a root on the axis is approached


def log_grid(low: float, high: float, per_decade: int = PER_DECADE) -> np.ndarray:
    """Points on a fixed lattice, so that the grids of related systems share them."""
    first, last = np.floor(np.log10(low) * per_decade), np.ceil(np.log10(high) * per_decade)
    return 10.0 ** (np.arange(first, last + 1) / per_decade)


def distinct(*grids: np.ndarray) -> np.ndarray:
    """The sorted union, less any point that only rounding tells from the one before."""
    omega = np.unique(np.concatenate(grids))
    return omega[np.concatenate([[True], omega[1:] > omega[:-1] * (1 + SAME_FREQUENCY)])]


def sample_ripple(samples: int) -> np.ndarray:
    """Points of the w-plane's axis that follow the ripple of a delay of so many samples."""
    count = samples * POINTS_PER_RIPPLE // 2
    return np.tan(np.pi / 2 * (np.arange(count) + 0.5) / max(count, 1))


def off_poles(omega: np.ndarray, poles: np.ndarray, distance: float) -> np.ndarray:
    """With each point that is within this relative distance of an undamped pole moved to just above it."""
    for pole in poles:
        omega = np.where(np.abs(omega - pole) < distance * pole, pole * (1 + distance), omega)
    return omega


def _damped(poles: np.ndarray) -> np.ndarray:
    return poles[np.isfinite(poles) & (poles.real != 0)]


def turning_of(poles: np.ndarray) -> float:
    """How many real poles could turn the phase as far between neighbours of a grid."""
    poles = _damped(poles)
    return float(np.minimum(np.abs(poles / poles.real), MOST_TURNING).sum())


def following_turns(grid: np.ndarray, poles: np.ndarray, turning: float) -> np.ndarray:
    """With more points where many poles together turn the phase as a delay does, which no single one shows.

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
    """Positive frequencies that span these poles and zeros and resolve each one's resonance."""
    corners = np.abs(roots[roots != 0])
    corners = np.append(corners, 1 / delay) if delay else corners
    low, high = (corners.min(), corners.max()) if len(corners) else (1.0, 1.0)
    grids = [log_grid(low / INNER, high * INNER), log_grid(low / OUTER, high * OUTER, PER_DECADE // 4)]
    for root in roots[np.abs(roots.real) < 2 * SPACING * roots.imag]:
        width = abs(root.real) or UNDAMPED_WIDTH * root.imag
        offsets = width * 2.0 ** np.arange(-1, min(60, np.log2(2 * SPACING * root.imag / width)))
        # Beyond the next resonance, that one's own points take over.
        others = np.abs(roots.imag - root.imag)
        offsets = offsets[offsets < max(4 * width, others[others > width].min(initial=np.inf))]
        grids += [root.imag + offsets, root.imag - offsets, np.array([root.imag] if root.real else [])]
    return distinct(*grids)
