"""The methanol-water column with energy balances and real vapour-liquid equilibrium."""

import control
import numpy as np
import pytest
from scipy.integrate import simpson

import robust
from robust import RobustError, Scenario
from robust.plants import methanol_water
from robust.plants.mixture import METHANOL_WATER
from tests.conftest import ROOT

CAUSES = ["L", "V", "F", "z"]
SIGNALS = ["yD", "xB", "D", "B", "T1", "T4", "T8"]
MOLAR_MASSES = np.array([32.04186, 18.01528])
STEAM = 40650 / 18.01528  # J/g

# Methanol and water at 1 atm: mole fractions of methanol in liquid and vapour, and °C. From 0.1 to 0.9 this is
# the table of Perry's Chemical Engineers' Handbook, as quoted in the tests of the package difflow. A second public
# copy of the table agrees within 0.001, and gives the other rows.
MEASURED = [
    (0.0, 0.0, 100.0),
    (0.02, 0.134, 96.4),
    (0.06, 0.304, 91.2),
    (0.1, 0.418, 87.7),
    (0.2, 0.579, 81.7),
    (0.3, 0.665, 78.0),
    (0.4, 0.729, 75.3),
    (0.5, 0.779, 73.1),
    (0.6, 0.825, 71.2),
    (0.7, 0.870, 69.3),
    (0.8, 0.915, 67.6),
    (0.9, 0.958, 66.0),
    (1.0, 1.0, 64.5),
]


@pytest.fixture
def column():
    return methanol_water(energy_balance=True)


def liquid_enthalpy(x):
    """J/g at the bubble point. From 0 °C, which is not the column's own zero."""
    celsius = METHANOL_WATER.boiling(np.asarray(x)).T - 273.15
    return (x * 95.60 / 32.04186 + (1 - x) * 75.63 / 18.01528) * celsius


def vapour_enthalpy(y, T):
    boiling, celsius = METHANOL_WATER.boiling_points - 273.15, T - 273.15
    molar = [95.60, 75.63] * boiling + [35210, 40650] + [48.04, 33.91] * (celsius - boiling)
    return np.array([y, 1 - y]) @ (molar / MOLAR_MASSES)


def design_of(column):
    """The trays' efficiency, and the watts that each loses."""
    stages = column.state.stages
    return stages.thermodynamics.efficiencies[1], -stages.streams(column.state.given).heat[1]


def test_table_1(column):
    assert column.state.pick([*CAUSES, "yD", "xB"]) == pytest.approx([10, 13.8, 18.23, 50, 95, 5], rel=1e-8)
    # The table's own flows miss its methanol balance by 0.015 g/s.
    assert column.state.pick(["D", "B"]) == pytest.approx([9.13, 9.1], abs=0.02)
    assert design_of(column) == pytest.approx((0.682, 946), rel=1e-3)


def test_the_default_is_still_the_column_with_constant_flows():
    assert methanol_water().disturbances == ("F", "z", "qF")
    assert methanol_water().state.stages.thermodynamics.constant_flows


def test_equilibrium_against_published_data():
    x, y, celsius = np.transpose(MEASURED)
    light, heavy = MOLAR_MASSES
    ours = METHANOL_WATER.boiling(x * light / (x * light + (1 - x) * heavy))
    assert np.abs(ours.T - 273.15 - celsius).max() < 0.3
    assert ours.y / light / (ours.y / light + (1 - ours.y) / heavy) == pytest.approx(y, abs=0.01)


def test_the_polynomials_are_the_bubble_point_between_their_nodes():
    x = np.random.default_rng(0).uniform(0, 1, 30)
    ours = METHANOL_WATER.boiling(x)
    assert np.abs(ours.T - [METHANOL_WATER._solved(value)[0] for value in x]).max() < 1e-9
    assert ours.h_slope == pytest.approx(METHANOL_WATER.boiling(x + 1e-30j).h.imag / 1e-30, abs=1e-6)


@pytest.mark.parametrize("moved", [{}, {"L": 6, "V": 12}, {"F": 20, "z": 40}, {"L": 19.5}])
def test_balances_close_overall_and_below_every_tray(column, moved):
    """Cut the column above each stage. The mass and methanol balances give the vapour, and its energy must fit."""
    state = column.at(**moved).state
    (efficiency, loss), (L, V, F, z, D, B) = design_of(column), state.pick([*CAUSES, "D", "B"])
    x, z = state.x[:, 0], z / 100
    products = (D + B, D * x[-1] + B * x[0])
    assert products == pytest.approx((F, F * z), rel=1e-9)

    liquid, h, y = METHANOL_WATER.boiling(x), liquid_enthalpy(x), 0.0
    for k, falling in enumerate([*state.outflows[1:9], L]):
        y += (efficiency if k else 1) * (liquid.y[k] - y)
        fed = F if k >= 4 else 0
        rising = falling + fed - B
        assert rising * y == pytest.approx(falling * x[k + 1] + fed * z - B * x[0], rel=1e-9)
        entering = V * STEAM + fed * liquid_enthalpy(z) + falling * h[k + 1]
        leaving = rising * vapour_enthalpy(y, liquid.T[k]) + B * h[0] + (k + 1) * loss
        assert entering == pytest.approx(leaving, rel=1e-9)


