import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag

import robust
from oracles.problems import random_complex
from robust import RobustError, analyze, load_study, tune
from robust.ssv.upper import upper_bounds
from robust.tuning.on_grid import GridProblem
from robust.tuning.space import Space
from tests.conftest import study_text

ALL = [f"T{k}" for k in range(1, 9)]

# Computed separately with AB13MD and plain linear algebra, from the printed gains.
AT_TABLE_4 = [
    ([], [7.25, 6.99], 0.33717, 0.20000, 0.08610),
    (["T4"], [16.31, 8.20], 0.37732, 0.24156, 0.05010),
    (ALL, [15.48, 4.75], 0.39066, 0.31945, 0.03553),
    (["T6"], [29.75, 5.94], 0.46639, 0.31025, 0.03958),
]
TUNED = {
    "": 0.29677,
    "4": 0.33020,
    "34": 0.36344,
    "12345678": 0.38793,
    "3": 0.40058,
    "6": 0.40362,
    "7": 0.45843,
}
TABLE_3 = [
    (["T3"], 1.0667, [-0.1629, -0.5600], 1.3164, [-0.2432, -1.0387]),
    (["T4"], 0.6645, [0.0611, 0.8650], 1.3241, [-0.1514, -0.6464]),
    (["T6"], 1.8238, [-0.0083, 0.4233], 0.5021, [-0.4158, -1.7758]),
    (["T3", "T4"], 0.6190, [-0.0940, -0.1215], 1.3065, None),
    (ALL, 0.2251, [-0.1545, -0.5069], 1.1157, None),
]


@pytest.mark.parametrize(("names", "eps", "rp", "rs", "nominal"), AT_TABLE_4)
def test_peaks_at_the_printed_tunings(column, names, eps, rp, rs, nominal):
    result = analyze(column, names, eps=eps)
    assert (result.mu_rp, result.mu_rs, result.nominal_performance) == pytest.approx(
        (rp, rs, nominal), rel=2e-4
    )
    assert result.converged
    assert names or result.omega_rp == 0
    exact = robust.worst_case_gain(result.N, result.blocks)
    assert exact.lower <= result.worst_case_gain * (1 + 1e-4)
    assert result.worst_case_gain == pytest.approx(exact.upper, rel=2e-4)


@pytest.mark.parametrize(("names", "peak", "other", "relative", "F"), TABLE_3)
def test_table_3(column, names, peak, other, relative, F):
    result = analyze(column, names, eps=10)
    assert (result.feedforward_gain_peak, result.rga[0, 0]) == pytest.approx((peak, relative), abs=1e-4)
    assert result.other_disturbance_gain.ravel() == pytest.approx(other, abs=1e-4)
    assert F is None or result.feedforward.ravel() == pytest.approx(F, abs=1e-4)


def test_sensing_time_is_lag_plus_delay(study_file):
    study = load_study(study_file(("-0.28 / (8.86s", "-0.28 exp(-2s) / (8.86s")))
    assert analyze(study, ["T4"], eps=10).sensing_time == pytest.approx(10.86)


def test_screen_ranks_the_example(column):
    *ranked, last = robust.screen(column)
    assert ["".join(name[1] for name in c.measurements) for c in ranked] == list(TUNED)
    assert [c.mu_rp for c in ranked] == pytest.approx(list(TUNED.values()), rel=5e-4)
    assert (last.measurements, last.status, last.mu_rp) == (["T8"], "unstable", None)
    assert "through F and Gs" in last.reason


@pytest.mark.long
def test_slicot_confirms_a_tuning_which_is_deterministic(column):
    tuned = tune(column, ["T4"], certify=False)
    assert tuned.to_dict() == tune(column, "T4", certify=False).to_dict()
    omega = [*np.logspace(-3, 1, 30), tuned.omega_rp]
    assert robust.mu(tuned.N, tuned.blocks, omega, method="slicot").peak == pytest.approx(
        tuned.mu_rp, rel=1e-5
    )


