"""The descent's quadratic program against SciPy's solver."""

import numpy as np
import pytest
from scipy.optimize import minimize

from robust.tuning.kernels.quadratic import minimax_step


@pytest.mark.parametrize("seed", range(30))
def test_a_step_is_the_least_that_is_feasible(seed):
    rng = np.random.default_rng(seed)
    count, n = rng.integers(1, 12), rng.integers(1, 5)
    f, G, root = rng.normal(size=count), rng.normal(size=(count, n)), rng.normal(size=(n, n))
    if seed % 3 == 0:  # neighbouring frequencies may agree
        f, G = np.tile(f, 2), np.tile(G, (2, 1))
    B, low, high = root @ root.T + 0.1 * np.eye(n), -rng.random(n) * (rng.random(n) < 0.8), rng.random(n)
    z, weights = np.zeros(n + 1), np.zeros(len(f))
    minimax_step(f, G, B, low, high, z, weights)

    def cost(z):
        return z[n] + z[:n] @ B @ z[:n] / 2

    limits = {"type": "ineq", "fun": lambda z: z[n] - f - G @ z[:n]}
    bounds = [*zip(low, high, strict=True), (None, None)]
    peer = minimize(cost, np.append(np.zeros(n), f.max()), bounds=bounds, constraints=limits, tol=1e-12)
    assert limits["fun"](z).min() > -1e-9
    assert np.clip(z[:n], low, high) == pytest.approx(z[:n], abs=1e-9)
    assert weights.sum() == pytest.approx(1)
    assert cost(z) == pytest.approx(peer.fun, abs=1e-6)
