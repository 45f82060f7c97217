"""Seeded random μ problems, shared by the benchmarks and the tests."""

import numpy as np

from robust.ssv.blocks import ComplexScalar, Full, RealScalar, structure_of

FAMILIES = (
    "up to 3 full",
    "full",
    "complex scalars",
    "repeated complex",
    "mixed",
    "repeated mixed",
    "real",
    "repeated real",
)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _random_block(rng, family, room):
    n, other = (int(rng.integers(1, min(room, 4) + 1)) for _ in range(2))
    choices = {
        "full": [Full(n, other)],
        "complex scalars": [Full(1)],
        "repeated complex": [ComplexScalar(n), Full(n, other)],
        "mixed": [RealScalar(1), RealScalar(1), Full(1), Full(n, other)],
        "repeated mixed": [RealScalar(n), ComplexScalar(n), Full(n, other)],
        "real": [RealScalar(1)],
        "repeated real": [RealScalar(n)],
    }[family]
    return choices[rng.integers(len(choices))]


def random_blocks(rng, family, size):
    if family == "up to 3 full":
        count = min(size, int(rng.integers(1, 4)))
        rows, cols = (1 + rng.multinomial(size - count, np.ones(count) / count) for _ in range(2))
        return [Full(r, c) for r, c in zip(rows, cols, strict=True)]
    first = {"mixed": RealScalar(1), "repeated mixed": RealScalar(2), "repeated complex": ComplexScalar(2)}
    blocks = [first[family]] if family in first else []
    while (room := size - sum(max(block.rows, block.cols) for block in blocks)) > 0:
        blocks.append(_random_block(rng, family, room))
    return blocks


def random_problem(seed, largest=20):
    """Family, M and blocks. A quarter are rank-deficient, and a quarter are scaled over 12 decades."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    blocks = random_blocks(rng, family, int(rng.integers(2, largest + 1)))
    structure = structure_of(blocks)
    p, q = structure.shape
    M = random_complex(rng, p, q)
    if rng.random() < 0.25:
        rank = int(rng.integers(1, max(2, min(p, q))))
        M = random_complex(rng, p, rank) @ random_complex(rng, rank, q)
    if rng.random() < 0.1:
        M = M.real + 0j
    if rng.random() < 0.25:
        left, right = 10 ** rng.uniform(-6, 6, (2, len(blocks)))
        # Either a similarity, which hides a well-scaled problem, or blocks of truly different sizes.
        right = left if rng.random() < 0.5 else right
        M = M * left[structure.row_block, None] / right[structure.col_block]
    return family, M, blocks
