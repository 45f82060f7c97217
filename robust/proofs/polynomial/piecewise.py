"""A stable system's response as polynomials on some dozens of pieces of the axis, which all its proofs share.

A piece is a Taylor model of high order. On a `loose` one each delay may have any phase, so that few reach to infinity;
the others follow the true phases. Cutting a piece makes it tighter, and a loose one is cut into such as follow.

The same models count the unstable poles, by the argument principle. Each pivot of det(I − P A) stays within a right
angle of its value at a piece's centre, so from centre to centre its phase turns the short way.

About an integrator the parts have no such model, although the response may be analytic. There a polynomial is fitted on
the edge of a hole, and by the maximum principle it is as close inside as it is on that edge.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from robust._support.kept import kept
from robust.models.exact.terms import Term
from robust.models.network import Network
from robust.models.parts.part import Part
from robust.models.parts.transfer_matrix import states_of
from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.models.system import System
from robust.proofs.cells import Phases
from robust.proofs.linear.taylor_flow import phases_of
from robust.proofs.modal import modal_part
from robust.proofs.plain_form import SAMPLED_CONTROLLER, NoProof, opened, plain_form
from robust.proofs.polynomial.elimination import laid_out
from robust.proofs.polynomial.plan import INVERT, LENGTH, Plan, TermRows

_log = logging.getLogger(__name__)

FIRST_SHARE = 0.15  # of the distance to the nearest pole: the first piece's radius
RATIO, LOOSE_RATIO = 1.7, 2.5  # of a piece's ends
BEYOND_POLES = 128.0  # times the fastest: where the last piece starts
WIDEST_TURN = 2.5  # radians of the longest delay, across a piece that follows it
FIRST_FOLLOWED = 12  # times the widest piece: so far the phases nearly always matter
PIECES = 3  # into which one is cut
DEEP, SLOW_ZEROS = 1e-3, 4  # of a hole's radius; and how many zeros are sought within that
ARCS = 20  # discs on a hole's edge
ARC_RADIUS = 2 * math.sin(math.pi / (2 * ARCS)) * (1 + 1e-9)  # in its radii, so that they overlap
LARGEST_SPREAD = 0.95  # of a pivot, about its value at the centre
MAX_ROUNDS, MAX_SHRINKINGS = 20, 5
MAX_PIECES, MAX_ENTRIES, MAX_STEPS = 2000, 3_000_000, 10_000_000  # the last two over all pieces
COUNT_TOLERANCE = 1e-3  # the count is exact but for rounding

_POWERS = np.arange(LENGTH)
_UPPER_ARCS = np.exp(1j * np.linspace(np.pi, 0, ARCS // 2 + 1))  # from the left; the lower half mirrors them
_MIRRORED = np.array([1, *[2] * (ARCS // 2 - 1), 1])  # how many arcs each stands for


class Models(NamedTuple):
    """Taylor models, one in each row: the response is within `remainders` of Σ coefficients[k] xᵏ."""

    coefficients: np.ndarray
    remainders: np.ndarray
    pivots: np.ndarray  # at the centre
    spreads: np.ndarray  # how far those move

    @property
    def regular(self) -> np.ndarray:
        steady = (self.spreads < LARGEST_SPREAD * np.abs(self.pivots)).all(axis=1)
        return steady & np.isfinite(self.remainders).all(axis=(1, 2))

    def chosen(self, which: np.ndarray | slice) -> "Models":
        return Models(*(stack[which] for stack in self))


class _Expansion(NamedTuple):
    plan: Plan
    terms: TermRows

    def __call__(
        self, centre: np.ndarray, step: np.ndarray, inverted: np.ndarray, loose: np.ndarray
    ) -> Models:
        from robust.proofs.polynomial.kernels.expansion import expand

        count, shape = len(centre), self.plan.outputs.shape
        loops = np.count_nonzero(self.plan.steps[:, 2] == INVERT)
        found = Models(
            np.empty((count, LENGTH, *shape), complex),
            np.empty((count, *shape)),
            np.empty((count, loops), complex),
            np.empty((count, loops)),
        )
        expand(self.plan, self.terms, np.array([centre, step, inverted, loose]), tuple(found))
        return found

    def check_count(self, pieces: int) -> None:
        entries, steps = LENGTH * self.plan.outputs.size, len(self.plan.steps)
        if pieces > MAX_PIECES or pieces * entries > MAX_ENTRIES or pieces * steps > MAX_STEPS:
            raise NoProof("it needs too many pieces")

    def on_axis(self, low: np.ndarray, high: np.ndarray, loose: np.ndarray) -> Models:
        """Return the Taylor models of these pieces of the axis.

        A piece that ends at infinity is a disc in 1/s, and holds all the right half-plane beyond its start.
        """
        centre, half, last = *_discs(low, high), np.isinf(high)
        step = np.where(last, -(1 + ROUNDING) / np.where(last, low, 1), half)
        return self(1j * np.where(last, 0, centre), 1j * step, last, loose)

    def on_arcs(self, radius: float) -> Models:
        never = np.zeros(len(_UPPER_ARCS), bool)
        return self(radius * _UPPER_ARCS, np.full(len(never), ARC_RADIUS * radius + 0j), never, never)


def _discs(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and half-widths of pieces. The first is centred on the origin."""
    centre = np.where(low == 0, 0, (low + high) / 2)
    with np.errstate(invalid="ignore"):
        return centre, high - centre + ROUNDING * centre


