"""How kernels are compiled: once, cached where a cache can be written, with a notice to the user."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.runtime import rtsys

from robust._support.errors import RobustError

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# NaN and infinity keep their meaning: a failed step must compare as failed.
# Kernels that share a function each hold an optimized copy, and a process uses the first that it loads. The copies may
# add in different orders, so the last digits of a result can differ between processes.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_NOT_FROM_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_PACKAGE = Path(__file__).parent.parent
# For a folder of kernels, the files outside it whose constants they compile in.
_CONSTANTS = {
    _PACKAGE / "ssv/kernels": ["ssv/blocks.py", "ssv/terms.py"],
    _PACKAGE / "models/response/kernels": ["models/response/enclosure.py"],
    _PACKAGE / "proofs/polynomial/kernels": ["models/response/enclosure.py", "proofs/polynomial/plan.py"],
}

# Numba compiles a function anew for each literal integer that it is called with. This hides the literal.
variable = cast(Callable[[int], int], np.int64)


def allocating(function: Kernel) -> Kernel:
    """Compile a function that only other kernels call, and that makes arrays of its own."""
    return cast(Kernel, numba.njit(**_NOT_FROM_PYTHON, **_OPTIONS)(function))


def inner(function: Kernel) -> Kernel:
    """Compile a function that only other kernels call, and that makes no arrays.

    It counts no references, which for tiny arrays costs more than arithmetic.
    """
    return cast(Kernel, numba.njit(_nrt=False, **_NOT_FROM_PYTHON, **_OPTIONS)(function))


def merged(function: Kernel) -> Kernel:
    """Compile a large function into its single caller.

    Compiled by itself, it would be optimized again in each above it.
    """
    return cast(Kernel, numba.njit(inline="always", **_OPTIONS)(function))


def _load_with_care(cache: Any) -> None:
    """Make Numba compile again, and not fail, on a cache file that a full disk or a crash has cut short.

    It would also import all that it can compile, SciPy included, although finished code needs only its runtime.
    """
    load = getattr(cache, "_load_overload", cache.load_overload)

    def load_or_forget(signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return load(signature, context)
        except Exception:  # unpickling fails in many ways
            with contextlib.suppress(OSError):
                cache.flush()
            return None

    cache.load_overload = load_or_forget


@functools.cache
def _fingerprint(folder: Path) -> str:
    """Return a hash of the sources of a folder of kernels, of `compiled`, and of the files in `_CONSTANTS`.

    Numba notices edits to a kernel's own file only, not to the files of the kernels that it calls.
    """
    constants = [_PACKAGE / name for name in _CONSTANTS.get(folder, [])]
    files = [*sorted((_PACKAGE / "compiled").glob("*.py")), *sorted(folder.glob("*.py")), *constants]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:10]


def entry(function: Kernel) -> Kernel:
    """Compile and cache a function that Python calls."""
    if numba.config.DISABLE_JIT:
        raise RobustError(
            "robust cannot run with NUMBA_DISABLE_JIT set: its kernels need compiling. Unset it."
        )
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename).parent)}"
    try:
        compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    else:
        _load_with_care(compiled._cache)
    return cast(Kernel, compiled)


class _Notice(event.Listener):
    """A notice to the user that kernels are being compiled. Numba sends this event only when the cache has missed."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("robust."):
            self.given = True
            print("robust: compiling its kernels (under a minute; later runs reuse them)", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        """Do nothing, since the end of a compilation needs no notice."""


event.register("numba:compile", _Notice())
