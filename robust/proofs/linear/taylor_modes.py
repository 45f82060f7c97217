"""Taylor models of a sum of modes."""

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.proofs.cells import Cells
from robust.proofs.linear.taylor import Taylor, quotient
from robust.proofs.modal import ModalSum


def _gains(values: np.ndarray, cells: Cells) -> Taylor:
    """Return 1/(s − λ) for each mode, which in u = 1/s is u/(1 − λu)."""
    variable, inverted = np.stack([cells.centre, cells.step])[:, :, None], cells.inverted[:, None]
    one, size = np.array([1.0, 0.0])[:, None, None], np.abs(variable).sum(axis=0)
    numerator = np.where(inverted, variable, one) * np.ones(len(values))
    denominator = np.where(inverted, one - values * variable, variable - values * one)
    rounding = ROUNDING * np.where(inverted, 1 + np.abs(values) * size, size + np.abs(values))
    return quotient(Taylor(numerator, np.zeros(rounding.shape)), Taylor(denominator, rounding))


def modal_taylor(modes: ModalSum, cells: Cells) -> Taylor:
    """Return the model in the frequency alone. With G those gains, the states are X = G (B + E X)."""
    gains = _gains(modes.values, cells)
    coefficients = (gains.coefficients[:, :, None] * modes.C) @ modes.B
    coefficients[0] += modes.D
    G, B = (np.abs(gains.centre) + gains.reach)[:, :, None], np.abs(modes.B) + modes.B_error
    coupling = (G * modes.radii[:, None]).max(axis=1, keepdims=True)
    largest_state = np.where(coupling < 0.5, 2 * (G * B).max(axis=1, keepdims=True), np.inf)
    states_error = (
        G * (modes.B_error + modes.radii[:, None] * largest_state) + gains.remainder[:, :, None] * B
    )
    C_doubt = modes.C_error + len(modes.values) * ROUNDING * np.abs(modes.C)
    remainder = (np.abs(modes.C) + C_doubt) @ states_error + C_doubt @ (G * B) + ROUNDING * np.abs(modes.D)
    return Taylor(coefficients, remainder)
