"""Find what a historian logs in place of a measurement: codes, spikes and frozen stretches.

A pulse test looks like a spike, and a shut valve like a freeze. So most stretches are only suspect.
"""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import scipy

from robust.identification.lags import LARGE_MOVE
from robust.identification.record import MIN_SAMPLES, Record, gap_note, runs_of

NINES = re.compile(r"-99+(\.\d+)?|999+(\.9+)?")
LIMITS = (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)  # of the integers in which transmitters count
HUGE = 1e19  # no measurement, but a float near its own limit
MAX_CODES = 4  # different ones at each end of a signal's range
FAR, APART = 10.0, 3.0  # times the range of the other values: how far from them a code is sure, or suspect
CODED = "has a code for a bad value"
RARE = 0.02  # the share of those at each end that may be spikes

LONGEST_SPIKE = 7  # rows
NEARBY = 15  # rows that show how a signal usually moves
CLEARLY = 10.0  # times its usual step: a jump that is no noise
LEAST_SPIKE, LEAST_INPUT_SPIKE = 0.1, 1.0  # of the signal's range
MEASURED = 0.9  # the share of the rows at which an input changes, from which it is no set value

SHORTEST_FREEZE = 8  # times as long as the values nearby stand
FINE = 3.0  # times the logged resolution: steps beside which a value cannot stand still by chance
ROUGH = 0.5  # of the steps, by which they differ from each other if they are noise
EXPLAINED = 0.4  # of a stretch's distance from the signal's course: how near a model must come to it
MOSTLY_KNOWN = 0.5  # of an input's rows
LONG_GAP = 0.5  # of the time between its moves
MANY_BAD = 0.2  # of the rows
FEW = 3

# From values to the first and the end of stretches.
Finder = Callable[[np.ndarray], Iterator[tuple[int, int]]]


def _stretches(flags: np.ndarray) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)


def _is_code(value: float) -> bool:
    return abs(value) in LIMITS or abs(value) >= HUGE or NINES.fullmatch(f"{value:.9g}") is not None


def _is_sure_code(value: float) -> bool:
    """Return whether the value is surely a code for a bad reading.

    An input may well be stepped to 999, or to its limit, but hardly to −9999.
    """
    return abs(value) >= HUGE or (value <= -999 and _is_code(value))


def _may_be_code(value: float) -> bool:
    return value == 0 or _is_code(value)


def _codes(values: np.ndarray, is_code: Callable[[float], bool], far: float) -> Iterator[tuple[int, int]]:
    """Yield the stretches in which it has a code that lies so many times their range from all its other values."""
    levels = np.unique(values)
    codes = [x for x in {*levels[:MAX_CODES].tolist(), *levels[-MAX_CODES:].tolist()} if is_code(x)]
    others = np.setdiff1d(levels, codes)
    if len(others) == 0:
        return
    usual = np.quantile(others, [RARE, 1 - RARE], method="nearest")
    least = max(far * np.ptp(usual), np.abs(usual).max() / 2)
    found = np.isin(values, [x for x in codes if np.abs(others - x).min() > least])
    if (values[found] != 0).all() or found.mean() < MANY_BAD:  # a signal that is often 0 means it
        yield from _stretches(found)


def _spikes(values: np.ndarray, share: float) -> Iterator[tuple[int, int]]:
    """Yield the short stretches that leave the signal's course by this share of its range, and come back."""
    steps = np.abs(np.diff(values, prepend=values[0]))
    course = scipy.ndimage.median_filter(values, 2 * LONGEST_SPIKE + 1, mode="mirror")
    noise, span, off = np.median(steps), np.ptp(course), np.abs(values - course)
    least = max(CLEARLY * noise, share * span, FINE * _resolution(values))
    if span < CLEARLY * noise or span == 0:  # its pulses may be all that it has
        return
    for first, stop in _stretches(off > least):
        sides = np.append(steps[max(first - NEARBY, 0) : first], steps[stop + 1 : stop + NEARBY])
        change = abs(course[min(stop, len(values) - 1)] - course[max(first - 1, 0)])
        is_sudden = len(sides) > 0 and steps[first : stop + 1].max() > CLEARLY * np.quantile(sides, 0.75)
        if is_sudden and change < off[first:stop].max() / 2:
            yield first, stop


def _resolution(values: np.ndarray) -> float:
    """Return the least step between its levels, or 0 if they are too few to show one."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if len(gaps) > FEW else 0.0


def _freezes(values: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the stretches in which a lively signal stops dead. One that settles, or is logged coarsely, does not."""
    firsts, lengths = runs_of(values)
    steps = np.diff(values[firsts])  # from each run of equal values to the next
    if len(steps) < NEARBY:
        return
    least_step = FINE * _resolution(values)
    is_noisy = np.median(np.abs(np.diff(steps))) > ROUGH * np.median(np.abs(steps))
    long_runs = np.flatnonzero(lengths > FEW * np.median(lengths))
    for k in long_runs[long_runs >= NEARBY].tolist():
        before, after = np.abs(steps[k - NEARBY : k - 1]), np.abs(steps[k + 1 : k + NEARBY])
        usual_step, usual_length = np.median(before), lengths[k - NEARBY : k].mean()
        jumps_in = abs(steps[k - 1]) > CLEARLY * usual_step
        jumps_out = k < len(steps) and abs(steps[k]) > CLEARLY * max(usual_step, after.max(initial=0) / FINE)
        drops_out = jumps_in and jumps_out and usual_length < 2
        was_moving = before[-FEW:].max() > max(usual_step / CLEARLY, least_step)
        sticks = was_moving and lengths[k] >= SHORTEST_FREEZE * usual_length and (is_noisy or jumps_out)
        if drops_out or sticks:
            yield int(firsts[k]), int(firsts[k] + lengths[k])


