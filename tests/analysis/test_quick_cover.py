"""The cover on an atlas proves what is true and nothing lower, and serves the example."""

import numpy as np
import pytest

import robust
from robust.analysis import proof
from robust.analysis.cells.aim import Aim
from robust.analysis.cells.quick import quick_cover
from robust.analysis.kernels import along
from robust.analysis.model import model_of
from robust.ssv.blocks import structure_of


@pytest.mark.parametrize("seed", range(20))
def test_the_norm_along_an_interval_against_a_dense_search(seed):
    rng = np.random.default_rng(seed)
    shape = (1, 13, *rng.integers(1, 5, 2))
    coefficients = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.7 ** np.arange(13)[
        :, None, None
    ]
    ends = np.sort(rng.uniform(-1, 1, 2))
    values = np.tensordot(np.linspace(*ends, 4001)[:, None] ** np.arange(13), coefficients[0], 1)
    peak = np.linalg.norm(values, 2, axis=(1, 2)).max()
    factors = np.array([1 - 1e-4, 1 + 1e-6])[:, None, None] * np.ones(shape[2:]) / peak
    holds, doubts = np.empty(2, bool), np.empty(2)
    cells = np.zeros(2, np.int64), np.array([ends, ends]), factors
    along.check_cells(
        coefficients.reshape(1, 13, -1).view(float),
        np.zeros((1, *shape[2:])),
        *cells,
        1e-14,
        1e-6,
        holds,
        doubts,
    )
    assert holds.tolist() == [True, False]


@pytest.mark.parametrize("damping", [1e-1, 1e-3, 1e-5])
def test_no_level_under_a_narrow_peak_is_proved(damping):
    """The delay leaves the resonance's height as it is."""
    model = model_of(robust.system(f"exp(-2s) / (s^2 + {2 * damping!r}s + 1)"))
    peak = 1 / (2 * damping * np.sqrt(1 - damping**2))

    def cover(level):
        return quick_cover(
            model, Aim(structure_of([[1, 1]]), False, lambda: level, lambda *_: None, 1e-7, 1e-7)
        )

    assert cover(peak * (1 + 1e-4)) is not None
    assert cover(peak * (1 - 1e-6)) is None


def test_an_integrator_that_is_left_gets_no_cover():
    model = model_of(robust.system("1/s^2") * robust.feedback(1, "0.3 exp(-s)/s"))
    assert (
        quick_cover(model, Aim(structure_of([[1, 1]]), False, lambda: 1e9, lambda *_: None, 1e-3, 1e-3))
        is None
    )


def test_the_example_needs_no_other_route_and_agrees_with_it(column, monkeypatch):
    def figures():
        found = robust.analyze(column, ["T4"], eps=[5, 3])
        assert found.guarantee == "certified"
        return [found.mu_rp, found.mu_rs, found.nominal_performance, found.worst_case_gain]

    with monkeypatch.context() as patch:
        patch.setattr(proof, "cover_by_cells", None)
        quick = figures()
        found = robust.analyze(column, ["T4"], eps=[5, 3])
        assert robust.mu(found.N, found.blocks).verify()
    monkeypatch.setattr(proof, "quick_cover", lambda *_: None)
    assert quick == pytest.approx(figures(), rel=1e-4)
