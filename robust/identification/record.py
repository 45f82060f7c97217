"""One plant test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import LARGEST, RobustError, check_kind, check_list, check_number, suggest

MIN_SAMPLES = 10
MOST_QUOTED = 3  # different values in a note
FEWEST_READINGS = 20  # different ones, that show an analyser


def runs_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each run of equal values, and its length."""
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan))
    return firsts, np.diff(firsts, append=len(values))


def held_rows(values: np.ndarray) -> int:
    """Return for how many rows each value usually stands, if they are an analyser's readings, and else 1."""
    usual, longest = np.quantile(runs_of(values)[1], [0.5, 0.9])
    # A quick plant without noise repeats its values too, but has few of them.
    is_regular = longest <= 2 * usual and len(np.unique(values)) >= FEWEST_READINGS
    return int(usual) if is_regular else 1


def gap_note(cause: str, values: np.ndarray) -> str:
    """Return the notice that these values are taken as gaps."""
    levels = [f"{x:.6g}" for x in np.unique(values[np.isfinite(values)])[: MOST_QUOTED + 1]]
    quoted = ", ".join(levels[:MOST_QUOTED]) + ", ..." * (len(levels) > MOST_QUOTED)
    rows = "1 row" if len(values) == 1 else f"{len(values)} rows"
    return f"{cause} in {rows}{f' ({quoted})' if quoted else ''}, which a fit leaves out."


class Record:
    """One plant test: signals by name, over time. `robust.load_record` reads one from a file.

    Parameters
    ----------
    time : array_like
        Rising times, which need not be evenly spaced.
    signals : dict of array_like
        A value for each time. NaN marks a gap.
    name : str
        For messages.
    rows : list of int, optional
        The samples' row numbers in a file, for messages.
    before : dict, optional
        The inputs' levels until the first sample, if the log begins at a step.
    notes : list of str
        How the file was read.

    Attributes
    ----------
    interval : float
        The usual time between samples.

    Methods
    -------
    known

    Raises
    ------
    RobustError
        If time runs backwards, the lengths differ, or there are under ten samples.

    Examples
    --------
    >>> from robust.identification import Record
    >>> Record(range(12), {"steam": [0] * 2 + [1] * 10})
    <Record 'the record': 12 samples of steam>
    """

    def __init__(
        self,
        time: ArrayLike,
        signals: Mapping[str, ArrayLike],
        name: str = "the record",
        rows: Sequence[int] | np.ndarray | None = None,
        *,
        before: Mapping[str, float] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        try:
            self.time = np.array(time, float)
            self.signals = {key: np.array(values, float) for key, values in signals.items()}
        except (TypeError, ValueError, AttributeError):
            raise RobustError(
                f"{name}: expected a list of times, and a dict from names to lists of numbers."
            ) from None
        self.name, self.notes = name, check_list("notes", notes)
        if not isinstance(before, Mapping | None):
            raise RobustError(f"{name}: before must be a dict from inputs to their levels.")
        self.before = {}
        for key, level in (before or {}).items():
            if key not in self.signals:
                raise RobustError(
                    f"{name}: before names {key!r}, which it lacks. {suggest(str(key), self.signals)}"
                )
            self.before[key] = check_number(f"The level of {key!r} before the log", level, -LARGEST)
        if self.time.ndim != 1 or not np.isfinite(self.time).all():
            raise RobustError(f"{name}: the times must be a list of finite numbers.")
        for key, values in self.signals.items():
            if values.shape != self.time.shape or np.isinf(values).any():
                raise RobustError(f"{name}: {key!r} must have one finite number, or NaN, for each time.")
        backward = np.flatnonzero(np.diff(self.time) < 0)
        if len(backward):
            k = backward[0] + 1
            where = f"sample {k}" if rows is None else f"row {rows[k]}"
            raise RobustError(
                f"{name}: time runs backwards at {where}. Export one "
                "test at a time, oldest row first, in UTC if the clocks changed; or repeat the test in one run."
            )
        different = len(np.unique(self.time))
        # A short file can still be looked at. A fit refuses it.
        if different < MIN_SAMPLES and (rows is None or different < max(len(self.time) / 2, 2)):
            raise RobustError(
                f"{name}: it has fewer than {MIN_SAMPLES} different times. Log the test more often; or, if these "
                "are not its times, use --time or --sample-time."
            )

    def __repr__(self) -> str:
        return f"<Record {self.name!r}: {len(self.time)} samples of {', '.join(self.signals)}>"

    def known(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a signal without its gaps.

        Parameters
        ----------
        name : str
            The signal.

        Returns
        -------
        time, values : array

        Raises
        ------
        RobustError
            If there is no such signal, or it has no values.
        """
        check_kind("A signal's name", name, str, "text")
        if name not in self.signals:
            raise RobustError(f"{self.name}: there is no signal {name!r}. {suggest(name, self.signals)}")
        present = np.isfinite(self.signals[name])
        if not present.any():
            raise RobustError(f"{self.name}: {name!r} has no values.")
        return self.time[present], self.signals[name][present]

    @cached_property
    def interval(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.diff(np.unique(self.time))))