def test_mass_methanol_and_energy_are_conserved_in_a_transient(column):
    """Over the reboiler and the trays, whose top vapour is what the drum's own balance says it received."""
    L, V, F, z = 9, 14.2, 20, 0.45
    time = np.linspace(0, 6, 1201)
    run = column.response(time, L=L, V=V, F=F, z=100 * z)
    rest, (efficiency, loss) = column.state, design_of(column)
    held = rest.stages.holdups + (run.outflows - rest.outflows) / rest.stages.outflow_gains
    x, D, B = run.x[..., 0], run["D"], run["B"]
    liquid, h = METHANOL_WATER.boiling(x), liquid_enthalpy(x)
    y = liquid.y[:, 0]
    for k in range(1, 9):
        y = y + efficiency * (liquid.y[:, k] - y)
    overhead = L + D + np.gradient(held[:, -1], time, edge_order=2)
    H = np.array([vapour_enthalpy(*pair) for pair in zip(y, liquid.T[:, 8], strict=True)])
    heat = V * STEAM - 9 * loss + F * liquid_enthalpy(z) + L * h[:, -1] - overhead * H - B * h[:, 0]
    for stored, gained in [
        (held, F - D - B),
        (held * x, F * z - D * x[:, -1] - B * x[:, 0]),
        ((held * h)[:, :-1], heat),
    ]:
        assert stored[-1].sum() - stored[0].sum() == pytest.approx(simpson(gained, x=time), rel=1e-3)


@pytest.mark.parametrize("cause", CAUSES)
def test_gains_against_finite_differences(column, cause):
    step = 1e-3
    up, down = (column.at(**{cause: column.state[cause] + d}).state.pick(SIGNALS) for d in (step, -step))
    assert column.gains(SIGNALS, [cause])[:, 0] == pytest.approx((up - down) / (2 * step), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("cause", CAUSES)
def test_linearization_against_a_small_step(column, cause):
    step, time = 1e-3, np.array([0.5, 3, 20, 400])
    linear = column.linearize(SIGNALS, [cause]).to_control()
    expected = [control.step_response(linear, [0, t], squeeze=False).outputs[:, 0, -1] for t in time]
    up, down = (
        column.response(time, **{cause: column.state[cause] + d}).pick(SIGNALS) for d in (step, -step)
    )
    assert (up - down) / (2 * step) == pytest.approx(np.array(expected), rel=2e-3, abs=5e-4)


def test_the_products_flows_tell_the_feeds_rate_from_its_composition(column):
    ranks = [np.linalg.matrix_rank(c.gains(["D", "B"], ["F", "z"]), 1e-6) for c in (column, methanol_water())]
    assert ranks == [2, 1]


@pytest.mark.long
def test_feedforward_from_the_products_flows_alone_cancels_both_disturbances(column):
    model = column.linearize(["yD", "xB", *column.temperatures, "D", "B"], delays={"yD": 5, "xB": 5})
    study = robust.load_study(ROOT / "examples" / "methanol_water_nonlinear.toml", model=model)
    loop = robust.analyze(study, ["D", "B"], eps=10, certify=False)
    scenario = Scenario(300, {"F": [(0, 0.05)], "z": [(0, 0.2)]}, sample_time=2, step=2)
    run = robust.simulate(loop, scenario, plant=column.plant(), feedback=False)
    uncorrected = column.gains(["yD", "xB"], ["F", "z"]) @ [0.05, 0.2]
    assert [run.outputs["yD"][-1], run.outputs["xB"][-1]] / uncorrected == pytest.approx([0, 0], abs=0.01)


def test_the_least_steam_is_where_both_products_just_meet_their_limits(column):
    best = column.optimum("V", {"yD": (93, None), "xB": (None, 6)})
    assert best.cost == pytest.approx(column.at({"yD": 93, "xB": 6}).state["V"], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda column: column.at(L=25), "D would be -"),
        (lambda column: column.at(V=30), "B would be -"),
        (lambda column: column.at(z=150), "feed fraction would be negative"),
        (lambda column: column.at({"yD": 99.99, "xB": 0.001}), "infeasible"),
        (lambda column: column.at(qF=0.5), "qF"),
        (lambda column: column.response([100], V=0), "ran dry"),
    ],
)
def test_no_silent_number(column, call, message):
    with pytest.raises(RobustError, match=message):
        call(column)
