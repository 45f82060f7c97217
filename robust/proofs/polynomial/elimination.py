"""A diagram's response as a list of scalar steps: its signals are eliminated one by one, as by Gauss.

Each signal that has come to feed itself gives a pivot, 1 − that gain. The pivots' product is det(I − P A).
"""

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust.models.diagram import Diagram
from robust.models.exact.terms import COEFFICIENT_RTOL, Term
from robust.models.response.inverse import inverses
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.plan import INVERT, Plan, TermRows

MAX_SIGNALS, MAX_STEPS = 400, 100_000
ZERO_SLOT = 0  # of every entry that has no path
PLANS_KEPT = 64
CALM = 3.0  # the most |L / (1 − L)| of a loop that may be closed before a calmer one


class _Elimination:
    def __init__(self, links: np.ndarray, signals: int) -> None:
        self.slots, self.count = np.zeros(links.shape, np.int64), ZERO_SLOT + 1
        self.slots[links] = self._new(int(links.sum()))
        self.steps = [np.zeros((0, 3), np.int64)]
        self.left = np.arange(signals)

    def _new(self, count: int) -> np.ndarray:
        self.count += count
        return np.arange(self.count - count, self.count)

    def _add_steps(self, target: np.ndarray, a: np.ndarray | int, b: np.ndarray | int) -> None:
        steps = np.empty((*target.shape, 3), np.int64)
        steps[..., 0], steps[..., 1], steps[..., 2] = target, a, b
        self.steps.append(steps.reshape(-1, 3))

    def _through_loop(self, gains: np.ndarray, closed: int) -> np.ndarray:
        products = self._new(len(gains))
        self._add_steps(products, gains, closed)
        return products

    def remove(self, signal: int) -> None:
        slots, self.left = self.slots, self.left[self.left != signal]
        loop, slots[signal, signal] = slots[signal, signal], ZERO_SLOT
        (rows,), (cols,) = slots[:, signal].nonzero(), slots[signal].nonzero()
        onward, inward = slots[rows, signal], slots[signal, cols]
        slots[signal] = slots[:, signal] = ZERO_SLOT
        if loop != ZERO_SLOT:
            self._add_steps(self._new(1), loop, INVERT)
            if len(onward) < len(inward):
                onward = self._through_loop(onward, self.count - 1)
            else:
                inward = self._through_loop(inward, self.count - 1)
        targets = slots[rows[:, None], cols]
        missing = targets == ZERO_SLOT
        targets[missing] = self._new(int(missing.sum()))
        slots[rows[:, None], cols] = targets
        self._add_steps(targets, onward[:, None], inward)
        if sum(map(len, self.steps)) > MAX_STEPS:
            raise NoProof("its diagram is too large")


class _Pattern(NamedTuple):
    """Which signals feed which. The rows go on with the diagram's outputs, and the columns with its inputs."""

    links: bytes
    shape: tuple[int, int]
    signals: int


@lru_cache(PLANS_KEPT)
def _with_loops_left(pattern: _Pattern) -> _Elimination:
    """Return the elimination of the signals that do not feed themselves, in Markowitz's order of the fewest steps."""
    elimination = _Elimination(np.frombuffer(pattern.links, bool).reshape(pattern.shape), pattern.signals)
    for _ in range(pattern.signals):
        links = elimination.slots != ZERO_SLOT
        plain = elimination.left[~links[elimination.left, elimination.left]]
        if len(plain) == 0:
            break
        costs = links.sum(axis=0)[plain] * links.sum(axis=1)[plain]
        elimination.remove(plain[costs.argmin()])
    return elimination


@lru_cache(PLANS_KEPT)
def _planned(pattern: _Pattern, order: tuple[int, ...]) -> Plan:
    shared = _with_loops_left(pattern)
    elimination = copy.copy(shared)
    elimination.slots, elimination.steps = shared.slots.copy(), list(shared.steps)
    for signal in order:
        elimination.remove(signal)
    outputs = np.ascontiguousarray(elimination.slots[pattern.signals :, pattern.signals :])
    return Plan(np.zeros(elimination.count), np.concatenate(elimination.steps), outputs)


