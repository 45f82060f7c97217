"""Studies with integrators or unstable parts, and requests that would otherwise pass in silence."""

import numpy as np
import pytest

import robust
from robust import RobustError, Scenario, analyze, load_study, simulate, tune
from tests.conftest import study_text

S = 1j * np.geomspace(1e-6, 1e2, 200_001)


@pytest.fixture
def loop(study_file):
    def load(G, Gd, rest, Gs="0", Gd2="1/(s+1)", controller="pi"):
        rest += f'\n[controller]\ntype = "{controller}"\n'
        text = study_text([[G, Gd], [Gs, Gd2]], ["u"], ["y"], ["d"], ["T"], rest)
        return load_study(study_file(text=text))

    return load


@pytest.mark.long
@pytest.mark.parametrize("model", ["G", "Gd1"])
@pytest.mark.parametrize(
    ("G", "Gd", "Wp", "Wd"),
    [
        ("0.2 exp(-s)/s", "0.2/s", "1", "1"),
        ("0.2/s", "0.2/s", "1", "1"),
        ("0.2/s", "0.2/s", "0.5 + 0.01/s", "1"),
        ("0.2 exp(-s)/s", "0.2/s", "1", "1 + 0.01/s"),
        ("exp(-s)/(5s+1)", "0.1/s", "1", "1"),
        ("1/(5s+1)", "1/(s+1)", "1", "0.1/s"),
    ],
)
def test_an_integrating_disturbance_has_a_finite_mu(loop, model, G, Gd, Wp, Wd):
    study = loop(
        G, Gd, f'[uncertainty]\n{model} = 0.1\n[performance]\nweight = "{Wp}"\ndisturbances = "{Wd}"'
    )
    G, Gd, Wp, Wd = (robust.TransferMatrix(text)(S)[0, 0] for text in (G, Gd, Wp, Wd))
    gain = G * 2 * (1 + 1 / (10 * S))
    nominal, rs = np.abs(Wp * Gd * Wd / (1 + gain)), np.abs(0.1 * gain / (1 + gain))
    mu = nominal + rs if model == "G" else nominal / 2 + np.sqrt(nominal**2 / 4 + 0.1 * nominal)
    worst = nominal / (1 - rs) if model == "G" else 1.1 * nominal
    found = analyze(study, kc=2, ti=10)
    assert found.mu_rp == pytest.approx(mu.max(), rel=1e-4)
    assert found.worst_case_gain == pytest.approx(worst.max(), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("plant_lag", "load_lag"), [(0, 1), (1, 0)])
def test_a_level_whose_range_is_in_its_load_too_has_a_finite_mu(loop, plant_lag, load_lag):
    """One copy of k sees the load's integrator and the other does not, so each needs its own power of s."""
    lag = ["", "(k s + 1)"]
    rest = "[parameters]\nk = [0.16, 0.24]\n[performance]\nweight = 0.5\ninputs = 0.1"
    study = loop(f"k exp(-s) / (s {lag[plant_lag]})", f"k / (s {lag[load_lag]})", rest)
    k, s = np.linspace(0.16, 0.24, 9)[:, None], S[::20]
    C = 1.5 * (1 + 1 / (12 * s))
    y = k / (s * (k * s + 1) ** load_lag) / (1 + C * k * np.exp(-s) / (s * (k * s + 1) ** plant_lag))
    found = analyze(study, kc=1.5, ti=12)
    assert found.guarantee == "certified"
    assert found.worst_case_gain == pytest.approx(np.hypot(0.5 * abs(y), 0.1 * abs(C * y)).max(), rel=1e-3)

    result = robust.mu(found.N, found.blocks)
    assert result.verify()
    at = int(result.upper.argmax())
    left, right, g = (stack[..., at] for stack in result.scalings)
    A = left @ found.N(1j * result.omega[at]) @ np.linalg.inv(right)
    form = A.conj().T @ A + 1j * (g @ A - (g @ A).conj().T)
    assert np.sqrt(np.linalg.eigvalsh(form)[-1]) == pytest.approx(result.upper[at], rel=1e-4)


def test_an_integrator_that_is_not_cancelled_is_still_infeasible(loop):
    study = loop("1/(5s+1)", "1/s", '[uncertainty]\nG = 0.1\n[performance]\nweight = "1/s"')
    assert analyze(study, kc=2, ti=10).status == "infeasible"


def test_no_feedforward_cancels_a_ramp_with_a_plant_that_does_not_integrate(loop):
    study = loop("2/(5s+1)", "0.2/s", "[uncertainty]\nG = 0.1")
    assert analyze(study, "T", kc=2, ti=10).status == tune(study, "T").status == "singular"


def test_the_feedforward_loop_is_checked_beside_unstable_parts(loop):
    weights = "[uncertainty]\nG = 0.01"
    instant = analyze(loop("1/(5s-1)", "1/(s+1)", weights, "-2", "1"), "T", kc=-5, ti=10)
    assert instant.status == "unstable"
    assert "instantaneous" in instant.reason
    # F = −2, so that F and Gs alone have their poles at s² − 0.01s + 2 = 0.
    alone = analyze(loop("1/(s+1)", "1/(s+1)", weights, "0.5/(s^2-0.01s+1)", "1"), "T", kc=1, ti=10)
    assert alone.status == "unstable"
    assert "F and Gs" in alone.reason
    together = analyze(loop("1/(5s-1)", "1/(s+1)", weights), "T", kc=5, ti=10)
    assert together.status == "ok"
    assert "only together" in together.notes[0]


@pytest.mark.long
def test_pid_is_never_worse_than_pi(loop):
    pi, pid = (
        tune(loop("exp(-5s)", "1", "[uncertainty]\nG = 0.2", controller=kind)) for kind in ("pi", "pid")
    )
    assert pid.mu_rp <= pi.mu_rp * (1 + 1e-6)


def test_what_has_no_effect_or_is_too_coarse_gets_a_note(loop):
    study = loop("exp(-3s)/(10s+1)", "1", "[uncertainty]\nG = 0.2")
    assert "no effect" in analyze(study, kc=1, ti=10, fraction=5).notes[0]
    candidate, setpoints = analyze(study, kc=1, ti=10), {"y": [(200, 1)]}
    assert simulate(candidate, Scenario(300, setpoints=setpoints)).notes == []
    assert "too smooth" in simulate(candidate, Scenario(300, setpoints=setpoints, step=10)).notes[0]
    assert "too late" in simulate(candidate, Scenario(100, setpoints=setpoints)).notes[0]


def test_mistakes_are_named(loop):
    study = loop("1/(s+1)", "1", "")
    with pytest.raises(RobustError, match="names in start"):
        tune(study, controller=lambda k: k, start={"q": 1})
    with pytest.raises(RobustError, match="complex number"):
        study.G("a")
    with pytest.raises(RobustError, match="indexed by rank"):
        robust.screen(study)["T"]
