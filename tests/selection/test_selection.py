import itertools

import numpy as np
import pytest

from robust import RobustError, load_study
from robust.selection import LocalModel, indirect_control, indirect_subsets
from tests.conftest import shared_case, strict_json

KEYS = ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")
TOY = LocalModel([0.1, 20, 10, 1], [-0.1, 0, -5, 0], 2, -2, 1, 1)
G1, GD1 = np.array([[-0.045, 0.048], [-0.23, 0.55]]), np.array([[-0.001, 0.004], [-0.16, -0.65]])
GY = np.array([[1, 0], [0, 1], [-0.61, 1.35], [0.61, -1.35]])
GYD = np.array([[0, 0], [0, 0], [0.056, 1.08], [0.944, -1.08]])


def test_horis_distillation_example():
    result = indirect_control(G1, GD1, GY, GYD)
    printed = [[-0.0427, 0.0430, 0.0025, -0.0012], [-0.5971, 1.3625, -0.7281, -0.1263]]
    assert pytest.approx(np.array(printed), abs=5e-5) == result.H
    assert np.hstack([result.Pc, result.Pd]) == pytest.approx(np.eye(2, 4), abs=1e-12)
    assert result.perfect
    Pc0, Pd0 = np.array([[2, 1], [0, 3]]), np.array([[0, 0.1], [0.2, 0]])
    chosen = indirect_control(G1, GD1, GY, GYD, Pc0=Pc0, Pd0=Pd0)
    assert np.hstack([chosen.Pc, chosen.Pd]) == pytest.approx(np.hstack([Pc0, Pd0]), abs=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_extra_and_too_few_measurements(seed):
    rng = np.random.default_rng(seed)
    Gy, Gyd, Wn = rng.normal(size=(8, 2)), rng.normal(size=(8, 2)), rng.uniform(0.5, 2, 8)
    subsets = {
        s: indirect_control(G1, GD1, Gy[list(s)], Gyd[list(s)], Wn=Wn[list(s)])
        for s in itertools.combinations(range(8), 4)
    }
    exact = indirect_subsets(G1, GD1, Gy, Gyd, Wn=Wn, top=3)
    assert [found.indices for found in exact] == sorted(
        subsets, key=lambda s: subsets[s].noise_amplification
    )[:3]
    scaled = np.hstack([Gy, Gyd]) / Wn[:, None]
    by_rule = max(subsets, key=lambda s: np.linalg.svd(scaled[list(s)])[1][-1])
    assert indirect_subsets(G1, GD1, Gy, Gyd, Wn=Wn, rule="min_singular_value")[0].indices == by_rule
    everything = indirect_control(G1, GD1, Gy, Gyd, Wn=Wn)
    assert everything.perfect
    assert everything.noise_amplification < exact[0].noise_amplification
    few = indirect_control(G1, GD1, Gy[:3], Gyd[:3])
    assert not few.perfect
    assert pytest.approx(np.hstack([G1, GD1]) @ np.linalg.pinv(np.hstack([Gy, Gyd])[:3])) == few.H


def test_toy_problem():
    assert [TOY.loss(1, [k]).loss for k in range(4)] == pytest.approx([100, 1.0025, 0.26, 2])
    pair = TOY.null_space([1, 2])
    assert (pair.loss, (pair.H @ TOY.F[1:3]).item()) == pytest.approx((0.0425, 0))
    assert (TOY.optimal([1, 2]).loss, TOY.optimal().loss) == pytest.approx((0.040571, 0.040550), abs=1e-6)
    assert TOY.optimal().loss < TOY.null_space().loss < pair.loss
    assert TOY.greedy(Wu=1).indices == (1, 2)
    assert TOY.scaled_gain([2]) == pytest.approx(10 / 6 / 2**0.5)


@pytest.mark.parametrize("reoptimize", [False, True])
def test_a_steady_state_function_gives_the_same_model(reoptimize):
    def steady_state(u, d):
        e = u[0] - d[0]
        return e**2 + e**4, [0.1 * e, 20 * u[0], 10 * u[0] - 5 * d[0], u[0]]

    model = LocalModel.from_function(steady_state, [3.0], [0.0], 1, 1, reoptimize=reoptimize)
    assert pytest.approx(TOY.F, abs=1e-3) == model.F
    assert model.optimal().loss == pytest.approx(TOY.optimal().loss, rel=1e-3)


def test_evaporator():
    case = shared_case("evaporator.json")
    model = LocalModel(*(case[key] for key in KEYS))
    for size, stored in case["best_by_enumeration"].items():
        found = model.best_subsets(int(size), top=len(stored))
        assert [[k + 1 for k in c.indices] for c in found] == [entry["subset"] for entry in stored]
        assert [(c.loss, c.average_loss) for c in found] == [
            pytest.approx((e["worst"], e["average"]), rel=1e-6) for e in stored
        ]


@pytest.mark.long
@pytest.mark.parametrize("size", [15, 20, 25])
def test_stored_best_subsets_of_forty(size):
    case = shared_case("select_40x15.json")
    found = LocalModel(*(case[key] for key in KEYS)).best_subsets(size, top=10)
    assert [[k + 1 for k in c.indices] for c in found] == [
        entry["subset"] for entry in case["best"][str(size)]
    ]
    assert [c.loss for c in found] == pytest.approx(
        [entry["worst"] for entry in case["best"][str(size)]], rel=1e-8
    )


def random_model(rng, ny, nu, nd):
    root = rng.normal(size=(nu, nu)) + 3 * np.eye(nu)
    return [
        rng.normal(size=(ny, nu)),
        rng.normal(size=(ny, nd)),
        root @ root.T,
        rng.normal(size=(nu, nd)),
        rng.uniform(0.2, 2, nd),
        rng.uniform(0.05, 1, ny),
    ]


def loss_by_formula(Gy, Gyd, Juu, Jud, Wd, Wn, rows, criterion):
    F = (Gyd - Gy @ np.linalg.solve(Juu, Jud))[rows] * Wd
    G = Gy[rows] @ np.linalg.inv(np.linalg.cholesky(Juu)).T
    if np.linalg.matrix_rank(G, rtol=1e-9) < len(Juu):
        return np.inf
    if criterion == "min_singular_value":
        return 0.5 / np.linalg.svd(G / (np.abs(F).sum(axis=1) + Wn[rows])[:, None])[1][-1] ** 2
    values = np.linalg.eigvalsh(G.T @ np.linalg.solve(F @ F.T + np.diag(Wn[rows] ** 2), G))
    return 0.5 / values[0] if criterion == "worst" else (1 / values).sum() / (6 * (len(rows) + len(Wd)))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(200))