def _closing_order(gains: np.ndarray, rest: _Elimination) -> tuple[int, ...]:
    """Return the order in which to close the loops, for these gains between the signals.

    Each time it takes the loop of the fewest steps, among those that are calm. A part of a loop may resonate where the
    whole does not, as an internal model's does with the plant left out.
    """
    loops, links = rest.left, rest.slots != ZERO_SLOT
    others = np.ones(len(gains), bool)
    others[loops] = False
    into, onward = gains[others][:, loops], gains[loops][:, others]
    L = (
        gains[loops][:, loops]
        + onward @ inverses((np.eye(len(into)) - gains[others][:, others])[None])[0] @ into
    )
    feeds, fed_by = links[:, loops].T.copy(), links[loops]
    order: list[int] = []
    for _ in loops:
        own = L.diagonal()
        peaks = np.fmin(np.abs(own / (1 - own)), np.finfo(float).max)
        peaks[order] = np.inf
        costs = feeds.sum(axis=1) * fed_by.sum(axis=1)
        order.append(k := int(np.where(peaks <= max(CALM, peaks.min()), costs, np.inf).argmin()))
        L = L + L[:, k, None] * (L[k] / (1 - own[k]))
        before, after = fed_by[k, loops], feeds[k, loops]
        feeds[before] |= feeds[k]
        fed_by[after] |= fed_by[k]
        feeds[:, loops[k]] = fed_by[:, loops[k]] = False
    return tuple(loops[order].tolist())


def _values(rows: TermRows, s: complex) -> np.ndarray:
    powers = np.repeat(rows.starts[1:] - 1, np.diff(rows.starts)) - np.arange(rows.starts[-1])
    num, den = np.add.reduceat(rows.coefficients * s**powers, rows.starts[:-1], axis=1)
    return num / den * np.exp(-s * rows.delays)


def _rows_of(terms: list[Term], slots: np.ndarray) -> TermRows:
    order = sorted(range(len(terms)), key=lambda k: terms[k].delay)
    nums: list[float] = []
    dens: list[float] = []
    starts = [0]
    for k in order:
        num, den = terms[k].num, terms[k].den
        nums += (0.0,) * (len(den) - len(num)) + num
        dens += den
        starts.append(len(dens))
    delays = np.array([terms[k].delay for k in order], float)
    return TermRows(np.array([nums, dens], float), np.array(starts), delays, slots[order], COEFFICIENT_RTOL)


def laid_out(diagram: Diagram, slowest: float) -> tuple[Plan, TermRows]:
    """Return the plan for a diagram of proper fractions. Its signals are the parts' inputs, then their outputs.

    The loops are closed in the order that suits the frequency `slowest`, where their gains are highest.
    """
    ins, outs = diagram.A.shape
    signals = ins + outs
    if signals > MAX_SIGNALS:
        raise NoProof("its diagram is too large")
    gains = np.zeros((signals + diagram.D.shape[0], signals + diagram.D.shape[1]))
    gains[:ins, ins:signals], gains[:ins, signals:] = diagram.A, diagram.B
    gains[signals:, ins:signals], gains[signals:, signals:] = diagram.C, diagram.D
    terms, positions, row, col = [], [], ins, 0
    for part in diagram.parts:
        terms += [term for _, _, term in part.terms]
        positions += [(row + i) * gains.shape[1] + col + j for i, j, _ in part.terms]
        row, col = row + part.shape[0], col + part.shape[1]
    if not terms:
        raise NoProof("it is a constant")
    links = gains != 0
    links.flat[positions] = True
    pattern, places = _Pattern(links.tobytes(), (len(links), links.shape[1]), signals), np.flatnonzero(links)
    rows = _rows_of(terms, ZERO_SLOT + 1 + np.searchsorted(places, positions))
    at_slowest = gains.astype(complex)
    np.add.at(at_slowest.reshape(-1), places[rows.slots - ZERO_SLOT - 1], _values(rows, 1j * slowest))
    plan = _planned(pattern, _closing_order(at_slowest[:signals, :signals], _with_loops_left(pattern)))
    constants = plan.constants.copy()
    constants[ZERO_SLOT + 1 :][: len(places)] = gains.flat[places]
    return plan._replace(constants=constants), rows
