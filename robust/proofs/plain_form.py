"""The same diagram with only proper fractions in s as its parts, which is what Taylor models are taken of."""

from collections.abc import Callable

import numpy as np
from flint import fmpq_poly

from robust.models.diagram import Diagram
from robust.models.exact.rationals import on_w_plane, rational
from robust.models.exact.terms import Element, Exact, from_exact, single
from robust.models.parts.part import Part
from robust.models.parts.rational_matrix import RationalMatrix
from robust.models.parts.transfer_matrix import states_of
from robust.models.realization import block_diag
from robust.proofs.modal import modal_part

MAX_ORDER = 80  # of a fraction, such as a sampled delay's: beyond, its polynomials keep no digits

SAMPLED_CONTROLLER = "the controller is sampled"


class NoProof(Exception):
    """The reason why a proof has failed. Its text completes the sentence "It is not proved, because ..."."""


def diagonal(entries: list[Element]) -> RationalMatrix:
    return RationalMatrix(
        [[entry if i == j else () for j in range(len(entries))] for i, entry in enumerate(entries)]
    )


def _in_w(term: Exact) -> Element:
    den = term.den.left_shift(int(term.delay.p))
    degree = max(term.num.degree(), den.degree())
    if degree > MAX_ORDER:
        raise NoProof(f"a sampled part has an order of over {MAX_ORDER}, with its dead time")
    return from_exact(on_w_plane(term.num, degree), on_w_plane(den, degree))


def _mapped(part: Part, change: Callable[[int, int, Exact], Element]) -> RationalMatrix:
    elements: list[list[Element]] = [[() for _ in part.inputs] for _ in part.outputs]
    for i, j, term in part.terms:
        elements[i][j] += change(i, j, term.exact)
    return RationalMatrix(elements)


def opened(part: Part) -> Diagram:
    """Return a part as a diagram of fractions, in s or in the w-plane.

    A state-space part becomes equal lags in a loop through its A, so that its entries' errors stay related.
    """
    if part.dt:
        return _mapped(part, lambda i, j, term: _in_w(term))._diagram
    states = states_of(part)
    if states is None or len(states.matrices.A) == 0:
        return part._diagram
    m, fastest = states.realization, np.abs(states._roots).max()
    rate = float(2 ** np.ceil(np.log2(fastest or np.abs(m.A).max() or 1.0)))
    lags = diagonal([single(1.0, [1.0, rate])] * len(m.A))
    return Diagram((lags,), m.A + rate * np.eye(len(m.A)), m.B, m.C, m.D, part.inputs, part.outputs)


def _highest(links: np.ndarray, powers: np.ndarray, floor: float) -> np.ndarray:
    return (links + powers).max(axis=1, initial=floor)


def _links(wiring: np.ndarray) -> np.ndarray:
    return np.where(wiring != 0, 0.0, -np.inf)


def _signal_powers(diagram: Diagram) -> tuple[np.ndarray, np.ndarray]:
    """Return the powers of s with which the parts' inputs and outputs can grow, by Bellman and Ford's method."""
    growths = np.full(diagram.A.shape[::-1], -np.inf)
    row = col = 0
    for part in diagram.parts:
        for i, j, term in part.terms:
            growths[row + i, col + j] = max(growths[row + i, col + j], len(term.num) - len(term.den))
        row, col = row + part.shape[0], col + part.shape[1]
    floor = -float(growths.max(axis=1, initial=0).sum())
    outputs, outside = np.full(row, floor), np.zeros(len(diagram.inputs))
    for _ in range(row + 1):
        inputs = _highest(_links(np.hstack([diagram.A, diagram.B])), np.append(outputs, outside), floor)
        before, outputs = outputs, _highest(growths, inputs, floor)
        if (outputs == before).all():
            if (_highest(_links(diagram.C), outputs, floor) <= 0).all():
                return inputs.astype(int), outputs.astype(int)
            break
    raise NoProof("a path through its improper parts grows with frequency")


def _proper(diagram: Diagram, rate: float) -> Diagram:
    """Return the diagram with only proper parts.

    Each signal is divided by the power of (s + rate) with which it can grow. That changes no loop's poles.
    """
    at_inputs, at_outputs = _signal_powers(diagram)
    sources = np.append(at_outputs, np.zeros(len(diagram.inputs), int))
    factor = fmpq_poly([1, 1 / rational(rate)])

    def raised(term: Exact, power: int) -> Element:
        num, den = term.num * factor ** max(int(power), 0), term.den * factor ** max(-int(power), 0)
        return from_exact(num, den, term.delay)

    def wires(matrix: np.ndarray, powers: np.ndarray) -> tuple[RationalMatrix, np.ndarray]:
        """Return a part that does this wiring, and the matrix that picks its inputs."""
        used = np.flatnonzero(matrix.any(axis=0)) if matrix.any() else np.zeros(1, int)
        gains = RationalMatrix([[single(gain) for gain in row] for row in matrix[:, used]])
        part = _mapped(gains, lambda i, j, term: raised(term, sources[used[j]] - powers[i]))
        return part, np.eye(len(sources))[used]

    scaled, wiring, row, col = [], [], 0, 0
    for part in diagram.parts:
        outs, ins = at_outputs[row : row + part.shape[0]], at_inputs[col : col + part.shape[1]]
        scaled.append(_mapped(part, lambda i, j, term, a=ins, b=outs: raised(term, a[j] - b[i])))  # type: ignore[misc]
        wiring.append(wires(np.hstack([diagram.A, diagram.B])[col : col + len(ins)], ins))
        row, col = row + len(outs), col + len(ins)
    count = len(diagram.outputs)
    if count:
        wiring.append(wires(np.hstack([diagram.C, diagram.D]), np.zeros(count, int)))
    # The scaled parts are fed by their wires, and the wires by the scaled parts and from outside.
    from_parts, from_outside = np.split(np.vstack([picks for _, picks in wiring]), [row], axis=1)
    A = np.roll(block_diag(np.eye(col, col + count), from_parts), row, axis=1)
    B = np.vstack([np.zeros((col, len(diagram.inputs))), from_outside])
    C = np.eye(count, A.shape[1], row + col)
    parts = (*scaled, *(part for part, _ in wiring))
    return Diagram(parts, A, B, C, np.zeros_like(diagram.D), diagram.inputs, diagram.outputs)


def _is_proper(diagram: Diagram) -> bool:
    return all(len(term.num) <= len(term.den) for part in diagram.parts for _, _, term in part.terms)


def _by_modes(part: Part) -> Diagram:
    states = states_of(part)
    modal = None if states is None else modal_part(states)
    return opened(part) if modal is None else modal._diagram


def plain_form(diagram: Diagram, rate: float, takes_modes: bool = False) -> Diagram:
    """Return the diagram with only proper fractions in s as its parts.

    `rate` is a frequency beyond its dynamics. If the caller `takes_modes`, some parts may be a `ModalPart`.
    """
    if any(part.dt or states_of(part) is not None for part in diagram.parts):
        if takes_modes and _is_proper(
            modal := diagram._replace(parts=tuple(map(_by_modes, diagram.parts))).flattened()
        ):
            return modal
        diagram = diagram._replace(parts=tuple(map(opened, diagram.parts))).flattened()
    return diagram if _is_proper(diagram) else _proper(diagram, rate)
