import control
import numpy as np
import pytest

import robust
from robust import RobustError, Scenario
from robust.plants import (
    column_a,
    economic_cost,
    log_composition,
    log_temperature,
    methanol_water,
    petlyuk,
    two_product_column,
)
from tests.conftest import ROOT

DISTURBANCES = {"F": 0.2, "zF": 0.1, "qF": 0.1}


def test_column_a_gains_and_time_constants():
    column = column_a()
    assert column.state.pick(["yD", "xB"]) == pytest.approx([0.99, 0.01], abs=1e-6)
    assert column.gains(["yD", "xB"]) == pytest.approx(
        np.array([[0.8754, -0.8618], [1.0846, -1.0982]]), abs=1e-4
    )
    assert column.time_constants()[:2] == pytest.approx([194.0, 12.05], rel=3e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("pair", "value"),
    [
        (("L", "V"), 35.94),
        (("L/D", "V/B"), 3.29),
        (("L", "B"), 0.560),
        (("D", "V"), 0.447),
        (("L/D", "V"), 5.98),
    ],
)
def test_rga_of_each_configuration(pair, value):
    configuration = column_a().configuration(*pair)
    assert configuration.rga() == pytest.approx(value, rel=1e-3)
    assert np.abs(configuration.rga([1e-7, 10])) == pytest.approx([value, 1], rel=5e-3)


@pytest.mark.long
def test_db_works_only_dynamically_and_a_temperature_loop_removes_interaction():
    column = column_a()
    assert (
        column.configuration("D", "B").rga()
        == column.configuration("D", "B").deviation(DISTURBANCES, [0, 0])
        == np.inf
    )
    assert abs(column.configuration("D", "B").rga(1.0)[0]) == pytest.approx(1, abs=0.01)
    assert 0.5 < column.configuration("L", "T15").rga() < 2


def error_of(name):
    return 0.5 if name[0] == "T" else column_a().state[name] * (0.15 if "/" in name else 0.1)


@pytest.mark.parametrize(
    ("pair", "printed"),
    [
        (("L/D", "V/B"), 15.8),
        (("L/F", "V/B"), 18.6),
        (("L", "B"), 21.1),
        (("D", "V"), 21.2),
        (("L/D", "V"), 23.1),
        (("L", "V"), 63.4),
        (("T39", "B"), 29.9),
    ],
)
def test_table_1_with_given_signals(pair, printed):
    assert (
        round(column_a().configuration(*pair).deviation(DISTURBANCES, list(map(error_of, pair))), 1)
        == printed
    )


@pytest.mark.parametrize(
    ("fixed", "stage", "value"),
    # The paper has T39 with B. T40 is better by 0.2%, and both round to the printed 29.9.
    [
        ("L/F", "T15", 0.92),
        ("V/F", "T16", 1.15),
        ("L", "T19", 1.22),
        ("L/D", "T15", 1.32),
        ("V", "T22", 1.47),
        ("V/B", "T24", 1.71),
        ("B", "T40", 29.86),
    ],
)
def test_table_1_with_the_stage_found_by_search(fixed, stage, value):
    criteria = column_a().temperature_criteria(DISTURBANCES, fixed=fixed, fixed_error=error_of(fixed))
    assert (criteria.best["exact, with errors"], round(criteria.values["exact, with errors"].min(), 2)) == (
        stage,
        value,
    )


def test_the_best_two_temperatures_by_branch_and_bound():
    column = column_a()
    gains = [
        column.gains(rows, by)
        for rows in (["yD", "xB"], column.temperatures)
        for by in (["L", "V"], list(DISTURBANCES))
    ]
    model = robust.selection.LocalModel.for_outputs(
        gains[0] / 0.01, gains[1] / 0.01, *gains[2:], [0.2, 0.1, 0.1], 0.5
    )
    best = model.best_subsets(2)[0]
    assert (best.indices, np.sqrt(2 * best.loss)) == ((11, 29), pytest.approx(0.5300, abs=1e-4))
    assert len(column.temperature_criteria(DISTURBANCES).plot().axes) == 8


@pytest.mark.long
def test_petlyuk_optimum_from_a_distant_start():
    optimum = petlyuk().optimum("V", dict.fromkeys(["xD", "xS", "xB"], (0.97, None)))
    state = optimum.column.state
    assert petlyuk().state["V"] > 2 * state["V"]
    assert state.pick(["V", "S"]) == pytest.approx([0.58105, 0.32270], abs=1e-5)
    assert state.pick(["L", "Rl", "Rv"]) == pytest.approx([0.7618, 0.3792, 0.5123], abs=2e-4)
    assert set(optimum.active) == {"xD", "xS", "xB"}
    leaving = state["D"] * state.x[-1] + state["S"] * state.x[32] + state["B"] * state.x[0]
    assert leaving == pytest.approx([1 / 3] * 3, abs=1e-9)


