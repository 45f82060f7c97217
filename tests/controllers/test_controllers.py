from dataclasses import replace

import numpy as np
import pytest

import robust
from robust import RobustError, Scenario, TransferMatrix, analyze, load_study, simulate, tune
from robust.study.feedforward import static_feedforward
from tests.conftest import ROOT, study_text

WEIGHTS = '[uncertainty]\nG = "(s + 0.2) / (0.5s + 1)"\n[performance]\nweight = "0.4 + 0.01/s"\n'
# Ogunnaike and Ray's column, as recalled; the tests need only its unequal delays.
THREE = [
    ["0.66 e^-2.6s/(6.7s+1)", "-0.61 e^-3.5s/(8.64s+1)", "-0.0049 e^-s/(9.06s+1)"],
    ["1.11 e^-6.5s/(3.25s+1)", "-2.36 e^-3s/(5s+1)", "-0.01 e^-1.2s/(7.09s+1)"],
    ["-34.68 e^-9.2s/(8.15s+1)", "46.2 e^-9.4s/(10.9s+1)", "0.87 (11.61s+1) e^-s/((3.89s+1)(18.8s+1))"],
]


def controlled(study, **settings):
    return replace(study, controller=replace(study.controller, **settings))


@pytest.fixture
def square(study_file):
    def load(model, rest=WEIGHTS):
        names = [[f"{letter}{k}" for k in range(len(model))] for letter in "uy"]
        return load_study(study_file(text=study_text(model, *names, rest=rest)))

    return load


@pytest.fixture(scope="module")
def wood_berry():
    return load_study(ROOT / "examples" / "wood_berry.toml")


@pytest.mark.long
def test_blt_on_wood_berry_then_mu_optimal(wood_berry):
    blt = tune(controlled(wood_berry, method="blt"))
    assert blt.parameters == {
        "kc": pytest.approx([0.375, -0.075], rel=0.01),
        "ti": pytest.approx([8.29, 23.6], rel=0.01),
    }
    assert "2.545" in blt.notes[0]
    assert blt.settings[1].startswith("xB by S: Kc = -0.075")
    pi, pid = tune(wood_berry), tune(controlled(wood_berry, type="pid"))
    assert pid.mu_rp <= pi.mu_rp < blt.mu_rp
    assert analyze(wood_berry, **pid.parameters).mu_rp == pid.mu_rp
    assert pid.controller.to_control()(0.3j) == pytest.approx(pid.controller(0.3j))


def test_three_by_three_with_unequal_delays(square):
    study = square(
        THREE,
        WEIGHTS.replace(
            '"(s + 0.2) / (0.5s + 1)"', '{ weight = "(s + 0.2) / (0.5s + 1)", block = "diagonal" }'
        ),
    )
    study = controlled(study, type="pi")
    blt = tune(controlled(study, method="blt"))
    s = 1j * np.logspace(-3, 1, 20000)
    loop = np.eye(3) + np.einsum("ijk,jlk->kil", study.G(s), blt.controller(s))
    assert 20 * np.log10(np.abs(1 - 1 / np.linalg.det(loop)).max()) == pytest.approx(6, abs=1e-3)
    assert tune(study).mu_rp < blt.mu_rp


def test_pairing_is_checked(wood_berry):
    crossed = tune(controlled(wood_berry, pairing=("S", "R")))
    assert crossed.status == "unstable"
    assert "Niederlinski index is -0.99" in crossed.reason
    assert "xD with R, xB with S" in crossed.reason


@pytest.mark.long
@pytest.mark.parametrize("plant", ["exp(-s)/s", "exp(-0.2s)/(5s-1)", "1/(5s+1)", "-2/((s+1)(4s+1))"])
def test_pi_on_integrating_unstable_and_delay_free_plants(square, plant):
    result = tune(controlled(square([[plant]]), type="pi"))
    assert result.status == "ok"
    assert simulate(result, Scenario(1000, setpoints={"y0": [(0, 1)]})).outputs["y0"][-1] == pytest.approx(
        1, abs=1e-3
    )


