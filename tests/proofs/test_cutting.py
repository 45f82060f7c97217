"""A parameter that recurs in many entries, against brute force over its range."""

import dataclasses

import numpy as np
import pytest

from robust import Parameter, feedback, stability_margin, system, worst_case_gain

pytestmark = pytest.mark.long

OMEGA = np.geomspace(1e-3, 30, 3000)
S = 1j * OMEGA[:, None, None]


def shared_lag(seed, f):
    """A 3×3 PI loop's sensitivity, and its return difference in NumPy for any value of the parameter."""
    rng = np.random.default_rng(seed)
    gains = (np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3))).round(2)
    lags, delays = rng.uniform(8, 20, (3, 3)).round(1), rng.uniform(1, 4, (3, 3)).round(1)
    entries = [
        [f"{k} exp(-{delay}s) / ({lag} f s + 1)" for k, lag, delay in zip(*row, strict=True)]
        for row in zip(gains, lags, delays, strict=True)
    ]
    loop = feedback(np.eye(3), system(entries, [f]) * system("1.5 + 0.12/s"))
    return loop, lambda x: np.eye(3) + gains * np.exp(-delays * S) / (lags * x * S + 1) * (1.5 + 0.12 / S)


@pytest.mark.parametrize(("seed", "low", "high"), [(0, 0.8, 1.2), (2, 0.9, 2)])
def test_the_worst_gain_over_a_lag_in_nine_entries(seed, low, high):
    loop, difference = shared_lag(seed, Parameter("f", 1, low, high))
    right = max(1 / np.linalg.svd(difference(x), compute_uv=False).min() for x in np.linspace(low, high, 21))
    result = worst_case_gain(loop)
    assert result.guarantee == "certified"
    assert right <= result.upper < 1.005 * right
    assert result.lower == pytest.approx(right, rel=1e-3)
    assert result.verify()


def resonances(p, damping):
    """Six resonances that one parameter moves past a fixed one. The gain is highest well inside the range."""
    entries = [f"{k} / (s^2 + {2 * damping} s + {k} p)" for k in (1, 2, 3, 4, 5, 6)]
    fixed = system(f"0.02 / (s^2 + {2 * damping} s + 3.21)")

    def response(x, s):
        moved = sum(k / (s**2 + 2 * damping * s + k * x) for k in range(1, 7))
        return moved * 0.02 / (s**2 + 2 * damping * s + 3.21)

    return fixed * system([entries], [p]) * np.ones((6, 1)), response


def test_a_worst_case_inside_the_range_is_found_and_covered():
    G, response = resonances(Parameter("p", 1, 0.9, 1.2), 0.02)
    values, s = np.linspace(0.9, 1.2, 1201), 1j * np.linspace(1.7, 1.9, 1001)
    gains = abs(response(values[:, None], s)).max(axis=1)
    result = worst_case_gain(G)
    assert gains.max() > 2 * max(gains[0], gains[400], gains[-1])
    assert gains.max() <= result.upper < 1.01 * gains.max()
    assert result.worst["p"] == pytest.approx(values[gains.argmax()], abs=2e-3)
    assert result.guarantee == "certified"
    assert not dataclasses.replace(result, upper=0.97 * gains.max()).verify()


def test_an_island_of_instability_ends_the_margin():
    def is_stable(x):
        stiffness = np.diag([*(x * np.arange(1, 7)), 3.21])
        stiffness[:6, 6], stiffness[6, :6] = 0.12 * np.arange(1, 7), -0.02
        A = np.block([[np.zeros((7, 7)), np.eye(7)], [-stiffness, -0.04 * np.eye(7)]])
        return np.linalg.eigvals(A).real.max() < 0

    level = next(t for t in np.arange(0, 1, 5e-4) if not (is_stable(1 + 0.2 * t) and is_stable(1 - 0.1 * t)))
    assert is_stable(0.9)
    assert is_stable(1.2)
    result = stability_margin(feedback(0.12 * resonances(Parameter("p", 1, 0.9, 1.2), 0.02)[0]))
    assert 0.98 * level < result.lower <= level
    assert result.upper == pytest.approx(level, abs=2e-3)
    assert result.verify()
