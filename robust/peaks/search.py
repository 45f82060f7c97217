"""Search a function of frequency for its peak: resolve delay ripple, then refine each local maximum."""

from collections.abc import Callable, Collection

import numpy as np

from robust.models.response.grid import RIPPLE_STEP, distinct, not_among

Measure = Callable[[np.ndarray], np.ndarray]

Exceeding = Callable[
    [np.ndarray, float], np.ndarray
]  # those of some frequencies at which a peak is clearly passed
CLEARLY_ABOVE = 1.003
WINDOW = 120  # points given to one grid interval; over more ripples than that, the envelope is what varies
COSTLY_WINDOW = 20  # for a tuner's searches with real blocks, which are slow and are checked afterwards
FLOOR = 0.48
PILOT_SPACING = 12  # grid points between those that show roughly how high the peak is
PROBED_INTERVALS = 3  # of so many that are too wide for the ripple, one is probed
PROBE_TURNS = np.array([0.23, 0.62, 1.47, 2.85])  # of the ripple: phases that no harmonic of it repeats
FLAT = 1e-7  # of the peak: a ripple too small to follow
MAX_ROUNDS = 50
PATIENCE = 20  # rounds without a rise, by when every bracket has shrunk a millionfold
MAX_MAXIMA = 200  # refined in one round, the most promising first
TOWERS_PER_MAXIMUM = 2
FEW_MAXIMA, FEW_ROUNDS = 5, 6
# Of a grid's first frequency above 0, which lies far below all dynamics. Lower still, a real block's μ is only the
# solver's noise on its jump at 0.
BELOW_GRID = 5e-3
MAX_UNCONVERGED = 2  # tops refined in one round at which the solver failed: most of those are its noise


class Samples:
    """The values of `measure` so far, by rising frequency."""

    def __init__(self, measure: Measure, omega: np.ndarray, unconverged: Collection[float] = ()) -> None:
        self.unconverged = unconverged  # frequencies, to which `measure` adds
        self.measure, self.omega, self.values = measure, omega, measure(omega)
        self.lowest = BELOW_GRID * omega[1] if len(omega) > 1 and omega[0] == 0 else 0.0  # that is looked at

    @classmethod
    def known(cls, measure: Measure, omega: np.ndarray, values: np.ndarray) -> "Samples":
        samples = cls(lambda _: values.copy(), omega)
        samples.measure = measure
        return samples

    def __getstate__(self) -> dict:
        """Return the values alone, so that a finished result can be pickled."""
        return {"omega": self.omega, "values": self.values}

    def add(self, omega: np.ndarray) -> bool:
        """Evaluate at those frequencies that are new, and return whether any is."""
        if len(omega := not_among(self.omega, omega)):
            values = np.concatenate([self.values, self.measure(omega)])
            order = (every := np.concatenate([self.omega, omega])).argsort(kind="stable")
            self.omega, self.values = every[order], values[order]
        return len(omega) > 0

    @property
    def peak(self) -> float:
        return float(self.values.max())

    @property
    def peak_omega(self) -> float:
        return float(self.omega[self.values.argmax()])


