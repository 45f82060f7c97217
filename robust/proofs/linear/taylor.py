"""First-order Taylor models: matrices that are linear in a few variables x, |x| ≤ 1, to within a bounded remainder.

The remainder holds the terms of second order and all rounding. It falls with the square of a cell's width, so a few
halvings make an enclosure tight. Where none exists, as across a pole, the remainder is not finite.
"""

from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.models.response.inverse import inverses

# A Neumann series is summed for a matrix this much larger, which pays for the terms that are left out.
NEUMANN_ROOM = 1.02
MAX_SQUARINGS = 9
FIRST_TESTED_SQUARING = 2
INVERSE_RTOL = 1e-3  # what an inverse may owe to rounding
INVERSE_MARGIN = 1.01  # on a bound that rests on such an inverse


class Taylor(NamedTuple):
    """A Taylor model, with one cell in each row.

    |true − (coefficients[0] + Σ xₖ coefficients[k])| ≤ remainder, entry by entry.
    """

    coefficients: np.ndarray  # (1 + variables, cells, ...)
    remainder: np.ndarray  # (cells, ...)

    @property
    def centre(self) -> np.ndarray:
        return self.coefficients[0]

    @property
    def spread(self) -> np.ndarray:
        """How far the linear part moves from the centre."""
        return np.abs(self.coefficients[1:]).sum(axis=0)

    @property
    def reach(self) -> np.ndarray:
        """How far the true value can move from the centre."""
        return self.spread + self.remainder

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.remainder + np.abs(self.coefficients).sum(axis=0)).all(axis=(1, 2))

    def chosen(self, cells: np.ndarray) -> "Taylor":
        return Taylor(self.coefficients[:, cells], self.remainder[cells])

    def scaled(self, factors: np.ndarray) -> "Taylor":
        """Return the model times these factors, entry by entry."""
        rounding = ROUNDING * np.abs(self.coefficients).sum(axis=0)
        return Taylor(self.coefficients * factors, (self.remainder + rounding) * np.abs(factors))


def _second_order(a: np.ndarray, b: np.ndarray, times: np.ufunc = np.matmul) -> np.ndarray:
    """Return a bound on the product of two stacks of slopes. Sizes are taken last, so that terms can cancel."""
    return np.abs(times(a[:, None], b)).sum(axis=(0, 1))


def _product(a: Taylor, b: Taylor, times: np.ufunc, terms: int) -> Taylor:
    coefficients = times(a.centre, b.coefficients)
    coefficients[1:] += times(a.coefficients[1:], b.centre)
    a_size, b_size = (np.abs(x.coefficients).sum(axis=0) for x in (a, b))
    b_doubt = b.remainder + terms * ROUNDING * b_size
    remainder = _second_order(a.coefficients[1:], b.coefficients[1:], times)
    remainder += times(a_size, b_doubt) + times(a.remainder, b_size + b_doubt)
    return Taylor(coefficients, remainder)


def entrywise_product(a: Taylor, b: Taylor) -> Taylor:
    return _product(a, b, np.multiply, 1)


def matrix_product(a: Taylor, b: Taylor) -> Taylor:
    return _product(a, b, np.matmul, a.remainder.shape[-1])


def quotient(num: Taylor, den: Taylor) -> Taylor:
    """Return the model of num / den, entry by entry."""
    centre = num.centre / den.centre
    slopes = (num.coefficients[1:] - centre * den.coefficients[1:]) / den.centre
    reach, size = den.reach, np.abs(centre)
    rounding = ROUNDING * (np.abs(num.centre) + num.spread + size * reach)
    left_over = num.remainder + size * den.remainder + np.abs(slopes).sum(axis=0) * reach + rounding
    least = np.abs(den.centre) - reach
    return Taylor(np.concatenate([centre[None], slopes]), np.where(least > 0, left_over / least, np.inf))


