"""Evaluate a matrix of terms: quickly in floats with a bound on the rounding, or in ball arithmetic."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import acb, acb_mat, acb_poly, ctx

from robust.models.exact.rationals import on_w_plane
from robust.models.exact.terms import COEFFICIENT_RTOL, Term, from_exact
from robust.models.response.enclosure import ROUNDING, Enclosure

Placed = tuple[int, int, Term]  # row, column, term


def _in_w(term: Term) -> Term:
    """Return the rational part of a term in z, in the w-plane.

    Its slow poles, which crowd at z = 1, are well apart in w.
    """
    num, den, _ = term.exact
    degree = max(num.degree(), den.degree())
    return from_exact(on_w_plane(num, degree), on_w_plane(den, degree))[0]


class TermTable:
    """`terms` are in the order of their rows, then columns. If `discrete`, they are in z, with delays in samples."""

    def __init__(self, terms: Sequence[Placed], shape: tuple[int, int], discrete: bool) -> None:
        self.terms, self.shape, self.discrete = terms, shape, discrete
        self._ball_polynomials: dict[int, list[tuple[acb_poly, acb_poly]]] = {}

    def __reduce__(self) -> tuple:
        return TermTable, (self.terms, self.shape, self.discrete)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the terms in the arrays that the kernel takes."""
        rows: list[float] = []
        starts, longest = [0], 1
        for _, _, given in self.terms:
            own = (_in_w(given) if self.discrete else given).by_powers
            rows += own
            longest = max(longest, len(own) // 2)
            starts.append(len(rows) // 2)
        delays: dict[float, int] = {}
        delay_of = [delays.setdefault(term.delay, len(delays)) for _, _, term in self.terms]
        return (
            np.array(rows, float).reshape(-1, 2),
            np.array(starts, np.int64),
            np.array([*delays], float),
            np.array(delay_of, np.int64),
            np.array([i * self.shape[1] + j for i, j, _ in self.terms], np.int64),
            COEFFICIENT_RTOL + longest * ROUNDING,
        )

    def in_floats(self, s: np.ndarray) -> Enclosure:
        """Return the values at these points, with bounds on their rounding.

        The rounding in a delay's phase is not counted: it is that of the delay's own last digit.
        """
        from robust.models.response.kernels.terms import sum_terms

        s = exponents = np.array(s, complex)
        if self.discrete:
            with np.errstate(all="ignore"):
                exponents = np.where(np.isinf(s), 1j * np.pi, 2 * np.arctanh(s))
            # At z = 0 and z = ∞ a sample's delay has no finite value, or no error bound.
            exponents[np.isinf(exponents)] = np.nan
        flat = len(s), self.shape[0] * self.shape[1]
        value, error = np.empty(flat, complex), np.empty(flat)
        sum_terms(*self._packed, s, exponents, value, error)
        return Enclosure(value.reshape(len(s), *self.shape), error.reshape(len(s), *self.shape))

    def in_balls(self, s: acb) -> acb_mat:
        if ctx.prec not in self._ball_polynomials:
            pairs = [(acb_poly(term.exact.num), acb_poly(term.exact.den)) for _, _, term in self.terms]
            self._ball_polynomials[ctx.prec] = pairs
        x = (1 + s) / (1 - s) if self.discrete else s
        matrix = acb_mat(*self.shape)
        for (i, j, term), (num, den) in zip(self.terms, self._ball_polynomials[ctx.prec], strict=True):
            value = num(x) / den(x)
            if term.delay:
                value *= x ** -int(term.delay) if self.discrete else (-s * acb(term.exact.delay)).exp()
            matrix[i, j] += value
        return matrix
