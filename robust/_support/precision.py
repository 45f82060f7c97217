"""The precision of ball arithmetic, which python-flint holds once for the whole process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from flint import ctx

_LOCK = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work with so many bits, one thread at a time, and then restore the precision that was set before."""
    with _LOCK, ctx.workprec(bits):
        yield
