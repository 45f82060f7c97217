"""A stable, proper inverse of the plant without its delays, for internal model control.

With s = 1/p a stable G0 becomes a system whose feedthrough is G0(0), and inverts by a formula. The inverse's
poles at p = 0 (it is improper) and in the right half-plane (G0's zeros there) are cancelled by a filter on
each column, and then removed. The result is accepted only if it matches the inverse taken point by point.

That needs G0's exact zeros, and gives a dense matrix of all its states. So a large plant is inverted by feedback.
"""

from dataclasses import dataclass

import numpy as np
from flint import fmpq_poly

from robust._support.errors import RobustError
from robust.models.exact.rationals import lcm, log_size
from robust.models.exact.rationals import rational as exact_rational
from robust.models.exact.roots import roots_of
from robust.models.exact.terms import from_exact, total
from robust.models.modes import balanced, split
from robust.models.operands import wired
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization, appended, mobius, rational, series
from robust.models.response.gains import rank_deficient, rga
from robust.models.response.grid import log_grid
from robust.models.stability.loop import determinant
from robust.models.system import System

MAX_FILTER_ORDER = 8
ACCURACY = 1e-3  # the analysis is of the controller as built, so this bears on its quality, not on validity
LEADING_NOISE = 1e-10  # of a polynomial's size at the fastest pole: a smaller leading coefficient is rounding
FEW_STATES, MOST_STATES = 50, 150  # from which feedback is tried first; and beyond which nothing else is
LEAST_DAMPING = 1e-8  # of a zero that can be inverted


@dataclass(frozen=True, eq=False)
class Inverse:
    """`system` = G0⁻¹ · diag(all-pass / (lag·s + 1)^order), with an all-pass of gain 1 for each zero."""

    system: System
    G0: System
    orders: np.ndarray
    lag: float
    zeros: np.ndarray  # G0's in the right half-plane


