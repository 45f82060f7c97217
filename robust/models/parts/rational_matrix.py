"""A matrix of delayed fractions, in s or in z, evaluated and judged as it was given."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from flint import acb, acb_mat, fmpq, fmpq_poly, fmpz_poly

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.models.exact import integrators
from robust.models.exact import pole_multiplicity as sharing
from robust.models.exact.roots import factors_of, roots_of
from robust.models.exact.terms import Element, Exact, Term, from_exact
from robust.models.modes import without_hidden
from robust.models.parts.part import Part, near_or_beyond_axis
from robust.models.realization import Realization, appended, rational
from robust.models.response.enclosure import Enclosure
from robust.models.response.grid import turning_of
from robust.models.response.table import TermTable
from robust.models.system import ENDLESS_ROOTS, REACH, signal_names

NEARLY_EQUAL = 1e-4  # relative distance by which rounding may split a triple pole
SAME_DELAY = 1e-12  # of the longest: what rounding leaves between sums of dead times
OFF_AXIS = 1.5  # the angle of the ray on which a realization is checked, clear of undamped poles
REALIZATION_RTOL = 1e-7  # by which a reduced realization may differ from each entry's largest size


class _Factor(NamedTuple):
    """An irreducible factor of the denominators."""

    polynomial: fmpz_poly
    roots: np.ndarray
    states: int  # for each root
    order: int  # the highest in any one entry


@lru_cache(maxsize=8192)
def _with_roots(coefficients: tuple[int, ...], discrete: bool) -> tuple[fmpz_poly, np.ndarray]:
    polynomial = fmpz_poly(list(coefficients))
    return polynomial, roots_of(fmpq_poly(polynomial), discrete)


@kept
def _zeros_and_poles(term: Term, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots of its numerator and of its denominator. Every selection from a model shares its terms."""
    return roots_of(term.exact.num, discrete), roots_of(term.exact.den, discrete)


@kept
def _turning_of(term: Term, discrete: bool) -> float:
    return turning_of(_zeros_and_poles(term, discrete)[1])


def _most_on_a_path(by_entry: list[list[float]]) -> float:
    """Return the largest sum along a path around a loop, which takes at most one entry from each row and column."""
    return min(sum(map(max, by_entry)), sum(map(max, zip(*by_entry, strict=True))))


def discrete_fraction(num: fmpq_poly, den: fmpq_poly) -> Element:
    """Return num/den in z, with the whole samples of dead time taken out as a delay."""
    if num.is_zero():
        return ()
    above, below = (integrators.count_within(p, [fmpq(0)] * p.length()) for p in (num, den))
    return from_exact(num.right_shift(min(above, below)), den.right_shift(below), max(below - above, 0))


