"""What may end a tuning early, a time limit or Ctrl-C, and what shows how far it has come."""

import _thread
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from robust._support.errors import check_number
from robust._support.progress import status_line

if TYPE_CHECKING:
    from robust.controllers.blocks import Parameters
    from robust.controllers.tunable import Tunable

Result = TypeVar("Result")
GRACE = 1.0  # seconds after Ctrl-C in which to confirm a setting; a command then ends within 2


class Stopped(Exception):
    """Ends a search, which then gives the best that it has."""


def deadline_after(time_limit: float | None) -> float:
    """Return the time on the clock, which other processes share, at which so many seconds will have passed."""
    if time_limit is None or time_limit == math.inf:
        return math.inf
    return time.time() + check_number("time_limit", time_limit, 0)


@dataclass(eq=False)
class Watch:
    deadline: float = math.inf
    takes_interrupts: bool = False  # whether Ctrl-C ends only the search, and not the program
    display: Callable[[str], None] | None = None
    stopped: bool = False
    interrupted: bool = False  # whether it was Ctrl-C that stopped it
    breaks_off: bool = False  # whether Ctrl-C abandons the work under way
    grace: threading.Timer | None = None  # which Ctrl-C starts, and which then presses it again
    is_retuning: bool = False  # whether a proof has belied the setting that the search gave
    best_so_far: Callable[[], "tuple[Tunable, Parameters]"] | None = None  # not confirmed

    def check(self) -> None:
        if self.stopped or time.time() >= self.deadline:
            self.stopped = True
            raise Stopped

    def show(self, stage: str, best: float = math.inf) -> None:
        if self.display is not None:
            self.display(f"{stage}, best so far {best:.4g}" if best < math.inf else stage)

    @contextmanager
    def abandoning(self) -> Iterator[None]:
        """Leave the work within undone, if it goes on for long after Ctrl-C."""
        self.grace = threading.Timer(GRACE, _thread.interrupt_main)
        try:
            yield
        except (KeyboardInterrupt, SystemError):  # compiled code turns the one into the other
            if not self.interrupted:
                raise
        finally:
            self.grace.cancel()
            self.grace = None

    def until_interrupted(self, results: Iterator[Result]) -> Iterator[Result]:
        """Yield them until Ctrl-C, which abandons the one under way, but never what the caller does with one."""
        while not self.stopped:
            try:
                try:
                    self.breaks_off = True
                    result = next(results, None)
                finally:
                    self.breaks_off = False
            except KeyboardInterrupt:
                self.stopped = True
                return
            # Compiled code can turn an interrupt into another error, and so into a false result.
            if result is None or self.stopped:
                return
            yield result


@contextmanager
def watching(time_limit: float | None, progress: bool) -> Iterator[Watch]:
    """Yield a watch that the first Ctrl-C stops. A second one interrupts as usual."""
    deadline, usual = deadline_after(time_limit), signal.default_int_handler
    with status_line("Tuning", progress) as display:
        watch = Watch(deadline, True, display)

        def stop(*_: object) -> None:
            watch.stopped = watch.interrupted = True
            signal.signal(signal.SIGINT, usual)
            if watch.grace is not None:
                watch.grace.start()
            if watch.breaks_off:
                raise KeyboardInterrupt

        ours = (
            threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is usual
        )
        if ours:
            signal.signal(signal.SIGINT, stop)
        try:
            yield watch
        finally:
            if ours:
                signal.signal(signal.SIGINT, usual)
