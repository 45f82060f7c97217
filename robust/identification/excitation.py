"""Whether a test's moves can show the plant: do they exist, differ, and come from outside the loop?"""

from collections.abc import Sequence

import numpy as np

from robust._support.errors import RobustError
from robust.identification.lags import LARGE_MOVE, Moves
from robust.identification.linear import least_norm
from robust.identification.record import Record
from robust.identification.regression import scattered

ADVICE = "Start at steady state, step it by several times the noise, and log until the outputs settle; or apply a PRBS."

MAX_POINTS = 5000  # of a record, in a check
STILL = 1e-12  # an input's range, relative to its size, that is only rounding
DEPENDENT = 1e-3  # the least singular value of the moves, each scaled to length 1, that tells them apart
INVOLVED = 0.1  # an input's part in the direction that cannot be told apart, for it to be named
BUSY = 0.3  # the share of the rows at which a controller's output changes, at least
ORDINARY_MOVES = 0.9  # the share that is left without the largest, which set points cause
FOLLOWS = 0.6  # the share of an input's changes that an output explains, from which it seems to cause them
FEWEST_ROWS = 40
COARSE = 0.1  # of an output's range: the least change that is logged
FEWEST_CHANGES = 8  # that show a rhythm
GAP = 1.5  # times the usual interval


def moves_of(record: Record, inputs: Sequence[str]) -> dict[str, Moves]:
    """Return the moves of each input that moves in this record."""
    moves = {}
    for name in inputs:
        if name in record.signals:
            (time, values), before = record.known(name), record.before.get(name)
            levels = values if before is None else np.append(values, before)
            if np.ptp(levels) > STILL * np.abs(levels).max():
                moves[name] = Moves.of(time, values, before)
    return moves


def _excitation(name: str, records: Sequence[Record], moves: Sequence[dict[str, Moves]]) -> np.ndarray:
    """Return one input through a lag of one sample, over all the records in a row."""
    pieces = []
    for record, moved in zip(records, moves, strict=True):
        time = record.time[scattered(len(record.time), MAX_POINTS)]
        pieces.append(
            moved[name].through_lag(record.interval)(time) if name in moved else np.zeros(len(time))
        )
    return np.concatenate(pieces)


def check_excitation(
    records: Sequence[Record], moves: Sequence[dict[str, Moves]], inputs: Sequence[str]
) -> None:
    for name in inputs:
        if not any(name in record.signals for record in records):
            records[0].known(name)  # raises, with the nearest name
        if not any(name in moved for moved in moves):
            raise RobustError(
                f"{name!r} never moves, so there is no excitation. If the log begins at its step, give its "
                f"earlier level, as in --before {name}=0. {ADVICE}"
            )
    for record, moved in zip(records, moves, strict=True):
        if not moved:
            raise RobustError(
                f"{record.name}: no input moves, so there is no excitation. If the log begins at a step, "
                f"give the earlier level with --before. {ADVICE}"
            )
    columns = np.array([_excitation(name, records, moves) for name in inputs])
    late = np.flatnonzero(~columns.any(axis=1))
    if len(late):
        raise RobustError(f"{inputs[late[0]]!r} moves only as the record ends. {ADVICE}")
    scaled = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    _, gains, directions = np.linalg.svd(scaled.T, full_matrices=False)
    if gains[-1] < DEPENDENT:
        together = " and ".join(
            repr(name) for name, part in zip(inputs, directions[-1], strict=True) if abs(part) > INVOLVED
        )
        raise RobustError(
            f"{together} always move together, so their effects cannot be told apart. Step them one at a time."
        )


def _switches_on(u: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the input has one level while the output is under some value, and another while it is over."""
    u, y = u[np.isfinite(u + y)], y[np.isfinite(u + y)]
    if len(np.unique(u)) != 2 or np.count_nonzero(np.diff(u)) < FEWEST_CHANGES:
        return False
    under, over = sorted((y[u == u[0]], y[u != u[0]]), key=np.mean)
    return bool(0 < over.min() - under.max() <= COARSE * np.ptp(y))


def seems_controlled(record: Record, moved: str, output: str) -> bool:
    """Return whether the input follows the output as a relay's or a PID's would.

    Second differences take set points out.
    """
    u, y = (record.signals[name][:MAX_POINTS] for name in (moved, output))
    if _switches_on(u, y):
        return True
    changes, slopes = np.diff(u, 2)[2:], np.diff(y)
    causes = np.array([slopes[3 - k : len(slopes) - k] for k in range(4)])
    known = np.isfinite(changes) & np.isfinite(causes).all(axis=0)
    if known.sum() < FEWEST_ROWS or np.mean(changes[known] != 0) < BUSY:
        return False
    known &= np.abs(changes) <= np.quantile(np.abs(changes[known]), ORDINARY_MOVES)
    changes, causes = changes[known], causes[:, known]
    left = changes - least_norm(causes, changes) @ causes
    return bool(left @ left < (1 - FOLLOWS) * (changes @ changes))


def is_coarse(output: np.ndarray) -> bool:
    levels = np.unique(output)
    return len(levels) > 1 and bool(np.diff(levels).min() > COARSE * np.ptp(levels))


def unlogged_time(record: Record, moved: str) -> float:
    """Return how much earlier than logged the input's large moves may have come, on average, because of gaps."""
    time, values = record.known(moved)
    gaps = np.diff(time)[np.abs(np.diff(values)) > LARGE_MOVE * np.ptp(values)]
    return (
        float(np.where(gaps > GAP * record.interval, gaps - record.interval, 0).mean()) if len(gaps) else 0.0
    )
