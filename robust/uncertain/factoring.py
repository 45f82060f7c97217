"""Write a matrix of polynomials as U · V with few columns in U. That number is how often a parameter repeats."""

from collections import defaultdict

from flint import fmpq

from robust.models.exact.polynomials import Monomial, Polynomial, common_factor

Sparse = dict[tuple[int, int], Polynomial]
Vector = dict[tuple[int, Monomial], fmpq]

# Relative to the terms that cancelled in it. An outer product made in floats has rank one only to this accuracy.
CANCELLED = 1e-13


def _eliminate(vector: Vector, sizes: dict, pivot: Vector, factor: fmpq) -> None:
    for key, value in pivot.items():
        change = factor * value
        sizes[key] += abs(float(change))
        rest = vector.get(key, 0) - change
        if abs(float(rest)) <= CANCELLED * sizes[key]:
            vector.pop(key, None)
        else:
            vector[key] = rest


def _combinations(vectors: list[Vector]) -> tuple[list[Vector], list[dict[int, fmpq]]]:
    """Return a basis, and each vector's coefficients in it, by Gaussian elimination."""
    basis: list[Vector] = []
    pivots: list[tuple[int, Monomial]] = []
    coefficients = []
    for given in vectors:
        vector, weights = dict(given), {}
        sizes = defaultdict(float, {key: abs(float(value)) for key, value in given.items()})
        for k, (pivot, key) in enumerate(zip(basis, pivots, strict=True)):
            if key in vector:
                weights[k] = vector[key] / pivot[key]
                _eliminate(vector, sizes, pivot, weights[k])
        if vector:
            weights[len(basis)] = fmpq(1)
            # The entry that cancelled least is the most exact, in any units.
            pivots.append(max(vector, key=lambda key: abs(float(vector[key])) / sizes[key]))
            basis.append(vector)
        coefficients.append(weights)
    return basis, coefficients


def by_columns(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """Return U and V with U · V equal to the matrix.

    Each column's common factor goes to V, and what is left is a combination of U's columns.
    """
    columns: dict[int, dict[int, Polynomial]] = defaultdict(dict)
    for (i, j), entry in matrix.items():
        columns[j][i] = entry
    factors, vectors = [], []
    for column in columns.values():
        factor, rests = common_factor(list(column.values()))
        factors.append(factor)
        pairs = zip(column, rests, strict=True)
        vectors.append({(i, powers): value for i, rest in pairs for powers, value in rest.terms.items()})
    basis, coefficients = _combinations(vectors)
    terms: dict[tuple[int, int], dict[Monomial, fmpq]] = defaultdict(dict)
    for k, vector in enumerate(basis):
        for (i, powers), value in vector.items():
            terms[i, k][powers] = value
    V = {
        (k, j): factor.scaled(weight)
        for j, factor, weights in zip(columns, factors, coefficients, strict=True)
        for k, weight in weights.items()
    }
    return {place: Polynomial(found) for place, found in terms.items()}, V


def transposed(matrix: Sparse) -> Sparse:
    return {(j, i): entry for (i, j), entry in matrix.items()}


def by_rows(matrix: Sparse) -> tuple[Sparse, Sparse]:
    U, V = by_columns(transposed(matrix))
    return transposed(V), transposed(U)


def rank_of(factors: tuple[Sparse, Sparse]) -> int:
    return 1 + max(k for _, k in factors[0])
