"""The stable model that an IMC holds, and its inverse, for plants that integrate or have spare inputs.

A model that integrates would drift inside the controller. So each integrating output gets a very slow lag in place
of its integrator, and the IMC filter gets a lead that keeps this lag out of the response to a load.
"""

from dataclasses import dataclass, replace

import numpy as np

from robust._support.errors import RobustError
from robust.controllers.inverse import Inverse, stable_inverse, without_delays
from robust.controllers.scales import TimeScales
from robust.models.exact.terms import product, single, total
from robust.models.operands import wired
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.gains import input_sizes, rank_deficient

LEAK = 1e-3  # over the plant's longest time scale: the rate of the lag that stands for an integrator
_USE_PI = 'Use controller type "pi" or "pid".'


@dataclass(frozen=True, eq=False)
class InternalModel:
    G: TransferMatrix
    inverse: Inverse
    integrating: np.ndarray  # for each output
    leak: float


def _with_leak(G: TransferMatrix, leak: float) -> tuple[TransferMatrix, np.ndarray]:
    intended = G._with_exact_integrators(visible_too=True)
    orders = intended._at_origin.orders.min(axis=1)
    if (orders >= 0).all():
        return G, orders < 0
    if (orders < -1).any():
        output = G.outputs[orders.argmin()]
        raise RobustError(f"IMC takes one integrator for each output, but {output} has more. {_USE_PI}")
    washout = single([1.0, 0.0], [1.0, leak])
    pairs = zip(TransferMatrix(intended).elements, orders, strict=True)
    rows = [[product(entry, washout) if order < 0 else entry for entry in row] for row, order in pairs]
    leaky = TransferMatrix(rows, G.inputs, G.outputs)
    if leaky.stability() and rank_deficient(leaky(0).real):
        raise RobustError(
            f"IMC needs an integrator for each output that integrates, but some share one. {_USE_PI}"
        )
    return leaky, orders < 0


def _right_inverse(G: TransferMatrix, lag: float) -> Inverse:
    """Return a stable right inverse of a plant with spare inputs.

    The inputs move in fixed proportions: the least moves at steady state, each measured by its effect.
    """
    gain = G(0).real
    sizes = input_sizes(gain)
    scaled = gain * sizes
    row_sizes = np.linalg.norm(scaled, axis=1)
    shares = sizes[:, None] * np.linalg.pinv(scaled / row_sizes[:, None]) / row_sizes
    square = [
        [
            total(
                term
                for entry, share in zip(row, column, strict=True)
                for term in product(entry, single(share))
            )
            for column in shares.T
        ]
        for row in G.elements
    ]
    inverse = stable_inverse(TransferMatrix(square, outputs=G.outputs), lag)
    system = wired({"Q": (inverse.system, {"e": 1.0})}, {"e": G.outputs}, [(G.inputs, {"Q": shares})])
    return replace(inverse, system=system, G0=without_delays(G))


def internal_model(G: TransferMatrix, scales: TimeScales) -> InternalModel:
    outputs, inputs = G.shape
    if inputs < outputs:
        raise RobustError(f"IMC needs at least as many inputs as outputs, but G has {inputs} and {outputs}.")
    leak = LEAK / scales.longest
    model, integrating = _with_leak(G, leak)
    if not (stability := model.stability()):
        raise RobustError(
            f"IMC needs a stable plant, or one that integrates, but G {stability.reason}. {_USE_PI}"
        )
    invert = stable_inverse if inputs == outputs else _right_inverse
    return InternalModel(model, invert(model, scales.middle), integrating, leak)