def test_a_users_function_is_tuned_the_same_way(wood_berry):
    def build(k, reset):
        return [[f"{k[0]} (1 + {reset[0]}/s)", 0], [0, f"{k[1]} (1 + {reset[1]}/s)"]]

    own = tune(wood_berry, controller=build, start={"k": [0.2, -0.05], "reset": [0.1, 0.05]})
    assert own.mu_rp == pytest.approx(tune(wood_berry).mu_rp, rel=2e-3)
    assert analyze(wood_berry, controller=own.controller).mu_rp == pytest.approx(own.mu_rp)
    with pytest.raises(RobustError, match="must be 2×2"):
        tune(wood_berry, controller=lambda k: k, start={"k": 1})


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "orders", "zeros"),
    [
        ([["2 exp(-s)/(3s+1)^3"]], [3], []),
        ([["(1-2s) exp(-s)/((3s+1)(s+1)(5s+1))"]], [2], [0.5]),
        ([["(1-2s)^2/(3s+1)^3"]], [1], [0.5, 0.5]),
        ([["(s^2-s+1)/(2s+1)^4"]], [2], [0.5 + 0.75**0.5 * 1j]),
        ([["3 exp(-2s)"]], [1], []),
        ([["1/(s+1)", "2 exp(-3s)/(s+3)"], ["exp(-s)/(s+1)", "1/(s+1)"]], [1, 1], [1]),
        ([["1/(s+1)", "1/(s+2)"], ["1/(s+3)", "1/(s+1)"]], [2, 2], []),  # singular at high frequency
        ([["1/(s+1)", "0.1/(s+1)^2"], ["0.5/(2s+1)", "1/(s+1)^2"]], [2, 2], []),
        ([["(1-s)/(s+1)^2", 0], [0, "1/(s+1)^2"]], [1, 2], [1]),
        (THREE, [1, 1, 1], []),
    ],
)
def test_imc_for_any_stable_square_plant(square, model, orders, zeros):
    study = square(model)
    inverse = study.internal_model.inverse
    assert inverse.orders.tolist() == orders
    assert inverse.zeros == pytest.approx(zeros[: len(inverse.zeros)], rel=1e-5)
    result = analyze(study, eps=8)
    f = result.family.feedback.diagram(False, result.family.sampling).parts[0].system(result.values)
    Q = inverse.system * f
    assert result.status == "ok"
    assert np.linalg.eigvals(Q.realization.A).real.max() < 0
    # Without the delays the loops are decoupled, each its filter times an all-pass.
    for s in (0, 0.3j, 20j):
        expected = np.diag(np.abs(8 * s + 1) ** -np.array(orders, float))
        assert np.abs(inverse.G0(s) @ Q(s)) == pytest.approx(expected, abs=1e-6 * expected.max())


def test_only_the_output_that_needs_a_zero_gets_it(square):
    inverse = square([["(1-s)/(s+1)^2", 0], [0, "1/(s+1)"]]).internal_model.inverse
    assert np.diag(inverse.G0(1j) @ inverse.system(1j)) * (inverse.lag * 1j + 1) == pytest.approx([-1j, 1])


def test_imc_refuses_a_zero_on_the_axis(square):
    with pytest.raises(RobustError, match="zero on the imaginary axis"):
        tune(square([["(s^2+1)/(s+1)^3"]]))


def test_imc_exports_with_a_stated_pade_order(column):
    C = analyze(column, ["T4"], eps=5).controller
    assert C.to_control(pade_order=6)(0.2j) == pytest.approx(C(0.2j), rel=1e-6)


