"""Taylor models of many delayed fractions at once."""

import math
from collections.abc import Sequence

import numpy as np

from robust.models.exact.terms import COEFFICIENT_RTOL, Term
from robust.models.response.enclosure import ROUNDING
from robust.proofs.cells import Cells, Phases
from robust.proofs.linear.taylor import Taylor, entrywise_product, quotient

ANY_PHASE = 1.0  # radians each way, from which the whole unit disc encloses a delay better than its tangent
UNDERFLOW = np.finfo(float).tiny / ROUNDING


class TaylorTerms:
    def __init__(self, terms: Sequence[Term], phases: Phases) -> None:
        count = self._count = max([2, *(max(len(term.num), len(term.den)) for term in terms)])
        # The powers rise in s, and then in 1/s. The numerators come first.
        table = np.zeros((2, count, 2, len(terms)))
        for k, term in enumerate(terms):
            length = max(len(term.num), len(term.den))
            for side, coefficients in enumerate((term.num, term.den)):
                table[0, : len(coefficients), side, k] = coefficients[::-1]
                table[1, length - len(coefficients) : length, side, k] = coefficients
        flat = table.reshape(2, count, -1)
        # p(c + y) = Σ yᵏ Σ binomial(n + k, k) · p[n + k] · cⁿ
        shifted = np.zeros((2, count, count, flat.shape[-1]))
        for k in range(count):
            binomials = np.array([float(math.comb(n + k, k)) for n in range(count - k)])
            shifted[:, : count - k, k] = binomials[:, None] * flat[:, k:]
        self._shifted = shifted.reshape(2 * count, -1)
        self._rounding = (COEFFICIENT_RTOL + 2 * count * ROUNDING) * np.abs(table).reshape(2 * count, -1)

        delays = sorted({term.exact.delay for term in terms if term.delay})
        self._delayed = np.array([k for k, term in enumerate(terms) if term.delay], int)
        self._delay_of = np.array([delays.index(terms[k].exact.delay) for k in self._delayed], int)
        self._delays = np.array([float(delay) for delay in delays])
        self._groups, self._multiples = np.array([phases.place(x) for x in delays], int).reshape(-1, 2).T

    def _powers(self, x: np.ndarray, inverted: np.ndarray) -> np.ndarray:
        used = np.stack([~inverted, inverted], axis=1)[:, :, None]
        return (np.vander(x, self._count, increasing=True)[:, None] * used).reshape(len(x), -1)

    def _fractions(self, cells: Cells) -> Taylor:
        radius = np.abs(cells.step)
        about = self._powers(cells.centre, cells.inverted) @ self._shifted
        about = about.reshape(len(radius), self._count, -1)
        higher = np.vander(radius, self._count, increasing=True)[:, None, 2:] @ np.abs(about[:, 2:])
        sizes = self._powers(np.abs(cells.centre) + radius, cells.inverted) + UNDERFLOW
        coefficients = np.stack([about[:, 0], about[:, 1] * cells.step[:, None]])
        sides = zip(
            np.split(coefficients, 2, axis=2),
            np.split(higher[:, 0] + sizes @ self._rounding, 2, axis=1),
            strict=True,
        )
        return quotient(*(Taylor(*side) for side in sides))

    def _delay_factors(self, cells: Cells, varied: np.ndarray) -> Taylor:
        free = cells.free[:, self._groups]
        exponent = np.where(
            free, 1j * cells.phase[:, self._groups] * self._multiples, cells.centre[:, None] * self._delays
        )
        change = np.where(
            free, 1j * cells.width[:, self._groups] * self._multiples, cells.step[:, None] * self._delays
        )
        centre, size = np.exp(-exponent), np.abs(change)
        bend = size**2 / 2 if cells.on_axis else size**2 / 2 * np.exp(size)
        remainder = np.abs(centre) * (bend + ROUNDING * (1 + np.abs(exponent)) * (1 + size))
        any_phase = (free | cells.on_axis) & (size > ANY_PHASE)
        centre[any_phase], remainder[any_phase] = 0, 1
        slope = -centre * change
        slopes = [slope * ~free, *(slope * (free & (self._groups == group)) for group in varied)]
        return Taylor(np.stack([centre, *slopes]), remainder)

    def __call__(self, cells: Cells) -> tuple[Taylor, np.ndarray]:
        """Return the terms' Taylor models, shaped (cells, terms), and the groups whose phases are variables.

        Those variables come after the frequency.
        """
        varied = np.flatnonzero((cells.free & (cells.width <= ANY_PHASE)).any(axis=0))
        coefficients, remainder = self._fractions(cells)
        coefficients = np.concatenate([coefficients, np.zeros((len(varied), *remainder.shape))])
        if len(self._delayed):
            factors = Taylor(*(x[..., self._delay_of] for x in self._delay_factors(cells, varied)))
            fractions = Taylor(coefficients[..., self._delayed], remainder[:, self._delayed])
            coefficients[..., self._delayed], remainder[:, self._delayed] = entrywise_product(
                fractions, factors
            )
        return Taylor(coefficients, remainder), varied
