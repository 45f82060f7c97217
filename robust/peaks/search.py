"""Search a function of frequency for its peak: resolve delay ripple, then refine each local maximum."""

from collections.abc import Callable, Collection

import numpy as np

from robust.models.response.grid import POINTS_PER_RIPPLE, RIPPLE_STEP, distinct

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
STEEP = 0.25  # the fall to a neighbour, as a share of a top's height, from which its shape is unknown
LOWEST_TOWER = 0.02  # of the peak
TOWERS_PER_MAXIMUM = 2
FEW_MAXIMA, FEW_ROUNDS = 5, 6
MAX_UNCONVERGED = 2  # tops refined in one round at which the solver failed: most of those are its noise
NARROWEST = 1e-11  # relative width of a bracket that is still refined


class Samples:
    """The values of `measure` so far, by rising frequency."""

    def __init__(self, measure: Measure, omega: np.ndarray, unconverged: Collection[float] = ()) -> None:
        self.unconverged = unconverged  # frequencies, to which `measure` adds
        self.measure, self.omega, self.values = measure, omega, measure(omega)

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
        known = self.omega[np.minimum(np.searchsorted(self.omega, omega), len(self.omega) - 1)] == omega
        omega = np.unique(omega[~known])
        if len(omega):
            values, every = np.append(self.values, self.measure(omega)), np.append(self.omega, omega)
            order = np.argsort(every, kind="stable")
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
    firsts, stops = np.searchsorted(samples.omega, low), np.searchsorted(samples.omega, high, side="right")
    # `reduceat` runs from each edge to the next, so every second result is of a band. The last edge must exist too.
    edges, values = np.column_stack([firsts, stops]).ravel(), np.append(samples.values, 0.0)
    return np.minimum.reduceat(values, edges)[::2], np.maximum.reduceat(values, edges)[::2]


def _resolve_ripple(samples: Samples, delay: float, exceeding: Exceeding | None) -> None:
    """Where the grid is coarser than the ripple, fill in the intervals whose ripple could reach the peak."""
    step = RIPPLE_STEP / delay
    omega = samples.omega[np.isfinite(samples.omega)]
    coarse = np.flatnonzero(np.diff(omega) > step)
    if len(coarse) == 0:
        return
    probes = omega[coarse[::PROBED_INTERVALS], None] + step * POINTS_PER_RIPPLE * PROBE_TURNS
    samples.add(probes.ravel())
    low = omega[np.maximum(coarse - PROBED_INTERVALS, 0)]
    high = omega[np.minimum(coarse + 1 + PROBED_INTERVALS, len(omega) - 1)]
    least, most = _extremes(samples, low, high)
    swing, peak = most - least, samples.peak
    fill, window = [], WINDOW if exceeding is None else COSTLY_WINDOW
    for k in coarse[(most + swing >= peak) & (swing > FLAT * peak)]:
        count = int(np.ceil((omega[k + 1] - omega[k]) / step))
        fill.append(omega[k] + (omega[k + 1] - omega[k]) / count * np.arange(1, min(count, window)))
    if fill:
        points = np.concatenate(fill)
        samples.add(points if exceeding is None else exceeding(points, peak))


def _next_points(samples: Samples, rtol: float, first: bool, most: int) -> np.ndarray:
    finite = np.isfinite(samples.omega)
    omega, values, peak = samples.omega[finite], samples.values[finite], samples.peak
    if len(omega) < 3:
        return np.zeros(0)
    # A maximum may hide between an end and its neighbour, or beyond the last finite frequency.
    tolerance, points = rtol * peak, []
    for end, inner in ((0, 1), (-1, -2)):
        drop = values[end] - values[inner]
        if drop > tolerance and values[end] + 3 * drop >= peak and (end == 0 or finite[-1]):
            points.append(omega[end] + (omega[inner] - omega[end]) * np.array([0.01, 0.1, 0.5]))
    if not finite[-1] and values[-1] - max(values[-2], samples.values[-1]) > tolerance and values[-1] == peak:
        points.append(omega[-1] * np.array([2.0, 10.0]))

    k = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    if samples.unconverged:
        noisy = k[np.isin(omega[k], list(samples.unconverged))]
        k = np.setdiff1d(k, noisy[np.argsort(-values[noisy])[MAX_UNCONVERGED:]])
    left, right = omega[k] - omega[k - 1], omega[k + 1] - omega[k]
    rise, fall = (values[k] - values[k - 1]) / left, (values[k] - values[k + 1]) / right
    # A concave top cannot rise above either neighbouring secant's continuation.
    gain = np.maximum(rise * right, fall * left)
    drop = np.maximum(rise * left, fall * right)
    distinguishable = left + right > NARROWEST * omega[k]
    open_ = (gain > tolerance) & (drop > 0.3 * tolerance) & distinguishable
    open_ &= first | (values[k] + 3 * gain >= peak)
    chosen = np.flatnonzero(open_)[np.argsort(-(values[k] + gain)[open_])[:most]]
    # A top that towers over a neighbour need not be concave, and may be far higher than it looks.
    towering = (drop > STEEP * values[k]) & (values[k] > LOWEST_TOWER * peak) & distinguishable
    chosen = np.union1d(
        chosen, np.flatnonzero(towering)[np.argsort(-values[k][towering])[: TOWERS_PER_MAXIMUM * most]]
    )
    centre, left, right, rise, fall = (x[chosen] for x in (omega[k], left, right, rise, fall))
    vertex = centre - left / 2 + (left + right) / 2 * rise / (rise + fall)
    close = np.minimum(left, right) / 20
    points += [centre - left / 2, centre + right / 2, vertex - close, vertex, vertex + close]
    return distinct(*points) if sum(map(len, points)) else np.zeros(0)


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
    samples = Samples(measure, grid, unconverged)
    if delay and np.isfinite(samples.peak):
        _resolve_ripple(samples, delay, exceeding)
    return samples, refine(samples, rtol)