def _zeros(G: TransferMatrix) -> np.ndarray:
    """Return the exact zeros of det G0, less those that rounding in a leading coefficient brings in from infinity."""
    rows = []
    for entries in G.elements:
        common = lcm(term.reduced.den for entry in entries for term in entry)
        numerators = [
            [term.reduced.num * (common // term.reduced.den) for term in entry] for entry in entries
        ]
        rows.append([sum(terms, fmpq_poly([0])) for terms in numerators])
    numerator, fastest = determinant(rows), np.abs(G._poles).max(initial=0) or 1.0
    sizes = np.array([log_size(value) + k * np.log(fastest) for k, value in enumerate(numerator.coeffs())])
    degree = np.flatnonzero(sizes > sizes.max() + np.log(LEADING_NOISE))[-1]
    zeros = roots_of(numerator)
    return zeros[np.argsort(np.abs(zeros), kind="stable")[:degree]]


def _unit_scales(gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return powers of two for the outputs and the inputs, which make the gains the same in any units."""
    rows, cols = np.nonzero(gain)
    count = len(gain)
    equations = np.eye(2 * count)[rows] + np.eye(2 * count)[count + cols]
    sizes = np.log2(np.abs(gain[rows, cols]))
    # Weighted by the relative gains, which have no units, so that an entry that is mere rounding has no say.
    weights = np.sqrt(np.abs(rga(gain)[rows, cols])) + LEADING_NOISE
    exponents = np.linalg.lstsq(weights[:, None] * equations, -weights * sizes)[0]
    return 2.0 ** np.round(exponents[:count]), 2.0 ** np.round(exponents[count:])


def _filter(order: int, lag: float, zeros: np.ndarray) -> Realization:
    """Return `order` equal lags in series with an all-pass that has these zeros.

    `zeros` has one of each complex pair.
    """
    system = rational([1.0], [lag, 1.0])
    for _ in range(order - 1):
        system = series(system, rational([1.0], [lag, 1.0]))
    for z in zeros:
        den = np.array([1.0, 2 * z.real, abs(z) ** 2] if z.imag else [1.0, z.real])
        system = series(system, rational(list(den * (-1.0) ** np.arange(len(den) - 1, -1, -1)), list(den)))
    return system


def without_delays(G: TransferMatrix) -> StateSpace:
    """Return a stable G without its delays, and without non-decaying states that only its disturbances reach."""
    return StateSpace(split(G.realization.approximated(0), lambda poles: poles.real >= 0)[1])


def _by_feedback(G: TransferMatrix, lag: float) -> Inverse | None:
    """Return the inverse as a loop around G0's own entries, or None unless that loop is stable.

    With each row times (lag·s + 1)^order, G0 is H∞ + H1(s). Its inverse is then u = H∞⁻¹ (e − H1 u).
    """
    rows = [[total(term.undelayed for term in entry) for entry in row] for row in G.elements]
    orders = np.array(
        [min((len(x.den) - len(x.num) for entry in row for x in entry), default=0) for row in rows]
    )
    if not ((orders > 0) & (orders <= MAX_FILTER_ORDER)).all():
        return None
    lead, direct, rest = fmpq_poly([1, exact_rational(lag)]), np.zeros(G.shape), []
    for i, row in enumerate(rows):
        rest.append(list(row))
        for j, (num, den, _) in ((j, term.exact) for j, entry in enumerate(row) for term in entry):
            whole, remainder = divmod(num * lead ** int(orders[i]), den)
            direct[i, j], rest[i][j] = float(whole[0]), from_exact(remainder, den)
    if rank_deficient(direct):
        return None
    gain = np.linalg.inv(direct)
    moves = {"e": gain, "H1": -gain}
    system = wired({"H1": (TransferMatrix(rest), moves)}, {"e": G.outputs}, [(G.inputs, moves)])
    return Inverse(system, TransferMatrix(rows), orders, lag, np.zeros(0)) if system.stability() else None


def stable_inverse(G: TransferMatrix, lag: float) -> Inverse:
    """Return the inverse that an IMC needs, for a stable, square G."""
    states = len(G._poles)
    if states > FEW_STATES and G.states is None and (found := _by_feedback(G, lag)) is not None:
        return found
    if states > MOST_STATES:
        raise RobustError(
            f"G has {states} states, and beyond {MOST_STATES} IMC takes only transfer functions whose inverse, without "
            'the delays, is stable and needs no more than a lag on each output. Reduce it, or use "pi" or "pid".'
        )
    G0, steady = without_delays(G), G(0).real
    matrices = G0.matrices
    if rank_deficient(G0(0).real):
        raise RobustError(
            'IMC inverts G without its delays, and that is singular. Use controller type "pi" or "pid".'
        )
    for_outputs, for_inputs = map(np.diag, _unit_scales(steady))
    m = mobius(balanced(matrices.scaled(for_outputs, for_inputs)), 0, 1, 1, 0)
    gain = np.linalg.inv(m.D)
    inverse = balanced(Realization(m.A - m.B @ gain @ m.C, m.B @ gain, -gain @ m.C, gain))
    zeros = _zeros(G)
    if (np.abs(zeros.real) <= LEAST_DAMPING * np.abs(zeros)).any():
        raise RobustError(
            "Without its delays G has a zero on the imaginary axis, so no stable IMC inverts it."
        )
    corners = np.abs([*zeros, *np.linalg.eigvals(matrices.A), 1 / lag])
    zeros = zeros[(zeros.real > 0) & (zeros.imag >= 0)]
    omega = log_grid(corners.min() / 10, corners.max() * 100, 3)
    exact = np.linalg.inv(for_outputs @ matrices.at(1j * omega) @ for_inputs)

    def attempt(orders: np.ndarray, used: np.ndarray) -> tuple[Realization, np.ndarray]:
        filters = appended([_filter(n, lag, zeros[mask]) for n, mask in zip(orders, used, strict=True)])
        both = series(inverse, mobius(filters, 0, 1, 1, 0))
        kept = split(both, lambda p: (p.real >= 0) | (np.abs(p) < 0.3 / corners.max()))[1]
        system, wanted = balanced(mobius(kept, 0, 1, 1, 0)), exact @ filters.at(1j * omega)
        error = np.abs(system.at(1j * omega) - wanted).max(axis=(0, 1))
        return system, error <= ACCURACY * np.abs(wanted).max(axis=(0, 1))

    orders, used = np.ones(G.shape[0], int), np.ones((G.shape[0], len(zeros)), bool)
    for _ in range(MAX_FILTER_ORDER - 1):
        orders += ~(good := attempt(orders, used)[1])
        if good.all():
            break
    for k in range(len(zeros)):  # an output pays only for the zeros that its own column needs
        used[:, k] = ~attempt(orders, used & (np.arange(len(zeros)) != k))[1]
    built, good = attempt(orders, used)
    system = StateSpace(built)
    if not (good.all() and system.stability()):
        raise RobustError(
            f"No stable inverse of G could be built with a filter of order {MAX_FILTER_ORDER} or less. "
            'Simplify the model, or use controller type "pi" or "pid".'
        )
    # Integral action needs G(0)·Q(0) = I to the last digit, which is more than was asked of the rest.
    product = for_outputs @ G._precisely(0j).real @ for_inputs @ system._precisely(0j).real
    correction = np.linalg.solve(product, for_outputs)
    corrected = wired({"Q": (system, {"e": correction})}, {"e": G.outputs}, [(G.inputs, {"Q": for_inputs})])
    return Inverse(corrected, G0, orders, lag, zeros)
