"""The engines that can take the same model must agree on it."""

import numpy as np
import pytest

import robust
from robust import TransferMatrix
from robust.analysis.peak import QUICK_EFFORT, find_peak, response_of
from robust.peaks.search import Samples
from robust.proofs.driver import cover
from robust.proofs.linear.cover import LinearCovering
from robust.proofs.prove import Proof, prove_peak
from robust.proofs.target import TargetLevel
from robust.ssv.blocks import structure_of

SLACK = 1e-4


@pytest.mark.parametrize("blocks", [[[1, 1], [1, 1]], [[2, 2]], [[-1, 0], [1, 1]]])
@pytest.mark.parametrize("seed", range(3))
def test_intervals_and_cells_prove_the_same_level(seed, blocks):
    rng = np.random.default_rng(seed)
    dens = np.stack([rng.uniform(0.2, 5, (2, 2)), rng.uniform(0.2, 2, (2, 2)), np.ones((2, 2))], axis=2)
    model = response_of(TransferMatrix.from_polynomials(rng.normal(size=(2, 2, 2)), dens))
    structure = structure_of(blocks)
    peak = find_peak(model, structure, QUICK_EFFORT)
    claim = peak.claim

    def bound(omega):
        return np.array([robust.mu(M, blocks, lower=False).upper for M in claim.model.response(omega)])

    def samples():
        return Samples.known(bound, peak.sweep.omega, peak.sweep.upper.value)

    by_intervals = prove_peak(claim, samples(), 1e-6, SLACK)
    target = TargetLevel.above(samples(), structure, False, 1e-6, SLACK, 1e-2)
    cover(cells := LinearCovering(claim.model, target, peak.omega))
    by_cells = Proof(target.level, cells.certificate())
    assert by_cells.level == pytest.approx(by_intervals.level, rel=10 * SLACK)
    for proof in (by_intervals, by_cells):
        assert not proof.failures(claim, proof.level)
        assert proof.failures(claim, 0.99 * peak.upper)