def test_branch_and_bound_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    ny, nu = int(rng.integers(6, 11)), int(rng.integers(1, 4))
    Gy, Gyd, *_, Wn = data = random_model(rng, ny, nu, int(rng.integers(1, 4)))
    if seed % 2:  # a twin, which makes ties, and a dependent row
        Gy[1], Gyd[1], Wn[1] = Gy[0], Gyd[0], Wn[0]
        Gy[4], Gyd[4] = Gy[2] - 2 * Gy[3], Gyd[2] - 2 * Gyd[3]
    if seed % 5 == 0:
        Gy[5] = 0
    size, top, criterion = (
        int(rng.integers(nu, ny)),
        int(rng.integers(1, 6)),
        ["worst", "average", "min_singular_value"][seed % 3],
    )
    require = [2] * (seed % 7 == 0)
    losses = {
        s: loss_by_formula(*data, list(s), criterion)
        for s in itertools.combinations(range(ny), size)
        if set(require) <= set(s)
    }
    expected = sorted((float(f"{loss:.8g}"), s) for s, loss in losses.items() if np.isfinite(loss))[:top]
    found = LocalModel(*data).best_subsets(size, criterion, top, require=require)
    assert [(c.loss, c.indices) for c in found] == [
        (pytest.approx(loss, rel=1e-7), s) for loss, s in expected
    ]
    assert found.complete


