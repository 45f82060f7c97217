"""Find one scaling for each cell, and check that it proves μ < 1 for every matrix of the cell's Taylor model.

Φ = AᴴA + j(gA − Aᴴgᴴ) − I is convex in A. So it is negative definite on all of the model's linear part if it is at
that part's corners, and the remainder is then allowed for by Gershgorin's theorem.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.proofs.linear.taylor import Taylor
from robust.proofs.rational.inequality import negative_definite
from robust.ssv.blocks import REAL, Structure
from robust.ssv.discs import Discs
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.upper import bounds_on_discs, upper_bounds

AMPLE = 0.4  # a bound at which the solver may stop: better scalings would only be more extreme
SOLVER_SHARE = 0.2  # of the slack
TIGHTEST, ROUGHEST = 1e-8, 1e-2
CLEAR_BOUND, WIDE_DOUBT = 0.9, 0.5  # a bound and a doubt, with which better scalings are not sought
STEEP = 10.0  # a G from which it may be leaning on an imaginary part that changes its sign within the cell
# Near the level, a remainder of this share of the room explains a failure without any such G.
NEAR_LEVEL, EXPLAINED = 0.95, 0.1
TILT = np.exp(1j)  # for a substituted entry, which must not look real


class Tested(NamedTuple):
    bounds: UpperBounds  # at the centre; infinite where there is no Taylor model
    holds: np.ndarray
    doubt: np.ndarray  # how far the scaled matrix can move in the cell, beside 1 or its size
    bend: np.ndarray  # how far its remainder alone moves it


class _Scaled:
    def __init__(self, bounds: UpperBounds) -> None:
        self.left, right, g = bounds.scalings()
        self.back = np.linalg.inv(right)
        self.into = right @ self.back  # the identity, but for the inverse's rounding
        self.mixed = adjoint(self.into) @ g

    def sizes(self, entries: np.ndarray) -> np.ndarray:
        return np.abs(self.left) @ entries @ np.abs(self.back)

    def holds(self, M: Taylor, unlimited: np.ndarray) -> np.ndarray:
        """Return the cells on which the scalings hold: in the `unlimited` columns, for a real δ of any size."""
        rounding = ROUNDING * sum(M.remainder.shape[1:])
        doubt = self.sizes(M.remainder + rounding * np.abs(M.coefficients).sum(axis=0))
        scaled = self.left @ M.coefficients @ self.back
        limited = self.into * ~unlimited[:, :, None]
        allowed = adjoint(limited) @ limited
        fixed_error = adjoint(doubt) @ doubt + rounding * np.abs(allowed)
        holding = np.arange(len(doubt))
        for signs in itertools.product((-1.0, 1.0), repeat=len(scaled) - 1):
            A = np.tensordot((1.0, *signs), scaled[:, holding], 1)
            half = (adjoint(A) / 2 + 1j * self.mixed[holding]) @ A
            error = np.abs(adjoint(A) + 1j * self.mixed[holding]) @ doubt[holding]
            error += rounding * (adjoint(np.abs(A)) + np.abs(self.mixed[holding])) @ np.abs(A)
            phi = half + adjoint(half) - allowed[holding]
            holding = holding[negative_definite(phi, error + adjoint(error) + fixed_error[holding])]
            if len(holding) == 0:
                break
        return np.isin(np.arange(len(doubt)), holding)


class _ScaledFull:
    """The same as `_Scaled` for full blocks alone, whose scalings multiply each entry by a number and have no G."""

    def __init__(self, bounds: UpperBounds) -> None:
        self.factors = bounds.entry_factors

    def sizes(self, entries: np.ndarray) -> np.ndarray:
        return self.factors * entries

    def holds(self, M: Taylor, unlimited: np.ndarray) -> np.ndarray:
        rounding = ROUNDING * sum(M.remainder.shape[1:])
        doubt = self.sizes(M.remainder + rounding * np.abs(M.coefficients).sum(axis=0))
        scaled = self.factors * M.coefficients
        allowed = np.eye(doubt.shape[2]) * ~unlimited[:, :, None]
        # |A| is at most this at every corner, so one bound on the error serves them all.
        size = np.abs(scaled).sum(axis=0)
        half_error = (size + doubt / 2).swapaxes(1, 2) @ (doubt + rounding * size)
        error = half_error + half_error.swapaxes(1, 2) + rounding * allowed
        holds = np.ones(len(doubt), bool)
        for signs in itertools.product((-1.0, 1.0), repeat=len(scaled) - 1):
            A = np.tensordot((1.0, *signs), scaled[:, holds], 1)
            holds[holds] = negative_definite(adjoint(A) @ A - allowed[holds], error[holds])
            if not holds.any():
                break
        return holds


def _scaled(bounds: UpperBounds) -> _Scaled | _ScaledFull:
    return _ScaledFull(bounds) if bounds.structure.all_full else _Scaled(bounds)


def entry_weights(M: Taylor, structure: Structure, bounds: UpperBounds) -> np.ndarray:
    """Return how much a change in each entry of M counts. With real blocks, D alone would overrate what G takes up."""
    return bounds.entry_factors if structure.all_full else on_discs(M, structure)[1]


def _typical(M: Taylor) -> np.ndarray:
    """Return M's centre, with each entry raised to at least how far it can move in the cell.

    An entry that is small only at the centre must not invite unbounded scalings.
    """
    reach = M.reach
    return np.where(np.abs(M.centre) < reach, reach * TILT, M.centre)


def scalings_for(
    M: Taylor, structure: Structure, slack: float, enough: float = AMPLE, dual: bool = False
) -> UpperBounds:
    rtol = float(np.clip(SOLVER_SHARE * slack, TIGHTEST, ROUGHEST))
    return upper_bounds(_typical(M), structure, rtol=rtol, enough=enough, dual=dual, centred=True)


def on_discs(M: Taylor, structure: Structure) -> tuple[UpperBounds, np.ndarray]:
    """Return scalings that take each real δ as a disc, and what they then multiply each entry of M by."""
    discs = Discs(M.centre, structure)
    reach = M.reach * discs.factors
    discs.M = np.where(np.abs(discs.M) < reach, reach * TILT, discs.M)
    found = bounds_on_discs(discs)
    return discs.scalings_from(found), found.entry_factors * discs.factors


def _tested_on_discs(M: Taylor, structure: Structure, unlimited: np.ndarray) -> Tested:
    bounds, factors = on_discs(M, structure)
    doubt, bend = (factors * M.reach).max(axis=(1, 2)), (factors * M.remainder).sum(axis=2).max(axis=1)
    return Tested(bounds, _Scaled(bounds).holds(M, unlimited), doubt, bend)


def _tested_quickly(M: Taylor, structure: Structure, unlimited: np.ndarray, slack: float) -> Tested:
    """Return the test with the next simpler scalings.

    Those are diagonal ones in place of full ones, and discs in place of those.
    """
    if structure.with_diagonal_scalings != structure:
        return tested(M, structure.with_diagonal_scalings, unlimited, slack, dual=False)
    return _tested_on_discs(M, structure, unlimited)


def _without_doubtful_gains(bounds: UpperBounds, M: Taylor) -> UpperBounds:
    """Return the bounds with G at 0 for each real block whose own imaginary part may vanish in the cell.

    The solver makes all of G large once one block needs that, as an uncertain delay's does at high frequency.
    """
    g, reach = bounds.g.copy(), M.reach
    for place in bounds.structure:
        if place.kind == REAL:
            own = np.s_[:, place.rows, place.cols]
            doubtful = np.abs(M.centre.imag[own]).max(axis=(1, 2)) <= reach[own].max(axis=(1, 2))
            g[doubtful, place.packed] = 0
    return replace(bounds, g=g)


def tested(M: Taylor, structure: Structure, unlimited: np.ndarray, slack: float, dual: bool) -> Tested:
    """Return scalings for each cell, and whether they prove μ < 1 on it.

    `slack` is roughly how far μ lies below 1 at its peak.
    """
    count, known = len(M.remainder), np.flatnonzero(M.finite)
    found = Tested(
        UpperBounds.blank(structure, count, dual), np.zeros(count, bool), *np.full((2, count), np.inf)
    )
    found.bounds.value[:] = np.inf
    if structure.has_real and not dual and len(known):
        quick = _tested_quickly(M.chosen(known), structure, unlimited[known], slack)
        # A wide cell needs cutting, whatever its scalings.
        settled = quick.holds | (quick.bounds.value < CLEAR_BOUND) | (quick.doubt > WIDE_DOUBT)
        done = known[settled]
        found.bounds[done], found.holds[done] = quick.bounds[settled], quick.holds[settled]
        found.doubt[done], found.bend[done] = quick.doubt[settled], quick.bend[settled]
        known = known[~settled]
    if len(known) == 0:
        return found
    M, unlimited = M.chosen(known), unlimited[known]
    bounds = scalings_for(M, structure, slack, dual=dual)
    scaled = _scaled(bounds)
    holds = scaled.holds(M, unlimited)
    reach, size = (scaled.sizes(x).max(axis=(1, 2)) for x in (M.reach, np.abs(M.centre)))
    found.doubt[known] = reach / np.maximum(size, 1)
    found.bend[known] = scaled.sizes(M.remainder).sum(axis=2).max(axis=1)
    barely = 1 - slack / 2
    steep = (bounds.value < barely) & (np.abs(bounds.g).max(axis=1) > STEEP)
    steep &= (bounds.value < NEAR_LEVEL) | (found.bend[known] < EXPLAINED * (1 - bounds.value))
    remedies: list[Callable[[np.ndarray], UpperBounds]] = [
        lambda cells: _without_doubtful_gains(bounds[cells], M.chosen(cells)),
        lambda cells: scalings_for(M.chosen(cells), structure, slack, barely, dual),
    ]
    for remedy in remedies:
        if len(again := np.flatnonzero(steep & ~holds)):
            milder = remedy(again)
            better = _Scaled(milder).holds(M.chosen(again), unlimited[again])
            bounds[again[better]], holds[again[better]] = milder[better], True
    found.bounds[known], found.holds[known] = bounds, holds
    return found
