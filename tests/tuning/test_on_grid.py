"""What the tuner computes for trial settings, against the rigorous routes and against difference quotients."""

import control
import numpy as np
import pytest

import robust
from robust import Dynamics, Goal, system
from robust.controllers.user_function import UserFunction
from robust.study.controller import Controller
from robust.study.feedforward import Sensors
from robust.study.structures import own_family
from robust.tuning.closed_design import ClosedDesign
from robust.tuning.on_grid import GridProblem
from robust.tuning.problem import Problem
from robust.tuning.space import Space
from robust.tuning.tune_goals import _grid_for
from tests.conftest import study_text

S = control.tf("s")
FUNCTIONS = {  # with whether it is linear in each parameter or its reciprocal
    "pi": (lambda a, b: f"{a} (1 + 1/({b}s))", True),
    "pi in python-control": (lambda a, b: control.ss(a * (1 + 1 / (b * S))), True),
    "lag": (lambda a, b: a * (S + 1) / (b * S + 1), False),
    "unstable": (lambda a, b: f"{a} (s + 1)/(s + 2 - {b})", False),
    "smith": (lambda a, b: robust.feedback(system(f"{a} + 0.1/s"), f"(1 - exp(-{b}s))/(5s + 1)"), False),
    "clipped far out": (lambda a, b: f"{min(a, 1.2)} + {b}/(s + 1)", False),
}
PLANTS = [
    "exp(-s)/(5s + 1)",
    "exp(-0.3s)/(s (s + 1))",
    "2/(s - 0.5)",
    "1/(s^2 + 0.02s + 4)",
    "(s + 1)/(s^2 + 1)",
]


def grid_of(goals, build):
    function = UserFunction(build, {"a": 0.5, "b": 2.0}, {})
    wired = tuple(goal._wired((1, 1)) for goal in goals)
    problem = Problem(wired[0].loops[0], wired, function, _grid_for(wired, function.system(function.start)))
    return GridProblem(problem, Space(function.ranges()))


@pytest.mark.long
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_cheap_test_of_stability_agrees_with_the_rigorous_one(name, plant):
    grid = grid_of([Goal(plant, "S")], FUNCTIONS[name][0])
    xs = grid.space.start + np.random.default_rng(0).uniform(-2, 2, (12, 2))
    assert [grid.is_stable(x) for x in xs] == [
        ClosedDesign.of(grid.problem, grid.space.decode(x)).is_stable for x in xs
    ]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_its_own_response_whichever_way_it_is_evaluated(name):
    build, is_multilinear = FUNCTIONS[name]
    grid = grid_of([Goal(PLANTS[0], "S")], build)
    x = grid.space.start + np.array([2.5, -1.5])
    expected = system(build(*np.exp(x))).response(grid.omega)
    assert grid.responses(x[None])[0] == pytest.approx(expected, rel=1e-6)
    assert (grid.problem.controller.block._model is not None) == is_multilinear


def test_a_model_that_the_function_belies_is_given_up():
    """The gain is cut off far beyond where the model was checked."""
    goals = [Goal("1/(s + 1)", "S", measure="steady_gain")]
    result = robust.tune(goals, controller=lambda k: k if k < 100 else 100 - (k - 100) / 20, start={"k": 1})
    assert result.score == pytest.approx(1 / 101, rel=1e-2)


def assert_slopes_are_exact(grid, x):
    def at(x):
        return grid.linearized(x, grid.responses(x + grid.space.steps), 0.0, 1e-10)

    point, step = at(x), 1e-4 * np.random.default_rng(0).normal(size=len(x))
    tops = np.arange(len(point.curves)), point.curves.argmax(axis=1)
    counted = np.isfinite(point.tops)
    change = at(x + step).curves[tops][counted] - at(x - step).curves[tops][counted]
    assert 2 * (point.slopes[tops] @ step)[counted] == pytest.approx(change, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("name", ["pi", "smith"])
@pytest.mark.parametrize("measure", ["worst_case_gain", "mu", "steady_gain", "iae", "ise"])
def test_the_slopes_of_every_measure(measure, name):
    plant = system(PLANTS[0]) * (1 + 0.3 * Dynamics("d"))
    grid = grid_of(
        [Goal(plant, "S", weight="1/s" if measure == "steady_gain" else 1, measure=measure)],
        FUNCTIONS[name][0],
    )
    assert_slopes_are_exact(grid, grid.space.start)


@pytest.mark.parametrize(
    ("lag", "controller"),
    [
        ("(8s + 1)", 'type = "imc"'),
        ("(8s)", 'type = "imc"'),
        ("(8s + 1)", 'type = "pid"\nderivative_on = "measurement"'),
        ("(8s + 1)", 'type = "pi"\ncascade = { u = "n" }'),
    ],
)
def test_the_slopes_of_every_structure_and_its_one_response(study_file, lag, controller):
    rows = [[f"exp(-2s)/{lag}", f"exp(-s)/{lag}"], ["0.3/(s + 1)", "1/(2s + 1)"], ["exp(-0.2s)/(s + 1)", 0]]
    rest = f"[uncertainty]\nG = 0.2\n[performance]\nweight = 0.5\n[controller]\n{controller}"
    sensors = Sensors(robust.load_study(study_file(text=study_text(rows, "u", "y", "d", "mn", rest))), ("m",))
    problem = Controller(sensors, own_family(sensors), shaped=True).problem()
    grid = GridProblem(problem, Space(problem.controller.ranges()))
    x = grid.space.start
    assert_slopes_are_exact(grid, x)
    loop = ClosedDesign.of(problem, grid.space.decode(x)).loops.main
    true = robust.mu(loop.N, loop.structure.blocks, grid.omega).upper
    member = grid.members[0]
    on_grid = member.measure.values(member.plant.stacks.N(grid.responses(x[None])), slice(None), 1e-8)[0]
    assert on_grid == pytest.approx(true, rel=1e-4)
