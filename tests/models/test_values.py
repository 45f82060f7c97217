"""Models are values: they cannot be changed, they show the user's own plane, and they can be sent and shared."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import flint
import numpy as np
import pytest

import robust
from robust import Parameter, RobustError, feedback, system

SAMPLED = ct.tf([1, 0.2], [1, -0.25, -0.125], 0.1)
MODELS = {
    "text": lambda: system("exp(-s) / (5s + 1)"),
    "state space": lambda: system(ct.ss(-1, 1, 1, 0)),
    "loop": lambda: feedback(system("exp(-s) / (5s + 1)") * "2 + 0.4/s"),
    "uncertain": lambda: feedback(system("k exp(-s) / (5s + 1)", [Parameter("k", 1, 0.5, 2)])),
}


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_a_sampled_model_shows_z(form):
    G, omega = system(form(SAMPLED)), np.array([0, 1, 10, 10 * np.pi])
    assert np.sort_complex(G.poles) == pytest.approx([-0.25, 0.5])
    assert G.response(omega).ravel() == pytest.approx(SAMPLED(np.exp(0.1j * omega)))
    assert G(0.3 + 2j).item() == pytest.approx(SAMPLED(0.3 + 2j))
    assert feedback(G).response(omega).ravel() == pytest.approx(ct.feedback(SAMPLED)(np.exp(0.1j * omega)))


def test_an_unstated_sample_time_takes_its_neighbours():
    unstated = system(ct.tf([1], [1, -0.5], True))
    assert unstated.dt is True
    joined = unstated * SAMPLED
    assert joined.dt == 0.1
    assert joined(2j).item() == pytest.approx(SAMPLED(2j) / (2j - 0.5))
    with pytest.raises(RobustError, match="mix sample times"):
        joined * ct.tf([1], [1, 0], 0.2)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("attribute", ["inputs", "dt", "new"])
def test_a_model_cannot_be_changed(name, attribute):
    with pytest.raises(AttributeError):
        setattr(MODELS[name](), attribute, ("u",))


def test_a_model_keeps_no_array_of_its_callers():
    A, gains = -np.ones((1, 1)), np.ones((1, 1))
    models = robust.state_space(A, 1, 1, 0), robust.TransferMatrix.from_arrays(gains, 1.0)
    A[:], gains[:] = 1, 5
    for G in models:
        G.poles[:] = 7
        with pytest.raises(ValueError, match="read-only"):
            G.realization.A[:] = 7
        assert (G(0).item(), *G.poles) == pytest.approx((1, -1))


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_has_been_analyzed_can_be_sent(name):
    G = MODELS[name]()
    before = robust.disk_margins(G).lower
    assert robust.disk_margins(pickle.loads(pickle.dumps(G))).lower == pytest.approx(before, rel=1e-4)


@pytest.mark.long
def test_a_result_can_be_sent():
    for question in (robust.mu, robust.stability_margin, robust.worst_case_gain):
        result = question(MODELS["uncertain"]())
        assert repr(copy := pickle.loads(pickle.dumps(result))) == repr(result)
        assert copy.verify()


def test_a_verdict_says_how_it_is_known():
    assert feedback(system("1 / (s + 1)^3")).stability().guarantee == "certified"
    loop = MODELS["loop"]()
    assert (loop.stability().guarantee, repr(loop.stability())) == ("sampled", "Stable (sampled).")
    assert robust.mu(loop, [[1, 1]]).stability.guarantee == "certified"


def test_the_route_to_an_answer_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "robust"):
        robust.disk_margins("exp(-s) / (5s + 1)", 2)
    assert {"robust.models.stability.count", "robust.proofs.prove"} <= {x.name for x in caplog.records}


@pytest.mark.long
def test_threads_agree_and_leave_the_precision_of_flint_alone():
    def margin(gain):
        return robust.disk_margins(f"{gain} / (s + 1)^7").lower

    before, gains = flint.ctx.prec, np.linspace(0.5, 1.5, 24)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(margin, gains)) == pytest.approx([margin(gain) for gain in gains], rel=1e-9)
    assert flint.ctx.prec == before


def test_an_ideal_decoupler_leaves_each_loop_its_own_sensitivity():
    rows = [["2 / (5s + 1)", "1 / (3s + 1)"], ["1 / (4s + 1)", "3 / (2s + 1)"]]
    G, K = system(rows), system([["1 + 1/s", 0], [0, "0.2 + 0.6/s"]])
    decoupler = G**-1 * system([[rows[0][0], 0], [0, rows[1][1]]])
    s = 1j * np.geomspace(1e-2, 1e2, 20_000)
    loops = np.array([2 / (5 * s + 1) * (1 + 1 / s), 3 / (2 * s + 1) * (0.2 + 0.6 / s)])
    result = robust.mu(feedback(np.eye(2), G * decoupler * K), [[2, 2]])
    assert result.nominally_stable
    assert result.peak == pytest.approx(np.abs(1 / (1 + loops)).max(), rel=1e-4)
