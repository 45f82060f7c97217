"""Rewrite a matrix of formulas so that a denominator which its entries share stands no more often than it must.

The entries of (sI − A)⁻¹ all have the denominator det(sI − A), but need its states only once. An LFT that repeats
them has hidden poles, which move with the parameters and which no feedback reaches. So, as in Gauss's elimination,
one row i keeps the factor, and each other row k becomes y_k = (G_k − U_k G_i) u + U_k y_i. U_k is the ratio of the two
rows at the factor's roots, made stable and proper. Where the rows are proportional there, the factor cancels.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from flint import fmpq

from robust._support.errors import Clause
from robust.models.exact.expression import Expression
from robust.models.exact.pole_multiplicity import most_states
from robust.models.exact.polynomials import ONE, Polynomial, S, product
from robust.models.exact.rationals import rational
from robust.models.exact.roots import roots_of
from robust.models.formulas import Formulas
from robust.uncertain.pulling import Centre

PROBES = 40  # corners of the ranges, at which a new divisor must keep its sign
ZERO = Polynomial({})


class Rewritten(NamedTuple):
    """The same system, once each of the last columns of `formulas` is fed by the row that `fed_by` gives for it."""

    formulas: Formulas
    fed_by: list[int]


def _leading(p: Polynomial) -> Polynomial:
    top = p.degree
    highest = Polynomial(
        {powers: value for powers, value in p.terms.items() if dict(powers).get(S, 0) == top}
    )
    return highest * Polynomial.of(S, -top)


def _remainder(
    a: tuple[Polynomial, Polynomial], b: tuple[Polynomial, Polynomial]
) -> tuple[Polynomial, Polynomial]:
    """Return a multiple of a[0] modulo b[0], in s and without fractions, and the same combination of a[1] and b[1]."""
    for _ in range(a[0].degree + 1):
        if not a[0] or a[0].degree < b[0].degree:
            break
        scale, step = _leading(b[0]), _leading(a[0]).scaled(-1) * Polynomial.of(S, a[0].degree - b[0].degree)
        a = a[0] * scale + b[0] * step, a[1] * scale + b[1] * step
    return a


def _stable_reciprocal(divisor: Polynomial, modulus: Polynomial, lags: Polynomial) -> Expression:
    """Return a fraction over `lags` that equals 1/divisor at the roots of `modulus`, by Euclid's algorithm."""
    last, now = (modulus, ZERO), (divisor, ONE)
    for _ in range(modulus.degree + 1):
        if now[0].degree > 0:
            last, now = now, _remainder(last, now)
    numerator, scale = _remainder((now[1] * lags, ONE), (modulus, ZERO))
    return Expression.of(numerator) * Expression((now[0], scale, lags)).reciprocal()


def _at(p: Polynomial, values: Mapping[str, fmpq]) -> Polynomial:
    return p.replaced(
        lambda x, power: Polynomial.constant(values[x.name] ** int(power)) if x.kind == "name" else None
    )


def _has_delay(p: Polynomial) -> bool:
    return any(symbol.kind == "delay" for symbol in p.symbols)


def _ratios(
    column: list[Expression], pivot: Expression, factor: Polynomial, rate: float
) -> list[Expression] | None:
    """Return U for these entries of the pivot's column, or None if it would not be causal."""
    inverse = pivot.reciprocal()
    unsafe = [
        zero for zero in inverse.nondecaying_factors().elements() if zero.degree > 0 or _has_delay(zero)
    ]
    if any(map(_has_delay, unsafe)):
        return None
    ratios = [entry * inverse * Expression(tuple(unsafe)) for entry in column]
    if any(power < 0 for x in ratios for powers in x.numerator.terms for _, power in powers):
        return None
    excess = max(x.numerator.degree - sum(factor.degree for factor in x.below) for x in ratios)
    if not unsafe and excess <= 0:
        return ratios
    modulus = product([factor] * pivot.below.count(factor))
    lags = product([Polynomial.of(S) + Polynomial.constant(rational(rate))] * (excess + modulus.degree - 1))
    correction = _stable_reciprocal(product(unsafe), modulus, lags)
    return [ratio * correction for ratio in ratios]