def neumann_bound(K: np.ndarray) -> np.ndarray:
    """Return a bound on (I − K)⁻¹ for each K ≥ 0, or NaN unless its spectral radius is shown to be under 1.

    Only numbers of one sign are added, so the signals' units do not matter.
    """
    power = NEUMANN_ROOM * K
    summed = np.zeros_like(K)  # of the powers from the first to the one before `power`
    bound, open_ = np.full(K.shape, np.nan), np.arange(len(K))
    for squaring in range(MAX_SQUARINGS):
        summed = summed + power + power @ summed
        power = power @ power
        if squaring < FIRST_TESTED_SQUARING:
            continue
        # Then S = I + summed satisfies I + K S ≤ S, with half of the room left for rounding.
        finite = np.isfinite(summed + power).all(axis=(1, 2))
        done = finite & (power <= (NEUMANN_ROOM - 1) / 2 * summed).all(axis=(1, 2))
        bound[open_[done]] = np.eye(K.shape[1]) + summed[done]
        going = finite & ~done & (np.einsum("kii->k", power) < K.shape[1])
        open_, summed, power = open_[going], summed[going], power[going]
        if len(open_) == 0:
            break
    return bound


class Feedback:
    """The loop y = P (A y + d), about its centre T = I − P A."""

    def __init__(self, P: Taylor, A: np.ndarray) -> None:
        self.P, self.A = P, A
        eye = np.eye(P.centre.shape[1])
        difference = eye - P.centre @ A
        self.inverse = inverses(difference)
        self.sensitivity = A @ self.inverse  # from P's outputs to its inputs
        self.closed = self.inverse @ P.coefficients  # T⁻¹ P, and its slopes with T held
        self.around = A @ self.closed[1:]
        self.doubt = P.remainder + len(eye) * ROUNDING * np.abs(P.coefficients).sum(axis=0)
        self.loop_reach = np.abs(self.around).sum(axis=0) + np.abs(self.sensitivity) @ self.doubt
        self.growth = INVERSE_MARGIN * neumann_bound(self.loop_reach)
        mismatch = np.abs(eye - self.inverse @ difference)
        doubt = np.einsum("kij,kji->k", mismatch, mismatch)  # no choice of units changes this
        self.growth[~(doubt < INVERSE_RTOL**2)] = np.nan

    @property
    def regular(self) -> np.ndarray:
        """The cells in which I − P A is singular nowhere."""
        return np.isfinite(self.growth).all(axis=(1, 2))

    def output(self, d: Taylor) -> Taylor:
        P, A, closed = self.P, self.A, self.closed
        y = closed[0] @ d.coefficients
        y[1:] += closed[1:] @ (A @ y[0] + d.centre)
        u = A @ y + d.coefficients
        residual = P.centre @ u - y
        residual[1:] += P.coefficients[1:] @ u[0]
        u_size = np.abs(u).sum(axis=0)
        d_doubt = d.remainder + ROUNDING * (np.abs(A) @ np.abs(y).sum(axis=0) + u_size)
        left_over = np.abs(residual).sum(axis=0) + self.doubt @ u_size
        # The error is the loop's response to what the linear part leaves over, and to the doubt in d.
        at_inputs = self.growth @ (
            _second_order(self.around, u[1:])
            + np.abs(self.sensitivity) @ left_over
            + (np.abs(A @ closed[0]) + self.loop_reach) @ d_doubt
        )
        error = _second_order(closed[1:], u[1:]) + np.abs(closed[0]) @ d_doubt
        error += np.abs(closed[1:]).sum(axis=0) @ (at_inputs + d_doubt)
        error += np.abs(self.inverse) @ (left_over + self.doubt @ (at_inputs + d_doubt))
        return Taylor(y, INVERSE_MARGIN * error)

    def turn_to(self, P: np.ndarray) -> np.ndarray:
        """Return by how much the phase of det(I − P A) changes from the centre to this P, for each regular cell.

        The ratio of the two matrices is so near I throughout the cell that each pivot of its elimination stays in the
        right half-plane. So their phases add up to the determinant's, without a jump.
        """
        change = self.sensitivity[self.regular] @ (P - self.P.centre[self.regular])
        left, turns = np.eye(change.shape[1]) - change, np.zeros(len(change))
        for _ in range(change.shape[1]):
            turns += np.angle(left[:, 0, 0])
            left = left[:, 1:, 1:] - left[:, 1:, :1] * (left[:, :1, 1:] / left[:, :1, :1])
        return turns