def test_time_limit_gives_the_best_so_far_and_says_so():
    model, seen = LocalModel(*random_model(np.random.default_rng(0), 60, 12, 5)), []
    found = model.best_subsets(14, time_limit=0.3)
    assert not found.complete
    assert not found[0].proven
    assert "best so far" in str(found)
    assert found[0].loss == pytest.approx(model.optimal(found[0].indices).loss)
    TOY.best_subsets(2, progress=seen.append)
    assert seen[-1] == 1


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_zero_noise_gives_the_limit(size):
    data = random_model(np.random.default_rng(1), 7, 2, 2)
    exact, nearly = (LocalModel(*data[:-1], noise).best_subsets(size)[0] for noise in (0, 1e-6))
    assert exact.loss == pytest.approx(nearly.loss, rel=1e-5, abs=1e-9)
    assert (exact.loss < 1e-20) == (size >= 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LocalModel(GY, GYD, [[1, 2], [2, 1]], GD1, 1, 1), "not positive definite"),
        (lambda: LocalModel(GY, GYD, [[1, 1], [0, 1]], GD1, 1, 1), "symmetric"),
        (lambda: LocalModel(GY, GYD, np.eye(3), GD1, 1, 1), "Juu must be 2×2"),
        (lambda: LocalModel(GY, GYD, np.eye(2), GD1, 1, [1, 1]), "Wn must be 4"),
        (lambda: LocalModel(GY * np.nan, GYD, np.eye(2), GD1, 1, 1), "NaN"),
        (lambda: LocalModel(GY, GYD, np.eye(2), GD1, 1, 1).optimal([2, 3]), "singular"),
        (lambda: TOY.loss([1, -2], [1, 2]), "singular"),
        (lambda: TOY.null_space([2]), "at least 2"),
        (lambda: TOY.best_subsets(5), "size must be"),
        (lambda: TOY.best_subsets(1, "best"), "criterion"),
        (lambda: indirect_control(G1, GD1, GY[2:], GYD[2:]), "singular"),
        (
            lambda: LocalModel.from_function(lambda u, d: (u[0] ** 2 + 0 * u[1], u), [1, 1], [0], 1, 1),
            "not positive definite",
        ),
        (lambda: LocalModel.from_function(lambda u, d: (np.nan, u), [1], [0], 1, 1), "NaN"),
    ],
)
def test_no_silent_number(call, message):
    with pytest.raises(RobustError, match=message):
        call()


def test_select_from_gain_tables(cli, tmp_path):
    gains, cost = tmp_path / "gains.csv", tmp_path / "cost.csv"
    gains.write_text("signal,u,d,noise\ny1,0.1,-0.1,1\ny2,20,0,1\ny3,10,-5,1\ny4,1,0,1\n")
    cost.write_text(",u,d\nu,2,-2\n")
    status, out, _ = cli(
        "select", gains, "--cost", cost, "--disturbances", "d=1", "--top", 1, "--json", "--out", tmp_path
    )
    found = [(entry["measurements"], entry["loss"]) for entry in strict_json(out)["subsets"]]
    assert (status, found) == (0, [(["y3"], pytest.approx(0.26)), (["y2", "y3"], pytest.approx(0.0405714))])
    assert (tmp_path / "loss.png").exists()
    assert "y2, y3" in cli("select", gains, "--inputs", "u", "--outputs", "y1", "--disturbances", "d=1")[1]
    assert "size of each disturbance" in cli("select", gains, "--cost", cost)[2]


def test_a_study_takes_its_candidates_from_the_shortlist(cli, study_file, column):
    path = study_file(
        ("[controller]", "[selection]\nnoise = 0.1\ntop = 2\n[controller]"),
        ("design_for", "shortlist = true\ndesign_for"),
    )
    subsets = strict_json(cli("select", path, "--json")[1])["subsets"]
    assert load_study(path).candidates[:4] == tuple(tuple(entry["measurements"]) for entry in subsets)
    # With the inputs known, the loss is the outputs' error from estimating d.
    gains = column.model[["yD", "xB", *subsets[0]["measurements"]], ["F", "z"]](0).real * [0.046, 0.25]
    covariance = gains[:2] @ np.linalg.inv(np.eye(2) + gains[2:].T @ gains[2:] / 0.01) @ gains[:2].T
    assert subsets[0]["loss"] == pytest.approx(np.linalg.eigvalsh(covariance)[-1] / 2)
