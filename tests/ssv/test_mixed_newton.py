"""Newton's method for real numbers beside full blocks, against a closed form and the interior-point method."""

import numpy as np
import pytest

import robust
from oracles.problems import random_system
from robust import Full, RealScalar, mu
from robust.ssv.blocks import structure_of
from robust.ssv.upper import upper_bounds

OMEGA = np.logspace(-2, 2, 60)


@pytest.mark.parametrize("seed", range(5))
def test_one_real_and_one_complex_number_by_brute_force(seed):
    """With these two blocks the D,G bound is μ, so at 1/μ the worst real δ just lets the other destabilize."""
    M = random_system(np.random.default_rng(seed), 6, 2)(1j * OMEGA)
    result = mu(M, [RealScalar(1), Full(1)], OMEGA, lower=False)
    assert result.converged
    assert result.verify()

    def worst_gain(level):
        delta = np.linspace(-1, 1, 20_001)[:, None] / level
        return np.abs(M[1, 1] + M[1, 0] * M[0, 1] * delta / (1 - M[0, 0] * delta)).max(axis=0) / level

    assert (worst_gain(result.upper) <= 1 + 1e-9).all()
    assert (worst_gain(0.999 * result.upper) > 1).all()


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_the_interior_point_method_from_any_start(seed):
    rng = np.random.default_rng(seed)
    blocks = [RealScalar(1)] * rng.integers(1, 4) + [Full(*rng.integers(1, 3, 2)) for _ in range(2)]
    structure = structure_of([blocks[k] for k in rng.permutation(len(blocks))])
    ends = rng.normal(size=(2, *structure.shape, 2)) @ [1, 1j]
    M = (ends[0] + np.linspace(0, 1, 20)[:, None, None] * ends[1]) * 10 ** rng.uniform(-30, 30)
    right = upper_bounds(M, structure, centred=True)
    for start in (None, right, right[::-1]):
        found = upper_bounds(M, structure, start=start)
        assert found.value == pytest.approx(right.value, rel=1e-5, abs=0)
        assert (found.evaluate(M) <= found.value * (1 + 1e-5)).all()


@pytest.mark.parametrize("noise", [0, 1e-17, 1e-14])
def test_rounding_in_an_imaginary_part_hides_no_real_mu(noise):
    stack = np.array([[[2 + 1j * part, 0.1], [0.1, 0.1]] for part in (0.1, 1e-3, 1e-6, noise)])
    assert upper_bounds(stack, structure_of([RealScalar(1), Full(1)])).value[-1] >= 1.999


def test_the_bound_converges_where_two_real_blocks_see_nearly_the_same_signal():
    # From a tuned loop near steady state, where the third column is nearly twice the first.
    real = [
        [3.517493e-08, -1.104253e-05, 7.034986e-08, 7.399714e-08],
        [3.110903e-03, -9.949791e-01, 6.221806e-03, 6.550993e-03],
        [3.417553e-03, -1.489280e00, 6.835106e-03, 7.339484e-03],
        [1.000018e00, -5.521264e-03, 2.000035e00, 3.699857e-05],
    ]
    imag = [
        [6.835106e-09, -2.978560e-06, 1.367021e-08, 1.467897e-08],
        [-2.005815e-04, -7.115809e-03, -4.011630e-04, -3.967127e-04],
        [-1.000018e03, 5.521264e00, -1.000035e03, -3.699857e-02],
        [3.417553e-06, -1.489280e-03, 6.835106e-06, 7.339484e-06],
    ]
    nudged = (real + 1j * np.array(imag))[..., None] * (
        1 + 1e-7 * np.random.default_rng(0).normal(size=(4, 4, 50))
    )
    result = mu(nudged, [[-1, 0]] * 3 + [[1, 1]], np.arange(50.0), lower=False)
    assert result.converged
    assert result.upper == pytest.approx(result.upper.min(), rel=1e-3)
    assert result.verify()


@pytest.mark.parametrize("seed", range(6))
def test_full_scalings_beside_a_dead_time_of_any_phase_are_no_looser_than_diagonal_ones(seed):
    rng = np.random.default_rng(seed)
    M = 1e-4 * (rng.normal(size=(6, 6)) + 1j * rng.normal(size=(6, 6)))
    M[0, 0], M[1, 1], M[2:5, 2:5] = 1 - 1e3j, -1 - 1e3j, M[2:5, 2:5] - 0.24 * np.eye(3)
    M[2:, 0], M[0, 5] = 0.4, 2.0
    repeated = robust.mu(M, [[-1, 0], [-1, 0], [-3, 0], [1, 1]])
    assert repeated.upper <= robust.mu(M, [[-1, 0]] * 5 + [[1, 1]]).upper * (1 + 1e-5)
    assert repeated.verify()
