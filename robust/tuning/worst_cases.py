"""A quick search for the worst values within real ranges. It proves nothing: a worse case may exist."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from robust.uncertain.unknowns import RealRange

Values = dict[str, float]

LIKELY_CORNERS, GUIDED_CORNERS = 3, 24
ALL_CORNERS = 5  # ranges, up to which a thorough search tries every corner
QUICK_SHARES, THOROUGH_SHARES = np.linspace(0, 1, 3), np.linspace(0, 1, 5)  # of a range, that a sweep tries
CLOSE_SHARES = np.linspace(0, 1, 25)  # of a range along which the peak does not simply rise or fall
FINER_STEPS = 0.5 ** np.arange(4, 9)  # of a range, about the worst value of a thorough search
WIDE = 3.0  # the ratio of a range's ends, from which its values are spread geometrically
TURN = 2e-3  # relative: a change of the peak that is more than its own error
MAX_SWEEPS = 3
FINE_CORNERS = 16


def _turns(peaks: np.ndarray) -> bool:
    if not (len(peaks) and np.isfinite(peaks).all()):
        return False
    changes = np.diff(peaks)
    return bool(min(changes.max(), -changes.min()) > TURN * np.abs(peaks).max())


def worst_values(
    ranges: Mapping[str, RealRange],
    curve_of: Callable[[Values], np.ndarray],
    thorough: bool = False,
    fine: Mapping[str, int] | None = None,
    guide_of: Callable[[Values], np.ndarray] | None = None,
) -> tuple[Values, float]:
    """Return the values for which a curve has the highest peak that was found, and that peak.

    Each range is first moved alone. Every point of the curve then names a corner that is likely to be worst there.
    From the worst of those, one parameter at a time moves across its range. Where ranges need so many `fine` steps,
    each is also swept from every corner of the others. A curve of one point names only one corner, so the points of a
    `guide_of` may name more.
    """
    nominal, low, high = (
        np.array([getattr(x, end) for x in ranges.values()]) for end in ("nominal", "low", "high")
    )
    curves: dict[tuple[float, ...], np.ndarray] = {}

    def curve(values: np.ndarray) -> np.ndarray:
        if (key := tuple(values.tolist())) not in curves:
            curves[key] = curve_of(dict(zip(ranges, key, strict=True)))
        return curves[key]

    def worst() -> tuple[np.ndarray, float]:
        key = max(curves, key=lambda key: curves[key].max())
        return np.array(key), float(curves[key].max())

    is_wide = (low * high > 0) & (np.maximum(abs(low), abs(high)) > WIDE * np.minimum(abs(low), abs(high)))

    def share_of(k: int) -> float:
        value = worst()[0][k]
        if is_wide[k]:
            return float(np.log(value / low[k]) / np.log(high[k] / low[k]))
        return float((value - low[k]) / (high[k] - low[k]))

    def along(k: int, shares: np.ndarray) -> np.ndarray:
        """Return the peaks with one parameter at these shares of its range, and the others at their worst so far."""
        values, peak = worst()
        options = (
            low[k] * (high[k] / low[k]) ** shares if is_wide[k] else low[k] * (1 - shares) + high[k] * shares
        )
        options = np.where(shares == 1, high[k], options)[: 0 if peak == np.inf else None]
        return np.array([curve(np.where(np.arange(len(values)) == k, x, values)).max() for x in options])

    middle, alone = curve(nominal), np.eye(len(nominal), dtype=bool)
    moved = np.array([[curve(values) for values in np.where(alone, end, nominal)] for end in (low, high)])
    if ranges and np.isfinite(moved).all() and np.isfinite(middle).all():
        likely = np.argsort(-(middle + (moved.max(axis=0) - middle).sum(axis=0)), kind="stable")
        corners = list(dict.fromkeys(map(tuple, (moved[1] > moved[0]).T[likely])))[:LIKELY_CORNERS]
        if thorough and len(nominal) <= ALL_CORNERS:
            corners = list(itertools.product((False, True), repeat=len(nominal)))
        elif guide_of is not None:
            lower, upper = (
                np.array(
                    [
                        guide_of(dict(zip(ranges, x.tolist(), strict=True)))
                        for x in np.where(alone, end, nominal)
                    ]
                )
                for end in (low, high)
            )
            named = Counter(map(tuple, (upper > lower).T))
            corners += [corner for corner, _ in named.most_common(GUIDED_CORNERS)]
        for corner in corners:
            curve(np.where(corner, high, low))
    for k, name in enumerate(ranges):
        shares = np.linspace(0, 1, (fine or {}).get(name, 0))
        for corner in itertools.islice(itertools.product((False, True), repeat=len(ranges)), FINE_CORNERS):
            for share in shares if len(shares) > len(QUICK_SHARES) and worst()[1] < np.inf else ():
                curve(np.where(alone[k], low + share * (high - low), np.where(corner, high, low)))
    for _ in range(MAX_SWEEPS):
        before = worst()[1]
        for k in range(len(nominal)):
            peaks = along(k, THOROUGH_SHARES if thorough else QUICK_SHARES)
            if thorough and _turns(peaks):
                along(k, CLOSE_SHARES)
        if worst()[1] == before:
            break
    for k in range(len(nominal) if thorough else 0):
        # At an end, one look inwards tells whether the peak still rises towards it.
        if share_of(k) in (0, 1):
            along(k, np.array([abs(share_of(k) - FINER_STEPS[1])]))
        for step in FINER_STEPS if 0 < share_of(k) < 1 else ():
            along(k, np.clip(share_of(k) + step * np.array([-1, 1]), 0, 1))
    values, peak = worst()
    return dict(zip(ranges, values.tolist(), strict=True)), peak
