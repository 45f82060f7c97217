import dataclasses
import itertools
import time
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robust
from oracles.problems import random_blocks, random_complex, random_problem, raw_slicot, slicot_applies
from robust import ComplexScalar, Full, RealScalar, RobustError, mu
from robust.ssv.blocks import structure_of
from robust.ssv.slicot import within_time
from tests.conftest import shared_case
from tests.hard_cases import hard_case, hard_cases

METHODS = ["fast", "lmi", "slicot"]
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("blocks", "value"), [([[2, 2]], 10**0.5), ([[1, 1], [1, 1]], 3), ([[2, 0]], 1), ([[-2, 0]], 1)]
)
def test_textbook_matrix(blocks, value):
    result = mu([[2, 2], [-1, -1]], blocks)
    assert (result.lower, result.upper) == pytest.approx((value, value), rel=2e-6)
    assert result.converged
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize("name", ["slicot_6x6", "dkpy_7x7", "doyle_4x4"])
@pytest.mark.parametrize("method", ["fast", "lmi"])
def test_published_matrices(name, method):
    case = shared_case("matrices.json")[name]
    result = mu(np.array(case["M"]["re"]) + 1j * np.array(case["M"]["im"]), case["blocks"], method=method)
    assert result.upper == pytest.approx(case["upper"], rel=5e-6)
    assert result.lower == pytest.approx(case["mu"], rel=1e-5)
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(96))
def test_random_problems_of_every_structure(seed):
    family, M, blocks = random_problem(seed, largest=9)
    result = mu(M, blocks)
    assert result.verify()
    assert result.lower <= result.upper
    if family == "up to 3 full":
        assert result.lower == pytest.approx(result.upper, rel=1e-4)
    if slicot_applies(blocks):
        assert result.upper <= max(raw_slicot(M, blocks) * (1 + 1e-4), 1e-7 * np.abs(M).max())


@pytest.mark.long
@pytest.mark.parametrize("family", ["full", "complex scalars", "mixed", "repeated complex", "repeated mixed"])
@pytest.mark.parametrize("seed", range(4))
def test_methods_agree(family, seed):
    rng = np.random.default_rng(seed)
    blocks = random_blocks(rng, family, 4 + seed)
    M = random_complex(rng, *structure_of(blocks).shape)
    results = [mu(M, blocks, method=method) for method in METHODS[: 2 + slicot_applies(blocks)]]
    assert all(result.verify() for result in results)
    assert [result.upper for result in results] == pytest.approx([results[0].upper] * len(results), rel=1e-4)


@given(seeds, st.integers(-150, 150))
def test_scaling_and_permutation(seed, exponent):
    rng = np.random.default_rng(seed)
    blocks = random_blocks(rng, ["full", "mixed", "repeated complex"][seed % 3], 6)
    structure = structure_of(blocks)
    M = random_complex(rng, *structure.shape)
    order, d = rng.permutation(len(blocks)), 10 ** rng.uniform(-6, 6, len(blocks))
    rows, cols = (
        np.concatenate([np.flatnonzero(owner == b) for b in order])
        for owner in (structure.row_block, structure.col_block)
    )
    moved = (10.0**exponent * M * d[structure.row_block, None] / d[structure.col_block])[np.ix_(rows, cols)]
    result = mu(moved, [blocks[b] for b in order])
    assert result.upper / 10.0**exponent == pytest.approx(mu(M, blocks).upper, rel=3e-6)
    assert result.verify()


@given(
    seeds, st.lists(st.sampled_from([Full(1), Full(2), ComplexScalar(2), Full(3)]), min_size=1, max_size=5)
)
def test_between_spectral_radius_and_norm(seed, blocks):
    M = random_complex(np.random.default_rng(seed), *structure_of(blocks).shape)
    result = mu(M, blocks)
    assert np.abs(np.linalg.eigvals(M)).max() <= result.lower * (1 + 1e-6)
    assert result.lower <= result.upper <= np.linalg.norm(M, 2) * (1 + 1e-6)


@given(seeds)
def test_rank_one_has_a_closed_form(seed):
    a, b = random_complex(np.random.default_rng(seed), 2, 6)
    result = mu(np.outer(a, b), [Full(1)] * 6)
    assert (result.lower, result.upper) == pytest.approx([np.abs(a * b).sum()] * 2, rel=2e-6)