class RationalMatrix(Part):
    """With `dt`, the terms are in z and their delays are in samples."""

    elements: tuple[tuple[Element, ...], ...]

    def __init__(
        self,
        elements: Sequence[Sequence[Element]],
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> None:
        rows = tuple(tuple(row) for row in elements)
        vars(self).update(
            elements=rows,
            terms=tuple(
                (i, j, term) for i, row in enumerate(rows) for j, entry in enumerate(row) for term in entry
            ),
            inputs=signal_names(inputs, len(rows[0]), "u"),
            outputs=signal_names(outputs, len(rows), "y"),
            dt=dt,
        )

    def _select(self, rows: list[int], cols: list[int]) -> Self:
        selected = object.__new__(type(self))
        elements = [[self.elements[i][j] for j in cols] for i in rows]
        names = [self.inputs[j] for j in cols], [self.outputs[i] for i in rows]
        RationalMatrix.__init__(selected, elements, *names, self.dt)
        return selected

    def _mapped(self, change: Callable[[Term], Element]) -> "RationalMatrix":
        elements = [
            [tuple(new for term in entry for new in change(term)) for entry in row] for row in self.elements
        ]
        return RationalMatrix(elements, self.inputs, self.outputs, self.dt)

    @cached_property
    def _table(self) -> TermTable:
        return TermTable(self.terms, self.shape, self.dt is not None)

    @property
    def _evaluated_by_terms(self) -> bool:
        return True

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        return self._table.in_floats(s)

    def _in_balls(self, s: acb) -> acb_mat:
        return self._table.in_balls(s)

    @cached_property
    def proper(self) -> bool:
        allowance = 0 if self.dt is None else 1  # a sample's delay is a pole
        return all(len(term.num) <= len(term.den) + allowance * term.delay for _, _, term in self.terms)

    @cached_property
    def _longest_path(self) -> float:
        if not any(term.delay for _, _, term in self.terms):
            return 0.0
        return _most_on_a_path([[x[-1].delay if x else 0.0 for x in row] for row in self.elements])

    @property
    def delay(self) -> float:
        return self._longest_path if self.dt is None else 0.0

    @property
    def _delay_samples(self) -> int:
        return 0 if self.dt is None else int(self._longest_path)

    @cached_property
    def delays(self) -> list[float]:
        return sorted({term.delay for _, _, term in self.terms if term.delay and self.dt is None})

    def _without_delays_over(self, delay: float) -> Part:
        return self if not self.delays or self.delays[-1] <= delay else self._shortened(delay)

    @kept
    def _shortened(self, delay: float) -> Part:
        return self._mapped(lambda term: (term,) if term.delay <= delay else ())

    def _coefficient_of_delay(self, delay: float) -> Part:
        return self._mapped(lambda term: (term.undelayed,) if term.delay == delay else ())

    def _roots_of(self, p: fmpq_poly) -> np.ndarray:
        return roots_of(p, self.dt is not None)

    def _origin_count(self, p: fmpq_poly, fastest: float) -> int:
        """Return how many roots of p lie at the origin, exactly or but for rounding."""
        about = integrators.about_origin(p, self.dt is not None)
        if self.dt is None:
            most = integrators.count_beside(p, fastest)
        else:
            most = integrators.count_within(about, integrators.noise_of_sum(p))
        return integrators.integrator_count(about, self._roots_of(p), most)

    def _cluster(self, p: fmpq_poly) -> np.ndarray:
        roots = self._roots_of(p)
        if len(roots) < 2 and self.dt is None:  # a lone root has nothing to be rounding beside
            return roots[roots == 0]
        return integrators.slowest(roots, self._origin_count(p, np.abs(roots).max(initial=0)))

    @property
    def _delays_split(self) -> bool:
        """Whether each entry's dead time is one of its input plus one of its output, so that they move no zero."""
        if any(len(entry) > 1 for row in self.elements for entry in row):
            return False
        outputs, inputs = self.shape
        ends = np.array([np.append(np.eye(outputs)[i], np.eye(inputs)[j]) for i, j, _ in self.terms])
        delays = np.array([term.delay for _, _, term in self.terms])
        return np.allclose(
            ends @ np.linalg.lstsq(ends, delays)[0], delays, rtol=0, atol=SAME_DELAY * self.delay
        )

    @property
    def _own_zeros(self) -> np.ndarray:
        if self.shape == (1, 1) and len(self.terms) == 1:
            return roots_of(self.terms[0][2].reduced.num)
        if not self.delay:
            return super()._own_zeros
        if not self._delays_split:
            raise RobustError(ENDLESS_ROOTS.format("zeros"))
        return self._mapped(lambda term: (term.undelayed,))._own_zeros

    @cached_property
    def _distinct_terms(self) -> list[Term]:
        return list({id(term): term for _, _, term in self.terms}.values())

    @cached_property
    def _integrators(self) -> list[np.ndarray]:
        # A continuous lag of first order is none.
        suspects = [
            x
            for x in self._distinct_terms
            if len(x.den) > 2 or (len(x.den) == 2 and (self.dt or not x.den[1]))
        ]
        clusters = (self._cluster(term.exact.den) for term in suspects)
        return [cluster for cluster in clusters if len(cluster)]

    @cached_property
    def _roots(self) -> np.ndarray:
        found, discrete = [np.zeros(0, complex)], self.dt is not None
        for term in self._distinct_terms:
            for p, roots in zip(term.exact[:2], _zeros_and_poles(term, discrete), strict=True):
                if len(roots) > 1 or (len(roots) and discrete):  # as in `_cluster`
                    roots = np.where(np.abs(roots) <= np.abs(self._cluster(p)).max(initial=0), 0, roots)
                found.append(roots)
        roots = np.concatenate(found)
        roots = np.unique(np.where(np.abs(roots) <= self._integrator_error, 0, roots))
        return roots[np.isfinite(roots)]

    @cached_property
    def _axis_poles(self) -> np.ndarray:
        first_order = all(len(term.num) <= 2 and len(term.den) <= 2 for term in self._distinct_terms)
        return np.zeros(0) if first_order else super()._axis_poles

    @cached_property
    def _factors(self) -> list[_Factor]:
        holders: dict[tuple, list[sharing.Holder]] = {}
        for i, j, term in self.terms:
            for factor, order in term.pole_factors:
                held = term.reduced
                if self.dt is not None:
                    held = Exact(held.num, held.den.left_shift(int(term.delay)), fmpq(0))
                holders.setdefault(factor, []).append((i, j, held, order))
        return [self._factor(key, found) for key, found in holders.items()]

    def _factor(self, coefficients: tuple[int, ...], holders: list[sharing.Holder]) -> _Factor:
        polynomial, roots = _with_roots(coefficients, self.dt is not None)
        highest = max(order for _, _, _, order in holders)
        if len(holders) == 1:
            return _Factor(polynomial, roots, highest, highest)
        if near_or_beyond_axis(roots, self._integrator_error).any():
            return _Factor(polynomial, roots, sharing.states_needed(polynomial, holders, self.shape), highest)
        orders = np.zeros(self.shape, int)
        for i, j, _, order in holders:
            orders[i, j] = max(orders[i, j], order)
        return _Factor(polynomial, roots, sharing.most_states(orders), highest)

    @cached_property
    def _poles(self) -> np.ndarray:
        of_delays = np.full(self._delay_samples, -1 + 0j)  # z = 0
        return np.concatenate([of_delays, *(f.roots for f in self._factors for _ in range(f.states))])

    @property
    def _entry_poles(self) -> np.ndarray:
        longest = max((int(term.delay) for _, _, term in self.terms), default=0) if self.dt else 0
        return np.concatenate(
            [np.full(longest, -1 + 0j), *(np.tile(f.roots, f.order) for f in self._factors)]
        )

    @cached_property
    def _turning(self) -> float:
        by_entry = [
            [max((_turning_of(term, self.dt is not None) for term in entry), default=0.0) for entry in row]
            for row in self.elements
        ]
        return _most_on_a_path(by_entry)

    @cached_property
    def _entry_turning(self) -> float:
        return max((_turning_of(term, self.dt is not None) for term in self._distinct_terms), default=0.0)

    @cached_property
    def _modes(self) -> fmpq_poly:
        modes = fmpq_poly([1]).left_shift(self._delay_samples)
        for factor in self._factors:
            modes *= fmpq_poly(factor.polynomial) ** factor.states
        return modes

    @cached_property
    def _spare_states(self) -> int:
        poles = self._poles[
            near_or_beyond_axis(self._poles, self._integrator_error) & np.isfinite(self._poles)
        ]
        if len(poles) < 2 or self.shape == (1, 1):
            return 0
        poles = np.where(np.abs(poles) <= self._integrator_error, 0, poles)
        spare = 0
        for _ in range(len(poles)):
            centre = poles[0]
            together = np.abs(poles - centre) <= NEARLY_EQUAL * abs(centre)
            count, poles = int(together.sum()), poles[~together]
            if count > 1:
                distances = np.abs(self._roots - centre)
                room = distances[distances > NEARLY_EQUAL * abs(centre)].min(initial=abs(centre) or np.inf)
                radius = REACH * min(room, self._distance_to_nearest_root(0.0) if centre == 0 else np.inf)
                around = self._at(centre + radius * sharing.CIRCLE)
                spare += max(count - sharing.apparent_states(around, depth=count), 0)
            if len(poles) == 0:
                break
        return spare

    @cached_property
    def _cancels_unstable_pole(self) -> bool:
        """Whether a non-decaying pole cancels within an entry, and is nowhere else.

        Integrators are exempt: python-control leaves s/s in a PID without integral action.
        """
        for term in self._distinct_terms:
            if term.reduced.den.degree() == term.exact.den.degree():
                continue
            for factor, _ in factors_of(term.exact.den // term.reduced.den):
                roots = self._roots_of(fmpq_poly(factor))
                elsewhere = any(factor == known.polynomial for known in self._factors)
                if ((roots.real >= 0) & (np.abs(roots) > self._integrator_error)).any() and not elsewhere:
                    return True
        return False

    def _sharpened_term(self, term: Term, visible_too: bool) -> Element:
        num, den, delay = term.exact
        discrete, cluster = self.dt is not None, self._cluster(den)
        # In s, an integrator that is exact was typed, and so was the numerator above it.
        if len(cluster) == 0 or not (discrete or cluster.any()):
            return (term,)
        cancelled = min(len(cluster), self._origin_count(num, np.abs(self._roots_of(den)).max()))
        if not (cancelled or visible_too):
            return (term,)
        num = integrators.sharpened(num, cancelled, discrete)
        return from_exact(*Exact(num, integrators.sharpened(den, len(cluster), discrete), delay).reduced())

    def _with_exact_integrators(self, visible_too: bool = False) -> Part:
        if not self._integrators:
            return self
        changed = self._mapped(lambda term: self._sharpened_term(term, visible_too))
        same = [term.reduced for _, _, term in changed.terms] == [term.reduced for _, _, term in self.terms]
        return self if same else changed

    def _realization_of(self, term: Term) -> Realization:
        kept = from_exact(*term.reduced)[0] if term.reduced.den != term.exact.den else term
        return rational(kept.num, kept.den + (0.0,) * int(term.delay if self.dt else 0))

    def _realized(self, at_outputs: Sequence[fmpq]) -> Realization:
        """Return a realization in which so much of each term's delay follows its states, and the rest precedes them."""
        p, q = self.shape
        delays = [fmpq(0) if self.dt else term.exact.delay for _, _, term in self.terms]
        sources = [
            (j, delay - late) for (_, j, _), delay, late in zip(self.terms, delays, at_outputs, strict=True)
        ]
        sinks = [(i, late) for (i, _, _), late in zip(self.terms, at_outputs, strict=True)]
        lines_in, lines_out = (sorted({end for end in ends if end[1]}) for ends in (sources, sinks))
        cols = [q + lines_in.index((j, delay)) if delay else j for j, delay in sources]
        rows = [p + lines_out.index((i, delay)) if delay else i for i, delay in sinks]
        height, width = p + len(lines_out), q + len(lines_in)
        each = appended([self._realization_of(term) for _, _, term in self.terms])
        m = self._shared(each.scaled(np.eye(height)[:, rows], np.eye(width)[cols]))
        # The delay lines' rows and columns come last: those on the inputs, and then those on the outputs.
        taps = np.eye(width)[[j for j, _ in lines_in]]
        arrivals = np.eye(height + len(taps))[:, [i for i, _ in lines_out]]
        return Realization(
            m.A,
            np.hstack([m.B, np.zeros((len(m.A), len(lines_out)))]),
            np.vstack([m.C[:p], np.zeros((len(taps), len(m.A))), m.C[p:]]),
            np.hstack([np.vstack([m.D[:p], taps, m.D[p:]]), arrivals]),
            np.array([float(delay) for _, delay in lines_in + lines_out]),
        )

    def _delays_at_outputs(self) -> Iterator[list[fmpq]]:
        """Yield ways to split the terms' delays, since terms can share a state only if it sees the same signal."""
        yield [fmpq(0)] * len(self.terms)
        if not (self.delays and self._states_to_share):
            return
        held = {
            k: (i, j, term.exact.delay)
            for k, (i, j, term) in enumerate(self.terms)
            if self._nondecaying(term)
        }
        by_row = {
            k: min(other for row, _, other in held.values() if row == i) for k, (i, _, _) in held.items()
        }
        by_column = {
            k: own - min(other for _, col, other in held.values() if col == j)
            for k, (_, j, own) in held.items()
        }
        for split in (by_row, by_column):
            yield [split.get(k, fmpq(0)) for k in range(len(self.terms))]

    @cached_property
    def realization(self) -> Realization:
        p, q = self.shape
        if not self.terms:
            return Realization(np.zeros((0, 0)), np.zeros((0, q)), np.zeros((p, 0)), np.zeros((p, q)))
        return min(map(self._realized, self._delays_at_outputs()), key=lambda found: len(found.A)).frozen()

    def _nondecaying(self, term: Term) -> int:
        return int((self._roots_of(term.reduced.den).real >= 0).sum())

    @cached_property
    def _states_to_share(self) -> int:
        """How many more non-decaying states its terms have, each by itself, than the matrix has."""
        return sum(self._nondecaying(term) for _, _, term in self.terms) - int((self._poles.real >= 0).sum())

    def _shared(self, each: Realization) -> Realization:
        """Return it with the non-decaying states shared, if that leaves as many as it must, and agrees."""
        if self._states_to_share == 0:
            return each
        points = self._timebase.points_to_user(np.exp(OFF_AXIS * 1j) * self._grid)
        shared = without_hidden(each, self.dt is not None)
        right = each.at(points)
        agrees = np.abs(shared.at(points) - right) <= REALIZATION_RTOL * np.abs(right).max(axis=0)
        if agrees[:, right.any(axis=0)].all() and len(each.A) - len(shared.A) <= self._states_to_share:
            return shared
        return each
