"""`simulate` on a user's linear and nonlinear models."""

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import robust
from robust import RobustError, Scenario, analyze, simulate
from tests.conftest import study_text

STEP = Scenario(60, disturbances={"FI.1": [[0, 0.5]]}, step=0.02)


def tank_rates(t, x, u, params):
    """A level over a valve that follows in a millisecond, which makes it stiff."""
    return [(x[1] + u[0] - u[2] * np.sqrt(x[0])) / 2, (u[1] - x[1]) * 1e5]


def tank(rates=tank_rates, inputs=("FI_1", "valve", "drain"), **options):
    return control.nlsys(
        rates, lambda t, x, u, params: x[0], states=2, inputs=list(inputs), outputs="h", **options
    )


POINT = control.OperatingPoint(np.array([4.0, 1.0]), np.array([1.0, 1.0, 1.0]))


@pytest.fixture
def loop(study_file):
    text = study_text([["4/(8s+1)", "4/(8s+1)"]], ["valve"], ["h"], ["FI.1"])
    return analyze(robust.load_study(study_file(text=text)), kc=0.2, ti=4)


@pytest.mark.long
def test_a_stiff_nonlinear_model_against_scipy(loop):
    def closed(t, x):
        return [(2.5 - 0.2 * (x[0] - 4 + x[1] / 4) - np.sqrt(x[0])) / 2, x[0] - 4]

    run = simulate(loop, STEP, plant=(tank(), POINT))
    truth = (
        solve_ivp(closed, (0, 60), [4, 0], t_eval=np.minimum(run.time, 60), rtol=1e-10, atol=1e-12).y[0] - 4
    )
    assert run.outputs["h"] == pytest.approx(truth, abs=2e-3)
    assert (
        np.abs(simulate(loop, STEP).outputs["h"] - truth).max() > 6e-3
    )  # which the linear model does not meet


def test_a_model_that_leaves_its_domain_has_diverged(loop):
    run = simulate(
        loop, Scenario(60, disturbances={"FI.1": [[0, -9]]}, limits={"valve": [-1, 1]}), plant=(tank(), POINT)
    )
    assert run.diverged


@pytest.mark.long
@pytest.mark.parametrize(
    "plant",
    [
        [["6/(5s+1)", "3/(8s+1)"]],
        robust.TransferMatrix([["3/(8s+1)", 7, "6/(5s+1)"]], ["FI.1", "spare", "valve"], ["h"]),
        control.ss(np.diag([-0.2, -0.125]), np.diag([1.2, 0.375]), [[1, 1]], 0),
        control.c2d(control.ss(np.diag([-0.2, -0.125]), np.diag([1.2, 0.375]), [[1, 1]], 0), 2),
    ],
)
def test_any_plain_system(loop, study_file, plant):
    text = study_text([["6/(5s+1)", "3/(8s+1)"]], ["valve"], ["h"], ["FI.1"])
    there = analyze(robust.load_study(study_file(text=text)), kc=0.2, ti=4)
    assert simulate(loop, STEP, plant=plant).iae == pytest.approx(simulate(there, STEP).iae, rel=1e-6)


def test_a_system_needs_only_the_signals_in_use(loop):
    setpoint = Scenario(60, setpoints={"h": [[0, 1]]})
    recycle = robust.feedback("4 exp(-s)/(8s+1)", "0.1 exp(-3s)")
    assert simulate(loop, setpoint, plant=recycle).outputs["h"][-1] == pytest.approx(1, abs=1e-2)
    assert simulate(loop, setpoint, plant="4/(8s+1)").iae == pytest.approx(simulate(loop, setpoint).iae)
    with pytest.raises(RobustError, match=r"no signal 'FI\.1'"):
        simulate(loop, STEP, plant=recycle)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (tank(), "needs its operating point"),
        ((tank(), [4, 1]), "OperatingPoint"),
        ((tank(), control.OperatingPoint([4.0], [1, 1, 1])), "needs 2 finite states"),
        ((tank(), control.OperatingPoint([4.5, 1], [1, 1, 1])), "no steady state"),
        ((tank(inputs=("feed", "valve", "drain")), POINT), r"no input 'FI\.1'"),
        ((tank(dt=1), POINT), "continuous time"),
        (robust.system("k/(s+1)", [robust.Parameter("k", 1, 0, 2)]), "not ranges"),
    ],
)
def test_bad_plants(loop, plant, message):
    with pytest.raises(RobustError, match=message):
        simulate(loop, STEP, plant=plant)