def random_study(rng, ny, ns, nd, diagonal):
    gains = (
        rng.uniform(0.2, 0.6, (ny + ns, ny + nd))
        + 2 * np.eye(ny + ns, ny + nd) * (np.arange(ny + ns) < ny)[:, None]
    )
    model = [[f"{k} exp(-{rng.uniform(0, 2)}s) / ({rng.uniform(2, 9)}s + 1)" for k in row] for row in gains]
    names = [[f"{letter}{k}" for k in range(n)] for letter, n in zip("uydm", (ny, ny, nd, ns), strict=True)]

    def weights(n):
        return str([f"{rng.uniform(0.05, 0.2)} (3s + 1) / (s + 1)" for _ in range(n)])

    block = "diagonal" if diagonal else "full"
    rest = f"""[uncertainty]
G = {weights(ny)}
Gs = {{ weight = {weights(ns)}, block = "{block}" }}
Gd1 = {{ weight = {weights(ny)}, block = "{block}" }}
Gd2 = {weights(ns)}
[performance]
weight = "0.5 + 0.02/s"
disturbances = {weights(nd)}
[feedforward]
design_for = ["d0"]
"""
    return study_text(model, *names, rest=rest)


@pytest.mark.long
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(
    ("ny", "ns", "nd"), [(1, 1, 1), (1, 3, 2), (2, 1, 3), (2, 5, 1), (3, 2, 2), (3, 4, 1)]
)
def test_lft_of_n_equals_the_loop_closed_around_explicit_deltas(study_file, ny, ns, nd, diagonal):
    rng = np.random.default_rng([ny, ns, nd])
    study = load_study(study_file(text=random_study(rng, ny, ns, nd, diagonal)))
    eps = rng.uniform(2, 8, ny)
    result = analyze(study, study.measurements, eps=eps)
    F, I = result.feedforward, np.eye(ny)
    for s in (0.01j, 0.3j, 2.5j):
        P = study.model(s)
        G, Gs, Gd1, Gd2 = P[:ny, :ny], P[ny:, :ny], P[:ny, ny:], P[ny:, ny:]
        delays = np.array([[entry[0].delay for entry in row] for row in study.G.elements])
        Q = np.linalg.inv(G * np.exp(delays * s)) / (eps * s + 1)
        C = (I - F @ Gs) @ Q @ np.linalg.inv(I - G @ Q)
        deltas = [random_complex(rng, n, n) for n in (ny, ns, ny, ns)]
        deltas[1:3] = [np.diag(np.diag(delta)) if diagonal else delta for delta in deltas[1:3]]
        G, Gs, Gd1, Gd2 = (
            model + study.uncertainty[name].weight(s) * delta @ model
            for name, delta, model in zip(("G", "Gs", "Gd1", "Gd2"), deltas, (G, Gs, Gd1, Gd2), strict=True)
        )
        # The unknowns are y, ys and u.
        equations = np.eye(2 * ny + ns) - np.block(
            [[np.zeros((ny + ns, ny + ns)), np.vstack([G, Gs])], [-C, F, 0 * I]]
        )
        y = np.linalg.solve(
            equations, np.vstack([Gd1, Gd2, np.zeros((ny, nd))]) * study.disturbance_weight(s).T
        )[:ny]

        N, delta, k = result.N(s), block_diag(*deltas), 2 * (ny + ns)
        lft = N[k:, k:] + N[k:, :k] @ delta @ np.linalg.solve(np.eye(k) - N[:k, :k] @ delta, N[:k, k:])
        assert lft == pytest.approx((0.5 + 0.02 / s) * y, rel=1e-7)
    assert result.blocks[-1] == robust.Full(nd, ny)

    # The tuner's compressed N has the same μ as the public one.
    space = Space(result.family.ranges())
    grid, few = GridProblem(result.family.problem(), space), slice(4, None, 9)
    plant = grid.members[0].plant
    small = plant.stacks.at(few).N(grid.responses(space.encode({"eps": eps})[None], few))[0]
    assert max(plant.structure.shape) <= 5 * max(ny, nd) + (ns if diagonal else 0)
    assert upper_bounds(small, plant.structure).value == pytest.approx(
        robust.mu(result.N, result.blocks, grid.omega[few]).upper, rel=2e-6
    )


def test_inverse_form_is_equation_46_and_can_be_unstable(study_file):
    study = load_study(study_file(('type = "imc"', 'type = "imc"\nform = "inverse"')))
    s, eps = 0.2j, np.array([16.0, 8.0])
    expected = np.linalg.inv(study.G(s) * np.exp(5 * s)) / (eps * s)
    assert analyze(study, ["T4"], eps=eps).controller(s) == pytest.approx(expected)
    # Each loop is exp(-5s)/(εs), which is stable for ε > 10/π.
    assert [analyze(study, eps=eps).status for eps in (3.18, 3.19)] == ["unstable", "ok"]
    assert tune(study).mu_rp < min(analyze(study, eps=eps).mu_rp for eps in (6, 9, 13))