def _risk(ratios: list[Expression], rows: Formulas, centre: Centre) -> tuple[bool, bool, int]:
    """Return whether a new divisor changes sign within the ranges, or within twice those, and how many there are."""
    known = {factor for row in rows for entry in row for factor in entry.below}
    new = {
        factor for x in ratios for factor in x.below if S not in factor.symbols and not _has_delay(factor)
    } - known

    def changes_sign(reach: float) -> bool:
        corners = np.random.default_rng(0).choice([-reach, reach], (PROBES, len(centre.values)))
        points = [
            {
                name: x + rational(step * centre.widths[name])
                for (name, x), step in zip(centre.values.items(), corner, strict=True)
            }
            for corner in corners.tolist()
        ]
        return not all(
            ((_at(p, point) * _at(p, centre.values)).number or 0) > 0 for p in new for point in points
        )

    return changes_sign(0.5), changes_sign(1.0), len(new)


def _eliminate_factor(found: Rewritten, factor: Polynomial, centre: Centre) -> Rewritten:
    """Return the matrix with the factor in fewer rows, or as it is if that cannot be had."""
    in_s = _at(factor, centre.values).by_delay()[0]
    roots = roots_of(in_s)
    rate, hopeless = float(np.abs(roots).max(initial=0)) or 1.0, (roots.real >= 0).any()
    rows, fed_by = [list(row) for row in found.formulas], list(found.fed_by)
    orders = np.array([[entry.below.count(factor) for entry in row] for row in rows])
    active, states, most = list(range(len(rows))), 0, most_states(orders)
    for _ in range(len(rows)):
        orders = np.array(
            [[entry.below.count(factor) * (k in active) for entry in row] for k, row in enumerate(rows)]
        )
        if not orders.any():
            break
        options = []
        for i, j in np.argwhere(orders == orders.max()).tolist():
            others = [k for k in active if k != i and orders[k, j]]
            ratios = _ratios([rows[k][j] for k in others], rows[i][j], factor, rate) if others else []
            if ratios is not None:
                size = sum(len(x.numerator.terms) + len(x.below) for x in ratios)
                options.append(
                    ((*_risk(ratios, rows, centre), size), i, dict(zip(others, ratios, strict=True)))
                )
        if not options:
            return found
        (within, nearby, _, _), i, by_row = min(options, key=lambda option: option[0])
        # A divisor that vanishes nearby would do more harm than a stable hidden pole.
        if within or (nearby and not hopeless):
            return found
        active.remove(i)
        states += orders.max()
        for k, ratio in by_row.items():
            rows[k] = [own + -(ratio * theirs) for own, theirs in zip(rows[k], rows[i], strict=True)]
        if by_row:
            rows = [[*row, by_row.get(k, Expression.number(0.0))] for k, row in enumerate(rows)]
            fed_by.append(i)
    return Rewritten(rows, fed_by) if states < most else found


def with_poles_once(formulas: Formulas, centre: Centre) -> Rewritten | None:
    """Return the matrix with each shared denominator that may not decay in the fewest rows, if that gains any."""
    places: dict[Polynomial, list[tuple[int, int]]] = {}
    for i, row in enumerate(formulas):
        for j, entry in enumerate(row):
            for factor in entry.nondecaying_factors():
                places.setdefault(factor, []).append((i, j))
    found = Rewritten(formulas, [])
    for factor, held in places.items():
        is_shared = all(1 < len(set(side)) < len(held) for side in zip(*held, strict=True))
        if is_shared and not _has_delay(factor) and _at(factor, centre.values):
            with suppress(Clause):  # too many terms
                found = _eliminate_factor(found, factor, centre)
    return found if found.fed_by else None
