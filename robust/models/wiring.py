"""`robust.feedback` and `robust.connect`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from robust._support.errors import RobustError
from robust.models.algebra import multiply
from robust.models.diagram import by_names
from robust.models.operands import SystemLike, operands, result_of, size_of, wired
from robust.models.system import PlainLike, System

if TYPE_CHECKING:
    from robust.uncertain.system import UncertainSystem


@overload
def feedback(forward: PlainLike, back: PlainLike = 1, sign: float = -1) -> System: ...  # type: ignore[overload-overlap]
@overload
def feedback(forward: SystemLike, back: SystemLike = 1, sign: float = -1) -> UncertainSystem: ...
def feedback(forward: SystemLike, back: SystemLike = 1, sign: float = -1) -> System | UncertainSystem:
    """Return the closed loop y = forward · (u + sign · back · y), as `control.feedback` does.

    The parts stay apart, so dead times are exact, and a cancellation between them still counts against stability.

    Parameters
    ----------
    forward, back : system or str
        A scalar beside a square system stands for that times the identity.
    sign : {-1, 1}
        −1 is negative feedback.

    Returns
    -------
    System or UncertainSystem
        It is uncertain if it holds a `Parameter` or `Dynamics`.

    Raises
    ------
    RobustError
        If the shapes do not fit, or the sample times differ.

    Examples
    --------
    >>> import robust
    >>> L = robust.system("0.5 exp(-s) / s")
    >>> S, T = robust.feedback(1, L), robust.feedback(L)
    >>> T.stability(), round(float(T.dcgain()), 9)
    (Stable (sampled)., 1.0)
    """
    if sign not in (1, -1):
        raise RobustError(f"sign must be -1 or 1, not {sign!r}.")
    a, b = operands(forward, back)
    if a.shape == (1, 1) and b.shape[0] == b.shape[1] > 1:
        a = multiply(a, np.eye(b.shape[0]))
    elif b.shape == (1, 1) and a.shape[0] == a.shape[1] > 1:
        b = multiply(b, np.eye(a.shape[0]))
    if a.shape != b.shape[::-1]:
        raise RobustError(f"A {size_of(a)} system cannot be closed by a {size_of(b)} one.")
    parts = {"a": (a, {"u": 1.0, "b": float(sign)}), "b": (b, {"a": 1.0})}
    return wired(parts, {"u": a.inputs}, [(a.outputs, {"a": 1.0})])


@overload
def connect(  # type: ignore[overload-overlap]
    systems: Sequence[PlainLike], inputs: str | Sequence[str], outputs: str | Sequence[str]
) -> System: ...
@overload
def connect(
    systems: Sequence[SystemLike], inputs: str | Sequence[str], outputs: str | Sequence[str]
) -> UncertainSystem: ...
def connect(
    systems: Sequence[SystemLike], inputs: str | Sequence[str], outputs: str | Sequence[str]
) -> System | UncertainSystem:
    """Return these systems wired by their signals' names, as `control.interconnect` does.

    Each input is the sum of the outputs of that name, and of the outside input if `inputs` lists it.

    Parameters
    ----------
    systems : list
        Name their signals with ``robust.system(..., inputs=, outputs=)``, or in python-control.
    inputs, outputs : str or list of str
        The signals of the result. "u" stands for u[0], u[1] and so on.

    Returns
    -------
    System or UncertainSystem
        It is uncertain if it holds a `Parameter` or `Dynamics`.

    Raises
    ------
    RobustError
        If a name is unknown, or nothing drives an input.

    Examples
    --------
    >>> import robust
    >>> G = robust.system("2 / (s + 1)", inputs="u", outputs="y")
    >>> K = robust.system([[1.5, -1.5]], inputs=["r", "y"], outputs="u")
    >>> robust.connect([G, K], "r", ["y", "u"]).dcgain()
    array([[0.75 ],
           [0.375]])
    """
    if not isinstance(systems, list | tuple) or not systems:
        raise RobustError("systems must be a list of at least one system.")
    parts = operands(*systems)
    diagram = by_names([system._diagram for system in parts], inputs, outputs)
    return result_of(diagram, (diagram.inputs, diagram.outputs), parts)