@pytest.mark.long
def test_mass_balance_equations_57_58_and_64():
    study = load_study(ROOT / "examples" / "methanol_water_scenarios.toml")
    gains = study.model[["D", "B"], :](0).real
    M, N = np.array([[[-0.3401, 0.8579], [0.3401, -0.8579]], [[0.1986, 0.1205], [0.8014, -0.1205]]])
    assert gains == pytest.approx(np.hstack([M, N]), abs=2e-4)
    result = tune(study, ["D", "B"])
    G, Gd1 = np.hsplit(study.model[:2, :](0).real, 2)
    A = np.linalg.solve(G, Gd1)
    assert -result.feedforward == pytest.approx(A @ np.linalg.inv(gains[:, 2:] - gains[:, :2] @ A))  # eq 63
    from_printed = static_feedforward(G, M, Gd1, N)
    assert from_printed == pytest.approx(np.array([[0.2641, 0.1423], [0.6920, 0.1719]]), abs=5e-5)
    assert (result.status, study.candidates[-1]) == ("ok", ("D", "B"))
    for names, step in ((["D", "B"], "F"), (["D", "B"], "z"), (["T4"], "z")):
        run = simulate(analyze(study, names, eps=10), Scenario(3000, {step: [(0, 1)]}), feedback=False)
        assert [y[-1] for y in run.outputs.values()] == pytest.approx([0, 0], abs=1e-8)
        assert np.abs(run.outputs["xB"]).max() > 0.01


@pytest.mark.long
def test_inner_loop_feedforward_is_equation_39(study_file):
    rng = np.random.default_rng(3)
    K = rng.uniform(-0.5, 0.5, (4, 6)) + 2 * np.eye(4, 6)
    K[2:, 4:] += np.eye(2)
    lags = [[5] * 6, [7] * 6, [2, 2, 1, 1, 3, 3], [2, 2, 1, 1, 3, 3]]
    model = TransferMatrix.from_arrays(K, lags, [[1], [2], [0], [0]]).to_text()
    text = study_text(model, ["u0", "u1", "v0", "v1"], ["y0", "y1", "h0", "h1"], ["d0", "d1"], rest=WEIGHTS)
    text = text.replace(', "v0", "v1"]', "]").replace(', "h0", "h1"]', "]")
    study = load_study(
        study_file(text=text + '[feedforward.inner_loops]\npairing = { h0 = "v0", h1 = "v1" }')
    )
    (G11, G12, Gd1), (G21, G22, Gd2) = (np.hsplit(rows, 3) for rows in np.vsplit(K, 2))
    B = Gd1 @ np.linalg.pinv(Gd2)
    result = next(c for c in robust.screen(study) if c.measurements)
    assert result.feedforward == pytest.approx(np.linalg.solve(B @ G21 - G11, G12 - B @ G22))
    run = simulate(result, Scenario(300, {"d0": [(0, 1)], "d1": [(9, -2)]}), feedback=False)
    assert [y[-1] for y in run.outputs.values()] == pytest.approx([0, 0], abs=1e-8)


def test_level_loops_reduce_to_the_mass_balance(study_file):
    levels = '[model.MD]\nL = "-0.34/s"\nV = "0.86/s"\nF = "0.2/s"\nz = "0.12/s"\nD = "-1/s"\n[uncertainty]'
    changes = (
        ("[uncertainty]", levels),
        ("[controller]", '[feedforward.inner_loops]\npairing = { MD = "D" }\n[controller]'),
    )
    assert load_study(study_file(*changes)).model["D", :].to_text() == [["-0.34", "0.86", "0.2", "0.12"]]
    with pytest.raises(RobustError, match="ahead of time"):
        load_study(study_file(*changes, ('"-1/s"', '"-exp(-s)/s"')))


def test_tuned_feedforward_beats_both_extremes(study_file):
    study = load_study(study_file(("z = 0.25", "z = 2.5")))
    alone, static = tune(study), tune(study, ["T4"])
    assert (alone.mu_rp, static.mu_rp) == pytest.approx((0.654, 0.667), abs=1e-3)
    tuned = tune(replace(study, tuned_feedforward=True), ["T4"])
    assert tuned.mu_rp < 0.99 * alone.mu_rp
    assert analyze(study, ["T4"], **tuned.parameters).mu_rp == tuned.mu_rp


@pytest.mark.long
@pytest.mark.parametrize("kind", ["imc", "pi"])
def test_tuned_feedforward_is_never_worse_than_feedback_only(column, kind):
    study = controlled(replace(column, tuned_feedforward=True), type=kind)
    assert tune(study, ["T8"]).mu_rp <= tune(study).mu_rp * (1 + 1e-5)
    off = analyze(column, ["T6"], eps=5, fraction=0, lead=12, lag=70)
    assert off.mu_rp == pytest.approx(analyze(column, eps=5).mu_rp)
