"""A large state-space part as a sum of its modes, which a proof can enclose without a loop through all its states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust._support.kept import kept
from robust.models.parts.resolvent import DISC_SHARE
from robust.models.parts.state_space import QUICK_EXACT_STATES, StateSpace
from robust.models.response.enclosure import ROUNDING
from robust.models.response.table import Placed


class ModalSum(NamedTuple):
    """A system as a sum of its modes.

    The response is C (sI − diag(values) − E)⁻¹ B + D, with the row sums of |E| under `radii`.
    """

    values: np.ndarray
    radii: np.ndarray
    B: np.ndarray
    B_error: np.ndarray
    C: np.ndarray
    C_error: np.ndarray
    D: np.ndarray


class ModalPart(StateSpace):
    """A state-space part that has no terms. Whatever takes it must use its `modal_sum`."""

    modal_sum: ModalSum

    @property
    def terms(self) -> Sequence[Placed]:  # type: ignore[override]
        return ()


@kept
def modal_part(states: StateSpace) -> ModalPart | None:
    """Return the part as a `ModalPart`, or None if it does not qualify.

    It must be large and continuous, and its modes must be well known and all decay.
    """
    m = states.realization
    if len(m.A) <= QUICK_EXACT_STATES or states.dt:
        return None
    modes, rounding = states._resolvent.modes, len(m.A) * ROUNDING
    if not ((radii := modes.radii) < DISC_SHARE * -modes.values.real).all():
        return None
    B_error = modes.inverse_error(np.abs(m.B)) + rounding * np.abs(modes.W) @ np.abs(m.B)
    C_error = rounding * np.abs(m.C) @ np.abs(modes.V)
    part = ModalPart(m, states.inputs, states.outputs)
    vars(part).update(
        modal_sum=ModalSum(modes.values, radii, modes.W @ m.B, B_error, m.C @ modes.V, C_error, m.D)
    )
    return part