@given(seeds)
def test_real_matrix_with_real_parameters_peaks_at_a_corner(seed):
    M = np.random.default_rng(seed).normal(size=(4, 4))
    values = np.concatenate([np.linalg.eigvals(M * signs) for signs in itertools.product((1, -1), repeat=4)])
    exact = np.abs(values[values.imag == 0]).max()
    result = mu(M, [RealScalar(1)] * 4, gap=1e-4)
    assert result.lower <= exact * (1 + 1e-9) <= result.upper * (1 + 2e-9)
    assert result.upper == pytest.approx(exact, rel=2e-4)
    assert result.verify()


def stored_problem(case):
    return np.array(case["re"]) + 1j * np.array(case["im"]), case["blocks"]


@pytest.mark.parametrize("case", hard_cases(__file__, "wide_gaps.json"))
def test_branch_and_bound_closes_the_gap(case):
    M, blocks = stored_problem(case)
    plain, closed = mu(M, blocks), mu(M, blocks, gap=1e-3)
    assert plain.upper > 1.1 * plain.lower
    assert plain.lower <= closed.lower <= closed.upper <= closed.lower * 1.001001
    assert closed.converged
    assert closed.verify()
    assert not dataclasses.replace(closed, upper=0.99 * closed.upper, lower=0.0).verify()


def test_branch_and_bound_stops_at_its_step_limit_with_valid_bounds():
    M, blocks = stored_problem(hard_case(__file__, "wide_gaps.json")["real 2"])
    stopped, closed = mu(M, blocks, gap=1e-4, max_steps=5), mu(M, blocks, gap=1e-4)
    assert not stopped.converged
    assert closed.upper < stopped.upper < mu(M, blocks).upper
    assert stopped.verify()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("M", "value"),
    [
        ([[1, 1e8], [0, 1]], 1),
        ([[1, 0, 0], [1e9, 2, 0], [5, 1e7, 0.5]], 2),
        ([[0, 4, 1e6], [1, 0, 1e6], [0, 0, 1]], 2),
        (np.eye(3), 1),
        (np.linalg.qr(np.arange(9).reshape(3, 3) ** 2 + 1j)[0], 1),
        (np.zeros((3, 3)), 0),
        (np.eye(3, k=1), 0),
    ],
)
def test_triangular_zero_and_repeated_singular_values(M, value, method):
    result = mu(M, [[1, 1]] * len(M), method=method)
    assert (result.lower, result.upper) == pytest.approx((value, value), rel=1e-5, abs=1e-12)
    assert result.verify()


def test_long_triangular_chain_stays_within_floating_point():
    result = mu(np.triu(np.full((20, 20), 1e6), 1) + np.eye(20), [[1, 1]] * 20)
    assert result.upper == pytest.approx(1, rel=1e-6)
    assert result.verify()


@pytest.mark.parametrize("method", METHODS)
def test_rounding_does_not_hide_a_real_mu(method):
    result = mu(5.34 + 1e-17j, [[-1, 0]], method=method)
    assert (result.lower, result.upper) == pytest.approx((5.34, 5.34), rel=1e-6)
    assert mu(5.34 + 1j, [[-1, 0]], method=method).upper < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_wide_matrix_keeps_all_its_columns(method):
    M = np.array([[1.0, 2, 30], [4, 5, 60]])
    assert mu(M, [[3, 2]], method=method).upper == pytest.approx(np.linalg.norm(M, 2), rel=1e-6)
    with pytest.raises(RobustError, match="must be 2×2, but it is 2×3"):
        mu(M, [[1, 1], [1, 1]], method=method)


def test_low_rank_blocks_are_compressed_without_changing_the_answer():
    rng = np.random.default_rng(1)
    M = random_complex(rng, 18, 2) @ random_complex(rng, 2, 18)
    blocks = [Full(8), Full(2), Full(8)]
    result = mu(M, blocks)
    assert result.upper == pytest.approx(raw_slicot(M, blocks), rel=1e-6)
    assert result.lower == pytest.approx(result.upper, rel=1e-5)
    assert result.verify()


def test_sweep_equals_separate_solves_even_through_jumps_and_zeros():
    rng = np.random.default_rng(2)
    A, B = random_complex(rng, 2, 5, 5)
    stack = [A + t * B for t in np.linspace(0, 1, 20)] + [0 * A, np.triu(A), 1e30 * B, A]
    blocks = [Full(1), Full(2), Full(1), Full(1)]
    result = mu(np.stack(stack, axis=2), blocks, np.arange(24.0)[::-1])
    assert result.upper == pytest.approx([mu(M, blocks).upper for M in stack], rel=1e-6)
    assert result.omega.tolist() == list(range(23, -1, -1))
    assert result.verify()


