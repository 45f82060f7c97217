"""The D,G matrix inequality of a structure, as sparse terms for the interior-point kernel.

The terms build a Hermitian E whose rows and columns run over M's inputs, then M's outputs, then the side
conditions X ± G/G_LIMIT ≻ 0 of the repeated real blocks.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from robust.ssv.blocks import FULL, REAL, Structure

RIGHT, LEFT, GAIN, OTHER = 0, 1, 2, 3  # roles: λX on the inputs, −X on the outputs, −jG, the rest
VARIABLE, ROW, COLUMN, ROLE = range(4)  # columns of `Terms.positions`
REAL_BLOCK, REAL_ROW, REAL_COLUMN = range(3)  # columns of `single_reals`

Entry = tuple[int, int, complex]  # row, column, value
Term = tuple[int, int, int, complex]  # row, column, role, value

# An unlimited G would turn an imaginary part of 1e-17 into a proof that a real μ is zero.
G_LIMIT = 1e8


class Terms(NamedTuple):
    positions: np.ndarray  # a row per term, sorted by variable: variable, row, column, role
    values: np.ndarray
    trace: np.ndarray  # 1 for variables on X's diagonal; as a point, X = I and G = 0
    extra: int  # rows taken by the side conditions
    scalars: np.ndarray  # for each real block of size 1, the variable of its X


def _hermitian_basis(n: int) -> Iterator[list[Entry]]:
    for i in range(n):
        yield [(i, i, 1)]
        for j in range(i):
            yield [(i, j, 1), (j, i, 1)]
            yield [(i, j, 1j), (j, i, -1j)]


@lru_cache(maxsize=512)
def terms_of(structure: Structure) -> Terms:
    p, q = structure.shape
    variables: list[Sequence[Term]] = []
    trace, scalars = [], []
    side = p + q
    for place in structure:
        col = place.cols.start
        row = q + place.rows.start
        n = place.cols.stop - place.cols.start
        if place.kind == FULL:
            variables.append(
                [(i, i, RIGHT, 1) for i in range(col, col + n)]
                + [(i, i, LEFT, -1) for i in range(row, q + place.rows.stop)]
            )
            trace.append(1.0)
            continue
        sides = [(side, 1), (side + n, -1)] if place.kind == REAL and n > 1 else []
        if place.kind == REAL and n == 1:
            scalars.append(len(variables))
        side += n * len(sides)
        for basis in _hermitian_basis(n):
            variables.append(
                [(col + i, col + j, RIGHT, v) for i, j, v in basis]
                + [(row + i, row + j, LEFT, -v) for i, j, v in basis]
                + [(at + i, at + j, OTHER, v) for i, j, v in basis for at, _ in sides]
            )
            on_diagonal = len(basis) == 1
            trace.append(1.0 if on_diagonal else 0.0)
            if place.kind == REAL:
                variables.append(
                    [(col + i, row + j, GAIN, -1j * v) for i, j, v in basis]
                    + [(row + i, col + j, OTHER, 1j * v) for i, j, v in basis]
                    + [(at + i, at + j, OTHER, sign * v / G_LIMIT) for i, j, v in basis for at, sign in sides]
                )
                trace.append(0.0)
    positions = [(a, i, j, role) for a, terms in enumerate(variables) for i, j, role, _ in terms]
    values = [value for terms in variables for _, _, _, value in terms]
    return Terms(
        np.array(positions, np.int64),
        np.array(values, complex),
        np.array(trace),
        side - p - q,
        np.array(scalars, np.int64),
    )


@lru_cache(maxsize=512)
def single_reals(structure: Structure) -> np.ndarray:
    """Return a row for each real block, if all are of size 1 and the others are full. Otherwise return no rows.

    At least one block must be full.
    """
    found = [
        (b, place.rows.start, place.cols.start)
        for b, (place, block) in enumerate(zip(structure, structure.blocks, strict=True))
        if place.kind == REAL and block.rows == 1
    ]
    full = sum(place.kind == FULL for place in structure)
    return np.array(found if 0 < full == len(structure) - len(found) else [], np.int64).reshape(-1, 3)


@lru_cache(maxsize=512)
def nodes_of(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row and each column of M, the number of the free entry of a diagonal D that scales it."""
    rows: list[int] = []
    cols: list[int] = []
    for place, block in zip(structure, structure.blocks, strict=True):
        first = rows[-1] + 1 if rows else 0
        if place.kind == FULL:
            rows += [first] * block.cols
            cols += [first] * block.rows
        else:
            rows += range(first, first + block.rows)
            cols += range(first, first + block.rows)
    return np.array(rows, np.int64), np.array(cols, np.int64)