def above_floor(bound: Callable[[np.ndarray, float], np.ndarray], fraction: float) -> Measure:
    """Return a measure that is flat below `fraction` of the peak, so that `bound` may stop as soon as it is there.

    Most frequencies are then ruled out by a neighbour's scalings. Under a half, the floor's edge is not mistaken for a
    ripple that could reach the peak.
    """
    floors: list[float] = []

    def measure(omega: np.ndarray) -> np.ndarray:
        if not floors:
            pilots = omega[len(omega) // 2 % PILOT_SPACING :: PILOT_SPACING]  # the middle one is among them
            rough = bound(pilots, 0.0) if fraction else np.zeros(0)
            floors.append(fraction * rough[np.isfinite(rough)].max(initial=0))
        return np.maximum(bound(omega, floors[0]), floors[0])

    return measure


def by_early_stops(bound: Callable[[np.ndarray, float], np.ndarray]) -> Exceeding:
    """Return the test that lets `bound` stop as soon as it is down to the peak."""

    def exceeding(omega: np.ndarray, peak: float) -> np.ndarray:
        return omega[bound(omega, CLEARLY_ABOVE * peak) > CLEARLY_ABOVE * peak] if len(omega) else omega

    return exceeding


def _extremes(samples: Samples, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most of the values in each of these closed bands."""
    edges = np.empty(2 * len(low), int)
    edges[::2], edges[1::2] = samples.omega.searchsorted(low), samples.omega.searchsorted(high, side="right")
    # `reduceat` runs from each edge to the next, so every second result is of a band. The last edge must exist too.
    values = np.concatenate([samples.values, [0.0]])
    return np.minimum.reduceat(values, edges)[::2], np.maximum.reduceat(values, edges)[::2]


def _too_wide(omega: np.ndarray, delay: float) -> np.ndarray:
    """Return which intervals of these finite frequencies are coarser than the delay's ripple."""
    return ((omega[1:] - omega[:-1]) * delay > RIPPLE_STEP).nonzero()[0]


def _probes(omega: np.ndarray, delay: float) -> np.ndarray:
    """Return frequencies that show how far the ripple swings, in some of the intervals that are too wide for it."""
    starts = omega[_too_wide(omega, delay)[::PROBED_INTERVALS], None]
    return (starts + 2 * np.pi / delay * PROBE_TURNS).ravel()


def _resolve_ripple(samples: Samples, omega: np.ndarray, delay: float, exceeding: Exceeding | None) -> None:
    """Where the grid `omega` is coarser than the ripple, fill in the intervals whose ripple could reach the peak."""
    step, coarse = RIPPLE_STEP / delay, _too_wide(omega, delay)
    if len(coarse) == 0:
        return
    low = omega[np.maximum(coarse - PROBED_INTERVALS, 0)]
    high = omega[np.minimum(coarse + 1 + PROBED_INTERVALS, len(omega) - 1)]
    least, most = _extremes(samples, low, high)
    swing, peak = most - least, samples.peak
    if len(k := coarse[(most + swing >= peak) & (swing > FLAT * peak)]):
        widths = omega[k + 1] - omega[k]
        counts = np.ceil(widths / step)[:, None]
        places = np.arange(1, WINDOW if exceeding is None else COSTLY_WINDOW)
        points = (omega[k, None] + widths[:, None] / counts * places)[places < counts]
        samples.add(points if exceeding is None else exceeding(points, peak))


def _beyond_ends(samples: Samples, count: int, tolerance: float, peak: float) -> list[np.ndarray]:
    """Return points where a maximum may hide: between an end and its neighbour, or past the `count` finite ones."""
    omega, values, points = samples.omega[:count], samples.values[:count], []
    reaches_infinity = count < len(samples.omega)
    for end, inner in ((0, 1), (-1, -2)):
        drop = values[end] - values[inner]
        if drop > tolerance and values[end] + 3 * drop >= peak and not (end and reaches_infinity):
            between = omega[end] + (omega[inner] - omega[end]) * np.array([0.01, 0.1, 0.5])
            points.append(between[between > samples.lowest])
    if reaches_infinity and values[-1] == peak and peak - max(values[-2], samples.values[-1]) > tolerance:
        points.append(omega[-1] * np.array([2.0, 10.0]))
    return points


def _noise(omega: np.ndarray, values: np.ndarray, unconverged: Collection[float]) -> np.ndarray:
    """Return which samples are maxima at which the solver failed, but for the highest few."""
    noise = np.zeros(len(omega), bool)
    if unconverged:
        k = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
        k = k[np.isin(omega[k], list(unconverged))]
        noise[k[np.argsort(-values[k])[MAX_UNCONVERGED:]]] = True
    return noise


def _next_points(samples: Samples, rtol: float, first: bool, most: int) -> np.ndarray:
    from robust.peaks.kernels.tops import COLUMNS, FIRST_POINT, PROMISE, TOWER, find_tops

    count, peak = int(samples.omega.searchsorted(np.inf)), samples.peak
    if count < 3:
        return np.zeros(0)
    omega, values = (np.array(x[:count], float) for x in (samples.omega, samples.values))
    tops, skipped = np.empty((count, COLUMNS)), _noise(omega, values, samples.unconverged)
    tops = tops[: find_tops(omega, values, skipped, peak, rtol * peak, first, tops)]
    if len(tops) > most:
        limits = (tops[:, PROMISE], most), (tops[:, TOWER], TOWERS_PER_MAXIMUM * most)
        tops = tops[np.union1d(*(np.argsort(-x)[: min(n, np.count_nonzero(x))] for x, n in limits))]
    points = _beyond_ends(samples, count, rtol * peak, peak)
    return (
        distinct(*points, tops[:, FIRST_POINT:].ravel())
        if any(map(len, points)) or len(tops)
        else np.zeros(0)
    )


def refine(samples: Samples, rtol: float) -> bool:
    """Add samples about each maximum that could be the peak, and return whether all have settled to `rtol`."""
    idle = 0
    for round_ in range(MAX_ROUNDS):
        before = samples.peak
        # On a real μ's spike the bound is all solver noise, whose maxima would multiply without raising it.
        noise = idle >= FEW_ROUNDS or (round_ >= FEW_ROUNDS and len(samples.unconverged) > 0)
        most = FEW_MAXIMA if noise else MAX_MAXIMA
        if (
            not 0 < before < np.inf
            or idle == PATIENCE
            or not samples.add(_next_points(samples, rtol, round_ == 0, most))
        ):
            return True
        idle = 0 if samples.peak > before * (1 + rtol) else idle + 1
    return False


def search_peak(
    measure: Measure,
    grid: np.ndarray,
    delay: float,
    rtol: float,
    unconverged: Collection[float] = (),
    exceeding: Exceeding | None = None,
) -> tuple[Samples, bool]:
    """Return the samples, and whether their peak has settled. Costly ripple is only tested for `exceeding`."""
    finite = grid[: grid.searchsorted(np.inf)]
    if delay:
        grid = np.sort(np.concatenate([grid, not_among(grid, _probes(finite, delay))]))
    samples = Samples(measure, grid, unconverged)
    if delay and np.isfinite(samples.peak):
        _resolve_ripple(samples, finite, delay, exceeding)
    return samples, refine(samples, rtol)