def test_upper_bound_is_the_norm_at_the_scalings_even_when_loose():
    M = random_complex(np.random.default_rng(3), 6, 6)
    result = mu(M, [Full(1)] * 6, rtol=0.1)
    left, right, _ = result.scalings
    assert result.upper == pytest.approx(np.linalg.norm(left @ M @ np.linalg.inv(right), 2), rel=1e-10)


def test_verify_catches_false_claims():
    result = mu(random_complex(np.random.default_rng(4), 4, 4), [RealScalar(2), Full(2)])
    assert result.verify()
    assert "do not prove" in str(dataclasses.replace(result, upper=0.99 * result.upper, lower=0.0).verify())
    assert "not 1/lower" in str(dataclasses.replace(result, lower=0.9 * result.lower).verify())
    assert "not singular" in str(dataclasses.replace(result, delta=-result.delta).verify())
    assert "structure" in str(dataclasses.replace(result, delta=1j * result.delta).verify())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1, np.nan], [0, 1]], [[2, 2]]), {}, r"NaN or infinity, first at index \(0, 1\)"),
        (([1, 2], [[2, 2]]), {}, "shape"),
        (([[1, 2], [3]], [[2, 2]]), {}, "matrix of numbers"),
        (("text", [[1, 1]]), {}, "matrix of numbers"),
        ((None, [[1, 1]]), {}, "matrix of numbers"),
        ((np.eye(2), []), {}, "at least one block"),
        ((np.eye(2), [2, 2]), {}, "not a block"),
        ((np.eye(2), [[1.5, 0]]), {}, "not a block"),
        ((np.eye(2), [[-2, 2]]), {}, "not a block"),
        ((np.eye(2), [[3, 3]]), {}, "do not fit"),
        ((np.ones((2, 2, 3)), [[2, 2]]), {}, "omega is missing"),
        ((np.ones((2, 2, 3)), [[2, 2]], [1, 2]), {}, "omega has 2"),
        ((np.ones((2, 2, 2)), [[2, 2]], [1, np.nan]), {}, "omega must"),
        ((np.eye(2), [[2, 2]]), {"method": "fats"}, "Did you mean 'fast'"),
        ((np.eye(2), [[2, 0]]), {"method": "slicot"}, "no repeated scalar"),
        ((np.eye(2), [[2, 2]]), {"rtol": 0}, "rtol"),
        ((np.eye(2), [[2, 2]]), {"gap": 0.1}, "no RealScalar"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(RobustError, match=message):
        robust.mu(*arguments, **options)


def test_a_call_that_never_returns_is_stopped():
    assert within_time(time.sleep, 1000, seconds=0.5) is None
    assert within_time(abs, -2, seconds=60) == 2


@pytest.mark.parametrize("seed", range(4))
def test_a_nearly_real_repeated_block_has_scalings_that_prove_its_bound(seed):
    """G is then huge, and D cancels digits of M."""
    rng = np.random.default_rng(seed)
    for imaginary in 10 ** rng.uniform(-10, -4, 50):
        M = rng.normal(size=(3, 3)) * (1 + 1j * imaginary * rng.normal(size=(3, 3)))
        M[1, :2] = M[0, 2] = M[2, 2] = 0
        M[1, 2] *= imaginary ** rng.uniform(1, 2.5)
        assert mu(M, [RealScalar(2), Full(1)], lower=False).verify()


@pytest.mark.parametrize("seed", range(40))
def test_a_nearly_nilpotent_matrix_is_bounded_above_its_spectral_radius(seed):
    """[[a, b], [c, −a]] has the eigenvalues ±√(a² + bc), which are computed exactly here. D cancels most digits."""
    a, b = np.random.default_rng(seed).uniform(0.5, 2, 2)
    c = -a * a / b * (1 + 1e-15)
    radius = float(abs(Fraction(a) ** 2 + Fraction(b) * Fraction(c))) ** 0.5
    assert mu([[a, b], [c, -a]], [ComplexScalar(2)], lower=False).upper >= radius


@pytest.mark.parametrize("size", [3, 6, 8])
def test_a_nilpotent_matrix_has_no_lower_bound_from_rounding(size):
    lower_ones = np.tril(np.ones((size, size)))
    basis = lower_ones @ lower_ones.T
    M = np.round(basis @ np.eye(size, k=1) @ np.linalg.inv(basis))
    assert not np.linalg.matrix_power(M, size).any()
    assert mu(M, [[size, 0]]).lower < 1e-6
