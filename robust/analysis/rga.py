"""`robust.rga`."""

from __future__ import annotations

from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from robust._support.arrays import Complexes, Floats
from robust._support.errors import RobustError
from robust.analysis.source import Data, MatrixOrSystem, source_of, with_text_read
from robust.models.response import gains
from robust.models.system import checked_omega
from robust.uncertain.system import Uncertain

NEARLY_STEADY = 1e-6  # of the grid's lowest frequency: where an integrating plant's RGA has reached its limit


def _matrices(G: MatrixOrSystem, omega: np.ndarray) -> np.ndarray:
    G = with_text_read(G)
    source = source_of(G.as_system.nominal if isinstance(G, Uncertain) else G, omega, "G")
    if isinstance(source, Data):
        return source.M
    inside = source.timebase.from_user(omega)
    values = source.response(inside)
    if (integrates := (omega == 0) & ~np.isfinite(values).all(axis=(1, 2))).any():
        values[integrates] = source.system._enclose(
            np.array([NEARLY_STEADY * source.grid[1] + 0j])
        ).value.real
    return values


@overload
def rga(G: MatrixOrSystem) -> Floats: ...
@overload
def rga(G: MatrixOrSystem, omega: ArrayLike) -> Complexes: ...
def rga(G: MatrixOrSystem, omega: ArrayLike = 0.0) -> Floats | Complexes:
    """Return the relative gain array of a matrix or a system.

    Pair each output with an input whose relative gain is near 1, and never with a negative one.

    Parameters
    ----------
    G : array_like, system or str
        One that is not square gets the pseudo-inverse, which depends on the units of its longer side. An uncertain
        system counts at its nominal values.
    omega : float or array_like
        The frequencies. By default the steady state.

    Returns
    -------
    array
        Outputs by inputs, and for several frequencies (outputs, inputs, frequencies).

    Raises
    ------
    RobustError
        If G is singular or infinite there.

    References
    ----------
    Bristol (1966), "On a new measure of interaction for multivariable process control", IEEE Transactions on Automatic
    Control 11(1), 133-134.

    Examples
    --------
    >>> import robust
    >>> robust.rga([[12.8, -18.9], [6.6, -19.4]]).round(3)
    array([[ 2.009, -1.009],
           [-1.009,  2.009]])
    """
    frequencies = checked_omega(omega)
    matrices = _matrices(G, frequencies)
    for at, matrix in zip(frequencies, matrices, strict=True):
        if not np.isfinite(matrix).all() or gains.rank_deficient(matrix):
            raise RobustError(f"G is singular or infinite at ω = {at:g}, so it has no RGA there.")
    relative = gains.rga(matrices if matrices.imag.any() else matrices.real)
    return relative[0] if np.ndim(omega) == 0 else np.moveaxis(relative, 0, -1)
