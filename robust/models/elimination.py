"""A diagram's response as a list of scalar steps: its signals are eliminated one by one, as by Gauss.

Each signal that has come to feed itself gives a pivot, 1 − that gain. The pivots' product is det(I − P A).
"""

from functools import lru_cache

import numpy as np

from robust.models.diagram import Diagram
from robust.models.plain_form import NoProof
from robust.models.plan import INVERT, Plan, TermRows
from robust.models.terms import COEFFICIENT_RTOL, Term

MAX_SIGNALS, MAX_STEPS = 400, 100_000
ZERO_SLOT = 0  # of every entry that has no path
PATTERNS_KEPT = 32


class _Elimination:
    def __init__(self, links: np.ndarray) -> None:
        self.slots, self.count = np.zeros(links.shape, np.int64), ZERO_SLOT + 1
        self.slots[links] = self._new(int(links.sum()))
        self.steps = [np.zeros((0, 3), np.int64)]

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
        slots = self.slots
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


@lru_cache(PATTERNS_KEPT)
def _planned(pattern: bytes, shape: tuple[int, int], signals: int) -> Plan:
    """In Markowitz's order, of the fewest steps first. But a loop is closed only when no other signal is left.

    A part of a loop may resonate where the whole does not, as an internal model's does with the plant left out.
    """
    elimination = _Elimination(np.frombuffer(pattern, bool).reshape(shape))
    left, steps = np.arange(signals), 0
    for _ in range(signals):
        links = elimination.slots != ZERO_SLOT
        costs = links.sum(axis=0)[left] * links.sum(axis=1)[left]
        best = (costs + links.size * links[left, left]).argmin()
        steps += costs[best]
        if steps > MAX_STEPS:
            raise NoProof("its diagram is too large")
        elimination.remove(left[best])
        left = left[left != left[best]]
    outputs = np.ascontiguousarray(elimination.slots[signals:, signals:])
    return Plan(np.zeros(elimination.count), np.concatenate(elimination.steps), outputs)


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


def laid_out(diagram: Diagram) -> tuple[Plan, TermRows]:
    """For a diagram of proper fractions. The signals are the parts' inputs, and then their outputs."""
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
    links = gains != 0
    links.flat[positions] = True
    plan, places = _planned(links.tobytes(), links.shape, signals), np.flatnonzero(links)
    constants = plan.constants.copy()
    constants[ZERO_SLOT + 1 :][: len(places)] = gains.flat[places]
    term_slots = ZERO_SLOT + 1 + np.searchsorted(places, positions)
    return plan._replace(constants=constants), _rows_of(terms, term_slots)
