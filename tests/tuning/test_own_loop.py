import control
import numpy as np
import pytest

import robust
from robust import Dynamics, Parameter, RobustError, connect, system, tune
from robust.ssv.blocks import structure_of
from robust.tuning.measures import linearized
from tests.conftest import study_text


def open_loop(G, weight):
    """From d and u to the weighted error and to −y."""
    parts = [system(G, inputs="u", outputs="y"), system(1, inputs="d", outputs="y")]
    parts += [system(weight, inputs="y", outputs="e"), system(-1, inputs="y", outputs="m")]
    return connect(parts, ["d", "u"], ["e", "m"])


def pi(kc, ti):
    return control.tf([kc * ti, kc], [ti, 0])


def test_a_users_loop_tunes_as_the_same_study_does(study_file):
    G, W, Wp = "2 exp(-s)/(5s + 1)", "(s + 0.2)/(0.5s + 1)", "0.4 + 0.03/s"
    rest = f'[uncertainty]\nG = "{W}"\n[performance]\nweight = "{Wp}"\n[controller]\ntype = "pi"'
    study = tune(robust.load_study(study_file(text=study_text([[G]], "u", "y", rest=rest))))
    own = tune(
        open_loop(system(G) * (1 + system(W) * Dynamics("d")), Wp), controller=pi, start={"kc": 0.3, "ti": 5}
    )
    assert own.mu.peak == pytest.approx(study.mu_rp, rel=1e-3)
    assert robust.mu(own.closed_loop).peak == pytest.approx(own.mu.peak)
    assert own.controller(1j) == pytest.approx(pi(**own.parameters)(1j))


@pytest.mark.long
def test_ranges_are_tuned_at_least_as_well_as_on_a_grid():
    G = system("k exp(-theta s)/(tau s + 1)", [Parameter(name, 2.5, 2, 3) for name in ("k", "tau", "theta")])
    own = tune(open_loop(G, "0.4 + 0.03/s"), controller=pi, start={"kc": 0.2, "ti": 2.5})
    others = [
        robust.mu(system("0.4 + 0.03/s") * robust.feedback(1, G * pi(kc, ti)), lower=False).peak
        for kc in (0.05, 0.08, 0.12)
        for ti in (2, 3, 4)
    ]
    assert own.mu.peak <= min(others) < 1


@pytest.mark.long
@pytest.mark.parametrize("plant", ["k exp(-s)/(5s + 1)", "k exp(-s)/s", "2 exp(-s)/s", "k/(s - 0.2)"])
def test_a_weight_multiplied_into_the_plant_tunes_as_one_wired_beside_it(plant):
    G, Wp = system(plant, [Parameter("k", 2, 1.5, 2.5)]), system("0.4 + 0.01/s")
    start = {"kc": 0.2, "ti": 10}
    wired = tune(open_loop(G, Wp), controller=pi, start=start)
    for P in (system([[Wp], [1]]) * system([[1, -G]]), system([[Wp, -Wp * G], [1, -G]])):
        assert tune(P, controller=pi, start=start).mu.peak == pytest.approx(wired.mu.peak, rel=1e-3)


@pytest.mark.parametrize("start", [1.0, 300.0])
def test_a_real_range_alone_is_tuned_up_to_robust_stability(start):
    """μ falls as the gain rises, and the loop's ultimate gain is 8.502."""
    G = system("0.02 k exp(-s)/(5s + 1)", [Parameter("k", 1, 0.8, 1.2)])
    own = tune(open_loop(G, "(0.5s + 0.3)/(s + 0.01)"), controller=lambda kc: kc, start={"kc": start})
    assert 330 < own.parameters["kc"] < 8.502 / (0.02 * 1.2)


def test_open_ports_for_delta():
    P = system([[0, 0, 0.2], ["0.5/(s + 1)", 0.5, "0.5/(s + 1)"], ["-1/(s + 1)", -1, "-1/(s + 1)"]])
    own = tune(P, controller=pi, start={"kc": 1, "ti": 1}, blocks=[[1, 1], [1, 1]])
    assert own.mu.peak == pytest.approx(robust.mu(own.closed_loop, [[1, 1], [1, 1]]).peak)
    s = 1j * np.geomspace(1e-4, 1e3, 600)
    loops = [
        kc * (1 + 1 / (ti * s)) / (s + 1) for kc in 2.0 ** np.arange(-3, 8) for ti in 2.0 ** np.arange(-3, 8)
    ]
    by_grid = min(((0.2 * abs(L) + 0.5) / abs(1 + L)).max() for L in loops)  # μ of a single loop
    assert own.mu.peak <= by_grid * (1 + 1e-3)


@pytest.mark.long
def test_failures_are_named():
    with pytest.raises(RobustError, match="no stable setting"):
        tune(
            open_loop(Parameter("k", 1, 0.9, 1.1) * system("1/s^3"), 0.5),
            controller=pi,
            start={"kc": 1, "ti": 1},
        )
    with pytest.raises(RobustError, match="no signals for the performance"):
        tune(system("1/s"), controller=pi, start={"kc": 1, "ti": 1})


@pytest.mark.parametrize("blocks", [[[1, 1], [2, 2]], [[-1, 0], [2, 2]], [[-2, 0], [1, 1]]])
def test_the_gradient_of_mu_equals_its_difference_quotient(blocks):
    N, change = np.random.default_rng(3).normal(size=(2, 1, 3, 3, 2)) @ [1, 1j]
    slope = (linearized(N, structure_of(blocks), 1e-6, None).by_N * change).real.sum()
    above, below = (robust.mu(N[0] + step * change[0], blocks, rtol=1e-10).upper for step in (1e-4, -1e-4))
    assert slope == pytest.approx(np.log(above / below) / 2e-4, rel=1e-2)
