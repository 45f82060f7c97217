"""Large state-space models beside a delay, which a proof takes by their modes."""

import numpy as np
import pytest

from oracles.problems import random_system
from robust import mu, system
from robust.proofs.modal import modal_part


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_no_frequency_beats_the_certified_peak(seed):
    plant = random_system(np.random.default_rng(seed), 80, 2)
    poles, V = np.linalg.eig(plant.A)
    s = 1j * np.geomspace(1e-3, 1e3, 60_000)[:, None, None]
    response = (plant.C @ V / (s - poles)) @ np.linalg.solve(V, plant.B) * np.exp(-0.3 * s) + 0.5 * np.eye(2)
    right = np.linalg.norm(response, 2, axis=(1, 2)).max()
    G = system(plant)
    result = mu(G * system("exp(-0.3s)") + 0.5 * np.eye(2), [[2, 2]])
    assert modal_part(G) is not None
    assert result.guarantee == "certified"
    assert right <= result.peak < 1.001 * right
    assert result.verify()