@cache
def _hole_matrices() -> tuple[np.ndarray, np.ndarray]:
    """Return the maps from values at the upper arcs' centres to a polynomial, and on to its expansions there."""
    fit = _MIRRORED * _UPPER_ARCS ** -_POWERS[:, None] / ARCS
    binomials = np.array([[math.comb(n, k) for n in _POWERS] for k in _POWERS])
    centres = _UPPER_ARCS[:, None, None] ** (_POWERS - _POWERS[:, None])
    return fit, binomials * ARC_RADIUS ** _POWERS[:, None] * centres


def _hole_model(arcs: Models) -> Models:
    """Return the polynomial in x, for s = j · radius · x. It holds for entries that have no pole in the hole."""
    (fit, shift), shape = _hole_matrices(), arcs.remainders.shape[1:]
    on_arcs = arcs.coefficients.reshape(len(_UPPER_ARCS), LENGTH, -1)
    fitted = (fit @ on_arcs[:, 0]).real
    rounding = 4 * LENGTH * ROUNDING * (1 + ARC_RADIUS) ** _POWERS @ np.abs(fitted)
    apart = np.abs(on_arcs - shift @ fitted).sum(axis=1) + rounding
    remainder = (apart.reshape(arcs.remainders.shape) + arcs.remainders).max(axis=0)
    turned = np.array([1, 1j, -1, -1j])[_POWERS % 4, None] * fitted
    return Models(turned.reshape(1, LENGTH, *shape), remainder[None], arcs.pivots[:1], arcs.spreads[:1])


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """A response as a polynomial on each piece of the axis.

    Piece k runs from edges[k] to edges[k + 1], which begin at 0 and end at infinity.
    """

    expansion: _Expansion
    phases: Phases
    widest: float  # of a piece that follows the phases
    edges: np.ndarray
    loose: np.ndarray
    models: Models
    arcs: Models | None  # of the hole, if the first piece is one
    shrinkings_left: int = MAX_SHRINKINGS  # of the first piece

    def positions(self, omega: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """Return the x of each frequency in its piece."""
        low, high = self.edges[piece], self.edges[piece + 1]
        centre, half = _discs(low, high)
        with np.errstate(all="ignore"):
            return np.where(np.isinf(high), low / omega / (1 + ROUNDING), (omega - centre) / half)

    def pieces_at(self, omega: np.ndarray) -> np.ndarray:
        """Return the piece that holds each frequency: on an edge, the piece that begins there."""
        return np.searchsorted(self.edges[:-1], omega, side="right") - 1

    def values_at(self, omega: np.ndarray) -> Enclosure:
        pieces = self.pieces_at(omega)
        powers = self.positions(omega, pieces)[:, None, None] ** _POWERS
        coefficients, remainders = self.models.coefficients[pieces], self.models.remainders[pieces]
        values = powers @ coefficients.reshape(len(omega), LENGTH, -1).view(float)
        return Enclosure(values.view(complex).reshape(remainders.shape), remainders)

    def _inner_edges(self, piece: int) -> np.ndarray:
        low, high = self.edges[piece : piece + 2]
        if np.isinf(high):
            raise NoProof("it does not settle at high frequency")
        if low == 0 and self.shrinkings_left == 0:
            raise NoProof("its slowest dynamics are lost in the rounding of an integrator")
        if low == 0:
            return high / RATIO ** np.arange(1, 1 + PIECES)
        count = max(math.ceil((high - low) / self.widest), 2) if self.loose[piece] else PIECES
        self.expansion.check_count(count)
        return low + (high - low) * np.arange(1, count) / count

    def cut(self, pieces: np.ndarray) -> "PiecewisePolynomial":
        edges = np.unique(np.concatenate([self.edges, *map(self._inner_edges, pieces.tolist())]))
        parent = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        self.expansion.check_count(len(parent))
        if len(edges) < len(self.edges) + len(pieces):
            raise NoProof("its pieces are as narrow as floats allow")
        is_new = np.isin(parent, pieces)
        piecewise = replace(
            self, edges=edges, loose=self.loose[parent] & ~is_new, models=self.models.chosen(parent)
        )
        piecewise = replace(piecewise, shrinkings_left=self.shrinkings_left - int(is_new[0]))
        new = np.flatnonzero(is_new)
        for stack, found in zip(
            piecewise.models,
            self.expansion.on_axis(edges[new], edges[new + 1], piecewise.loose[new]),
            strict=True,
        ):
            stack[new] = found
        return piecewise.with_hole() if is_new[0] and self.arcs is not None else piecewise

    def with_hole(self) -> "PiecewisePolynomial":
        """Return the pieces with a polynomial fitted about the origin, which overwrites the first piece's model."""
        arcs = self.expansion.on_arcs(self.edges[1])
        for stack, found in zip(self.models, _hole_model(arcs), strict=True):
            stack[:1] = found
        return replace(self, arcs=arcs)

    @property
    def irregular(self) -> np.ndarray:
        regular = self.models.regular
        if self.arcs is not None:
            regular[0] = self.arcs.regular.all()
        return np.flatnonzero(~regular)

    @property
    def half_turns(self) -> float:
        """The half turns of det(I − P A): from the real axis at or left of 0, up the axis and back down."""
        pivots = self.models.pivots
        if self.arcs is not None:
            pivots = np.concatenate([self.arcs.pivots[: ARCS // 4 + 1], pivots[1:]])
        return float(np.angle(pivots[1:] / pivots[:-1]).sum() / np.pi)


def _first_edges(radius: float, widest: float, top: float) -> tuple[np.ndarray, int]:
    """Return the edges of the first pieces, and how many of those follow the delays' phases."""

    def ladder(low: float, high: float, ratio: float) -> np.ndarray:
        return low * ratio ** np.arange(1 + max(math.ceil(math.log(high / low, ratio)), 0))

    followed = ladder(radius, min(widest / (RATIO - 1), top), RATIO)
    if followed[-1] < top:
        followed = np.append(followed, np.arange(followed[-1] + widest, FIRST_FOLLOWED * widest, widest))
    beyond = ladder(followed[-1], top, LOOSE_RATIO)[1:]
    return np.concatenate([[0], followed, beyond, [np.inf]]), len(followed)


def _rates(parts: Sequence[Part]) -> np.ndarray:
    """Return the sizes of the poles, and one over the delay. Raises for a pole on the axis but an exact integrator."""
    for part in parts:
        if part.dt or part._integrator_error or not part._poles_placed or min(part.delays, default=0) < 0:
            raise NoProof("a part is sampled, is not causal, or has poles that rounding has moved")
    poles = np.concatenate([part._poles for part in parts])
    if ((poles.real == 0) & (poles.imag != 0)).any():
        raise NoProof("a part has an undamped pole")
    delay = sum(part.delay for part in parts)
    rates = np.append(np.abs(poles[poles != 0]), [1 / delay] if delay else [])
    return rates if len(rates) else np.ones(1)


def _has_zero_within(term: Term, radius: float) -> bool:
    """Return whether a zero lies roughly that near the origin, but not on it: a higher power outweighs the lowest."""
    rising = list(dropwhile(lambda value: value == 0, reversed(term.num)))
    return any(
        abs(value) * radius**power > abs(rising[0]) for power, value in enumerate(rising[: SLOW_ZEROS + 1])
    )


def _first_pieces(system: System) -> PiecewisePolynomial:
    parts = system._parts
    if any(modal_part(states) for states in filter(None, map(states_of, parts))):
        raise NoProof("a part has many states, whose modes the linear engine takes")
    rates = _rates(parts)
    radius, fastest = FIRST_SHARE * rates.min(), float(rates.max())
    plain = plain_form(system._diagram, fastest)
    expansion = _Expansion(*laid_out(plain, radius))
    longest = expansion.terms.delays.max(initial=0)
    widest = WIDEST_TURN / longest if longest else np.inf
    edges, followed = _first_edges(radius, widest, BEYOND_POLES * fastest)
    expansion.check_count(len(edges))
    loose = np.arange(len(edges) - 1) >= followed
    models = expansion.on_axis(edges[:-1], edges[1:], loose)
    piecewise = PiecewisePolynomial(expansion, phases_of(plain.parts), widest, edges, loose, models, None)
    # A loop that is part of a larger one may integrate too, although no part does.
    needs_hole = not models.chosen(slice(1)).regular[0] or any((part._poles == 0).any() for part in parts)
    if needs_hole and any(
        _has_zero_within(term, DEEP * radius) for part in plain.parts for _, _, term in part.terms
    ):
        raise NoProof("a zero all but cancels an integrator, which the hole's edge would not show")
    return piecewise.with_hole() if needs_hole else piecewise


def _stable_pieces(system: System) -> PiecewisePolynomial:
    if system._period:
        raise NoProof(SAMPLED_CONTROLLER)
    stages = system._stages if isinstance(system, Network) else []
    in_loops = [
        part for stage in stages if stage.loop for outer in stage.parts for part in opened(outer).parts
    ]
    piecewise = _first_pieces(system)
    poles = np.concatenate([np.zeros(0), *(part._poles for part in in_loops)])
    for _ in range(MAX_ROUNDS):
        failed = piecewise.irregular
        if len(failed) == 0:
            hole = 0.0 if piecewise.arcs is None else piecewise.edges[1]
            count = np.count_nonzero((poles.real > 0) | (np.abs(poles) < hole)) - piecewise.half_turns
            if abs(count) < COUNT_TOLERANCE:
                return piecewise
            if piecewise.arcs is None:
                break
            failed = np.zeros(1, int)  # a loop's slow pole may lie in the hole
        piecewise = piecewise.cut(failed)
    raise NoProof("its loops are not shown to be stable")


@kept
def piecewise_polynomial(system: System) -> PiecewisePolynomial | None:
    """Return the system's response in pieces, which proves that its loops are stable. None proves nothing."""
    try:
        with np.errstate(all="ignore"):  # what overflows, or lies on a pole, is not finite and so fails
            return _stable_pieces(system)
    except NoProof as why:
        _log.debug("No piecewise polynomial, because %s", why)
        return None