@pytest.mark.long
def test_tuning_is_at_least_as_good_as_a_grid(study_file):
    study = load_study(study_file(text=random_study(np.random.default_rng(5), 2, 2, 1, False)))
    grid = [analyze(study, ["m0"], eps=eps) for eps in itertools.product(np.geomspace(0.3, 30, 6), repeat=2)]
    assert tune(study, ["m0"]).mu_rp <= min(c.mu_rp for c in grid if c.mu_rs < 1)


def test_robust_stability_constrains_the_tuning(study_file):
    rest = '[uncertainty]\nG = "0.5 (8s + 1) / (0.1s + 1)"\n[performance]\nweight = "50/s"'
    study = load_study(study_file(text=study_text([["exp(-s)/(5s+1)"]], ["u"], ["y"], rest=rest)))
    result = tune(study)
    assert 0.99 < result.mu_rs < 1 < result.mu_rp
    faster = analyze(study, eps=0.8 * result.parameters["eps"][0])
    assert faster.mu_rp < result.mu_rp
    assert faster.mu_rs > 1
    assert faster.worst_case_gain == np.inf
    assert "not shown robustly stable" in faster.verdict


def test_infeasible_when_no_tuning_is_robustly_stable(study_file):
    result = tune(load_study(study_file(('\nG = "0.2', '\nG = "1.2'))))
    assert (result.status, result.mu_rp) == ("infeasible", None)


def test_says_when_a_constant_ends_at_a_bound(study_file):
    result = tune(load_study(study_file(('type = "imc"', 'type = "imc"\nbounds = { eps = [10, 50] }'))))
    assert result.at_bounds
    assert "lower bound, 10" in result.notes[0]


def test_absent_weights_drop_their_blocks(study_file):
    lines = [(f'\n{name} = "0.2', f'\n# {name} = "0.2') for name in ("G", "Gs", "Gd1", "Gd2")]
    some = analyze(load_study(study_file(*lines[:2])), ["T3", "T4", "T5"], eps=5)
    assert (some.blocks, some.mu_rs) == ([robust.Full(2), robust.Full(3), robust.Full(2)], 0)
    none = tune(load_study(study_file(*lines)), ["T4"])
    assert none.mu_rp == none.nominal_performance == none.worst_case_gain


def test_one_bad_candidate_does_not_stop_the_screen(study_file):
    changes = (
        ('z = "-0.42 / (10.78s + 1)"', ""),
        ('"-0.18 / (13.77s + 1)"', '"-0.18 / s"'),
        ("(7.89s + 1)", "(7.89s - 1)"),
    )
    status = {c.label: c.status for c in robust.screen(load_study(study_file(*changes)))}
    assert [status[label] for label in ("T3", "T6", "T7", "T4")] == ["singular", "singular", "unstable", "ok"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([("2.27 exp", "2.18 exp"), ("-7.18 exp", "-2.6 exp")], r"G\(0\) is singular"),
        ([("(5.51s + 1)", "(5.51s - 1)")], "IMC needs a stable plant"),
        ([("(5.51s + 1)", "s^2")], "IMC takes one integrator for each output"),
        ([("(15.43s + 1)", "(15.43s - 1)")], "disturbance model has an unstable pole"),
    ],
)
def test_plants_that_are_refused(study_file, changes, message):
    study = load_study(study_file(*changes))
    for call in (robust.screen, tune, lambda study: analyze(study, ["T4"], eps=5)):
        with pytest.raises(RobustError, match=message):
            call(study)


@pytest.mark.parametrize(
    ("names", "parameters", "message"),
    [
        (["t4"], {"eps": 5}, "Did you mean 'T4'"),
        (["T4", "T4"], {"eps": 5}, "twice"),
        ([], {"eps": [1, 2, 3]}, "needs 2 values"),
        ([], {"eps": [1, np.nan]}, "finite"),
        ([], {"eps": -1}, "positive"),
        ([], {"esp": 1}, "Did you mean 'eps'"),
        ([], {"kc": 1}, "Give one controller"),
        ([], {}, "Give one controller"),
        (["T4"], {"eps": 5, "lead": 2}, "needs a lag"),
    ],
)
def test_bad_arguments(column, names, parameters, message):
    with pytest.raises(RobustError, match=message):
        analyze(column, names, **parameters)