def _long_gaps(values: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows of each gap that may hide a move, with as many after it, in which that would still show."""
    known = values[np.isfinite(values)]
    if len(known) < MOSTLY_KNOWN * len(values):  # it is logged only when it changes
        return
    between_moves = len(values) / (1 + np.count_nonzero(np.abs(np.diff(known)) > LARGE_MOVE * np.ptp(known)))
    for first, stop in _stretches(np.isnan(values)):
        if first > 0 and stop - first > max(NEARBY, LONG_GAP * between_moves):
            yield np.arange(first, min(2 * stop - first, len(values)))


@dataclass(frozen=True, eq=False)
class Stretch:
    signal: str
    cause: str
    rows: np.ndarray
    is_suspect: bool  # and not certain


@dataclass(frozen=True, eq=False)
class BadValues:
    logged: Record
    stretches: tuple[Stretch, ...] = ()

    @classmethod
    def of(cls, record: Record, inputs: Sequence[str], outputs: Sequence[str]) -> "BadValues":
        found = cls(record)
        for name in (x for x in (*inputs, *outputs) if x in record.signals):
            is_sure = _is_code if name in outputs else _is_sure_code
            found = found._with(name, CODED, partial(_codes, is_code=is_sure, far=FAR))
            found = found._with(
                name, CODED, partial(_codes, is_code=_may_be_code, far=APART), is_suspect=True
            )
            steps = np.diff(found._cleaned(name))
            if name in outputs:
                found = found._with(name, "stands still", _freezes, is_suspect=True)
                found = found._with(name, "spikes", partial(_spikes, share=LEAST_SPIKE), is_suspect=True)
            elif np.count_nonzero(np.abs(steps) > 0) > MEASURED * np.isfinite(steps).sum():
                found = found._with(
                    name, "spikes", partial(_spikes, share=LEAST_INPUT_SPIKE), is_suspect=True
                )
        return found._without_unknown_moves(inputs, outputs)

    def _without_unknown_moves(self, inputs: Sequence[str], outputs: Sequence[str]) -> "BadValues":
        """Return it without the outputs in any gap of an input that is long enough to hide a move."""
        certain = self.without({x for x in self.stretches if x.is_suspect})
        more = [
            Stretch(
                name, f"is in or just after a long gap of {moved}", rows[np.isfinite(values[rows])], False
            )
            for moved in inputs
            if moved in self.logged.signals
            for rows in _long_gaps(certain._cleaned(moved))
            for name, values in self.logged.signals.items()
            if name in outputs
        ]
        return replace(self, stretches=(*self.stretches, *(x for x in more if len(x.rows))))

    def _cleaned(self, name: str) -> np.ndarray:
        values = self.logged.signals[name].copy()
        for stretch in self.stretches:
            values[stretch.rows if stretch.signal == name else []] = np.nan
        return values

    def _with(self, name: str, cause: str, find: Finder, is_suspect: bool = False) -> "BadValues":
        values = self._cleaned(name)
        rows = np.flatnonzero(np.isfinite(values))
        spans = find(values[rows]) if len(rows) >= MIN_SAMPLES else ()
        more = (Stretch(name, cause, rows[first:stop], is_suspect) for first, stop in spans)
        return replace(self, stretches=(*self.stretches, *more))

    @cached_property
    def record(self) -> Record:
        """The record with gaps in place of the bad values."""
        cleaned = copy.copy(self.logged)
        cleaned.signals = cleaned.signals | {
            name: self._cleaned(name) for name in {x.signal for x in self.stretches}
        }
        return cleaned

    @property
    def notes(self) -> list[str]:
        """A note for each kind of bad value in each signal."""
        rows: dict[tuple[str, str], list[np.ndarray]] = {}
        for stretch in self.stretches:
            rows.setdefault((stretch.signal, stretch.cause), []).append(stretch.rows)
        file, signals = Path(self.logged.name).name, self.logged.signals
        return [
            gap_note(f"{file}: {x} {cause}", signals[x][np.concatenate(own)])
            for (x, cause), own in rows.items()
        ]

    @property
    def cautions(self) -> list[str]:
        lost = Counter[str]()
        for stretch in self.stretches:
            lost[stretch.signal] += len(stretch.rows)
        return [
            f"{Path(self.logged.name).name}: {share:.0%} of {name} was left out as bad values. If those are true, "
            "the plant meets a limit there, which the model does not know."
            for name, count in lost.items()
            if (share := count / len(self.logged.time)) > MANY_BAD
        ]

    def suspects_of(self, name: str) -> list[Stretch]:
        return [x for x in self.stretches if x.signal == name and x.is_suspect]

    def explained(self, name: str, response: np.ndarray) -> list[Stretch]:
        """Return the output's suspect stretches that this response, at each of the record's times, predicts."""
        time, logged, kept = (
            self.logged.time,
            self.logged.signals[name],
            np.isfinite(self.record.signals[name]),
        )
        off_course, missed = (
            np.abs(x - np.interp(time, time[kept], x[kept])) for x in (logged, logged - response)
        )
        return [
            x for x in self.suspects_of(name) if missed[x.rows].mean() < EXPLAINED * off_course[x.rows].mean()
        ]

    def without(self, innocent: set[Stretch]) -> "BadValues":
        return replace(self, stretches=tuple(x for x in self.stretches if x not in innocent))