@pytest.mark.long
def test_economic_optimum_and_its_active_constraints():
    limits = {"yD": (0.95, None), "xB": (None, 0.01), "V": (None, 4.0)}
    cases = {
        price: column_a().optimum(economic_cost(1, 2, 1, price), limits) for price in (1e-5, 0.002, 0.03)
    }
    assert [set(case.active) for case in cases.values()] == [{"yD", "V"}, {"yD"}, {"yD", "xB"}]
    eased = column_a().optimum(economic_cost(1, 2, 1, 0.03), limits | {"yD": (0.9499, None)})
    assert (cases[0.03].cost - eased.cost) / 1e-4 == pytest.approx(cases[0.03].active["yD"], rel=1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_balances_close_for_any_number_of_components(seed):
    rng, count = np.random.default_rng(seed), 2 + seed % 4
    z, alpha = rng.dirichlet(3 * np.ones(count)), np.cumprod(rng.uniform(1.2, 2.5, count))[::-1]
    stages, L = int(rng.integers(6, 45)), rng.uniform(1, 5)
    state = two_product_column(
        stages, stages // 2, alpha, L=L, V=L + rng.uniform(0.1, 0.6), zF=z[:-1], qF=0.8
    ).state
    assert state["D"] * state.x[-1] + state["B"] * state.x[0] == pytest.approx(z, abs=1e-9)
    assert state.x.min() > 0


def test_total_reflux_is_fenskes_equation():
    state = two_product_column(12, 6, 2.0, L=1e6, V=1e6 + 0.5).state
    assert state["log yD"] - state["log xB"] == pytest.approx(11 * np.log(2), rel=1e-4)
    assert (
        log_temperature(state["T4"], 0, 10) == pytest.approx(log_composition(*state.x[3])) == state["log T4"]
    )


@pytest.mark.long
def test_linear_model_dynamics_and_steady_state_agree():
    column, time = column_a(), np.array([0.5, 3, 20, 200, 5000])
    linear = column.linearize(["yD", "xB", "T15", "B"], ["L"]).to_control()
    expected = np.array(
        [control.step_response(linear, [0, t], squeeze=False).outputs[:, 0, -1] for t in time]
    )
    names = ["yD", "xB", "T15", "B"]
    moved = [column.response(time, L=column.state["L"] + step).pick(names) for step in (1e-4, -1e-4)]
    assert (moved[0] - moved[1]) / 2e-4 == pytest.approx(expected, rel=5e-3, abs=2e-4)
    assert column.response([1e4], zF=0.55).pick(names)[0] == pytest.approx(
        column.at(zF=0.55).state.pick(names), rel=1e-5
    )


@pytest.mark.long
def test_methanol_water_has_table_1_and_runs_in_closed_loop():
    column, delays = methanol_water(), {"yD": 5, "xB": 5}
    assert column.state.pick(["yD", "xB", "D", "B"]) == pytest.approx([95, 5, 9.13, 9.1], rel=2e-3)
    model = column.linearize(["yD", "xB", *column.temperatures], delays=delays)
    loop = robust.analyze(
        robust.load_study(ROOT / "examples" / "methanol_water.toml", model=model), ["T4"], eps=10
    )
    scenario = Scenario(100, {"z": [(5, 0.02)]}, sample_time=1, step=0.5)
    linear, nonlinear = (
        robust.simulate(loop, scenario),
        robust.simulate(loop, scenario, plant=column.plant(delays)),
    )
    assert loop.status == "ok"
    assert nonlinear.ise == pytest.approx(linear.ise, rel=0.03)
    assert robust.simulate(
        robust.analyze(loop.study, eps=10),
        Scenario(200, {"F": [(0, -17)]}, step=1),
        plant=column.plant(),
        feedback=False,
    ).diverged


@pytest.mark.long
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: column_a().at(L=4), "D would be -"),
        (lambda: column_a().at({"yD": 0.99999, "xB": 0.00001}), "did not converge.*infeasible"),
        (lambda: column_a().at({"yD": 0.9}), "as many inputs"),
        (lambda: column_a().at(zf=0.4), "Did you mean 'zF'"),
        (lambda: column_a().gains(["yd"]), "Did you mean 'yD'"),
        (
            lambda: column_a().optimum("V", {"yD": (0.999, None), "xB": (None, 0.001), "V": (None, 3)}),
            "infeasible",
        ),
        (lambda: column_a().response([100], L=5), "ran dry"),
        (lambda: petlyuk().configuration("L", "V"), "two-product"),
        (lambda: two_product_column(10, 12, 2, L=1, V=1.5), "below the condenser"),
        (lambda: log_temperature(11, 0, 10), "between"),
    ],
)
def test_no_silent_number(call, message):
    with pytest.raises(RobustError, match=message):
        call()
