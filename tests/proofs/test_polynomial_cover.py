"""The cover on a piecewise polynomial proves what is true and nothing lower, and serves the example."""

import numpy as np
import pytest

import robust
from robust.analysis.peak import response_of
from robust.models.verdict import Rigor
from robust.proofs import prove as proof
from robust.proofs.driver import cover
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.cover import PolynomialCovering
from robust.proofs.polynomial.kernels import along
from robust.proofs.polynomial.piecewise import piecewise_polynomial
from robust.proofs.target import TargetLevel
from robust.ssv.blocks import structure_of
from robust.study.tune import tune_set


def is_proved(model, target):
    try:
        cover(PolynomialCovering.of(model, target, 0.0))
    except NoProof:
        return False
    return True


def no_proof(*_):
    raise NoProof("the test says so")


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
    model = response_of(robust.system(f"exp(-2s) / (s^2 + {2 * damping!r}s + 1)"))
    peak = 1 / (2 * damping * np.sqrt(1 - damping**2))

    def holds(level):
        return is_proved(
            model, TargetLevel(structure_of([[1, 1]]), False, lambda: level, lambda *_: None, 1e-7, 1e-7)
        )

    assert holds(peak * (1 + 1e-4))
    assert not holds(peak * (1 - 1e-6))


def test_an_integrator_that_is_left_gets_no_cover():
    model = response_of(robust.system("1/s^2") * robust.feedback(1, "0.3 exp(-s)/s"))
    assert not is_proved(
        model, TargetLevel(structure_of([[1, 1]]), False, lambda: 1e9, lambda *_: None, 1e-3, 1e-3)
    )


def test_a_cell_that_leaves_its_piece_proves_nothing():
    piecewise = piecewise_polynomial(robust.system("exp(-2s) / (s + 1)"))
    aim = TargetLevel(structure_of([[1, 1]]), False, lambda: 1e9, lambda *_: None, 1e-3, 1e-3)
    with pytest.raises(NoProof, match="beyond its piece"):
        PolynomialCovering(piecewise, (slice(None), slice(None)), aim).test(
            (piecewise.edges[[1]], piecewise.edges[[3]])
        )


def test_the_example_needs_no_other_route_and_agrees_with_it(column, monkeypatch):
    def figures():
        found = robust.analyze(column, ["T4"], eps=[5, 3])
        assert found.guarantee == "certified"
        return [found.mu_rp, found.mu_rs, found.nominal_performance, found.worst_case_gain]

    with monkeypatch.context() as patch:
        patch.setattr(proof, "LinearCovering", None)
        quick = figures()
        found = robust.analyze(column, ["T4"], eps=[5, 3])
        assert robust.mu(found.N, found.blocks).verify()
    monkeypatch.setattr(PolynomialCovering, "of", no_proof)
    assert quick == pytest.approx(figures(), rel=1e-4)


@pytest.mark.long
def test_every_cell_holds_when_cells_and_pieces_are_cut_together():
    """A flat μ with moving scalings has cells and pieces cut in the same round."""
    rng = np.random.default_rng(0)
    for _ in range(25):
        damping, delay, gain = 10 ** rng.uniform([-3, -1, -1], [-1, 1, 0])
        above, below = f"(s^2 + {6 * damping}s + 1.3)", f"(s^2 + {2 * damping}s + 1.2)"
        rows = [
            [f"{0.02 * gain} exp(-{delay}s)/(s + 1)", f"{above}/({below}(0.1s + 1))"],
            [f"{below}/{above}", 0],
        ]
        result = robust.mu(robust.system(rows), [[1, 1], [1, 1]], lower=False)
        assert result.guarantee == "certified"
        assert result.verify()
        certificate = result._evidence.proof.certificate
        assert (certificate.low < certificate.high).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("disturbance", "weight"),
    [("1/(5s+1) + 1e-13/s", "0.4 + 0.02/s"), ("1/(5s+1)", "0.4 + 0.02/s + 1e-12/s^2")],
)
def test_a_faint_integrator_gets_no_certificate_and_no_low_rank(study_file, disturbance, weight):
    text = f"""
        format = 1
        signals = {{ inputs = ["u"], outputs = ["y"], disturbances = ["d"] }}
        model.y = {{ u = "exp(-s)/(10s+1)", d = "{disturbance}" }}
        uncertainty.G = "(s+0.2)/(0.5s+1)"
        performance.weight = "{weight}"
        controller.type = "imc"
    """
    study = robust.load_study(study_file(text=text))
    assert robust.analyze(study, eps=5).guarantee != "certified"
    ranked = tune_set(study, (), "feedforward", Rigor.RANKED)
    assert ranked.status == "infeasible" or ranked.mu_rp > 1
