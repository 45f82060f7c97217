"""The objects here are written by mat-io, in the layout of files that MATLAB saved (see test_samples.py)."""

import sys

import matio
import numpy as np
import pytest
from matio.utils.matclass import MatlabOpaque
from scipy.io import savemat

from robust import RobustError, load_model, load_study, mu
from tests.conftest import strict_json

S = 0.4j


def struct(**fields):
    value = np.empty((1, 1), [(name, object) for name in fields])
    for name, item in fields.items():
        value[name][0, 0] = np.atleast_2d(np.array(item, float))
    return value


def cells(rows):
    value = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(value.shape):
        value[i, j] = np.array([rows[i][j]], float)
    return value


def save_object(path, kind, **data):
    inner = MatlabOpaque({"Ts": np.zeros((1, 1)), **data}, f"ltipack.{kind}data")
    matio.save_to_mat(str(path), {"sys": MatlabOpaque({"Data_": inner}, kind)}, version="v7")
    return path


@pytest.mark.long
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_mu_command_on_arrays(cli, tmp_path, suffix):
    def save(**arrays):
        path = tmp_path / f"data{suffix}"
        savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
        return path

    M, omega = np.array([[2.0, 2], [-1, -1]]), np.logspace(-2, 2, 30)
    assert cli("mu", save(M=M), "--blocks", "[1 1; 1 1]")[1].startswith("μ is between 3 and 3")
    path = save(H=M[:, :, None] / (1j * omega + 1), omega=omega)
    record = strict_json(cli("mu", path, "--blocks", "2,0", "--json", "--out", tmp_path)[1])
    assert record["upper"] == pytest.approx(1 / np.hypot(1, omega), rel=1e-5)
    assert (tmp_path / "mu.png").exists()
    assert mu(load_model(path), [[2, 0]]).peak == pytest.approx(record["peak"])
    assert "certified" in cli("mu", save(A=-np.eye(2), B=np.eye(2), C=M, D=0), "--blocks", "2 2")[1]
    for file, blocks, message in ((save(M=M, N=M), "2 2", "--variable"), (path, "2", "pairs")):
        assert message in cli("mu", file, "--blocks", blocks)[2]
    assert (
        cli("mu", save(M=M), "--blocks", "3 3")[0] == cli("mu", save(M=M * np.nan), "--blocks", "2 2")[0] == 2
    )


def test_tf_object_keeps_its_delays(tmp_path):
    delay = struct(Input=[[1], [0]], Output=0.5, IO=[0, 2])
    path = save_object(
        tmp_path / "tf.mat", "tf", num=cells([[[0, 2], [0, 3]]]), den=cells([[[5, 1], [7, 1]]]), Delay=delay
    )
    assert load_model(path).to_text() == [["2 exp(-1.5s) / (5s + 1)", "3 exp(-2.5s) / (7s + 1)"]]


def test_ss_object_keeps_its_internal_delays(tmp_path):
    matrices = {
        "a": [[0.0]],
        "b": [[1.0, -1]],
        "c": [[1.0], [1]],
        "d": np.zeros((2, 2)),
        "e": np.zeros((0, 0)),
    }
    delay = struct(Input=0.3, Output=0, Internal=1.2)
    model = load_model(
        save_object(tmp_path / "ss.mat", "ss", **{k: np.array(v) for k, v in matrices.items()}, Delay=delay)
    )
    assert model(S)[0, 0] == pytest.approx(np.exp(-0.3 * S) / (S + np.exp(-1.2 * S)))
    assert model.stability()


def test_what_cannot_be_read_gets_the_line_that_exports_it(tmp_path, monkeypatch):
    for kind in ("uss", "ss"):
        with pytest.raises(RobustError, match=r"freqresp\(sys, omega\); save\("):
            load_model(save_object(tmp_path / "other.mat", kind))
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(RobustError, match="extra 'mat'"):
        load_model(tmp_path / "other.mat")


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "objects.npz", M=np.array([Trap()]))
    (tmp_path / "damaged.mat").write_bytes(b"MATLAB 5.0" + bytes(range(200)))
    for name in ("objects.npz", "damaged.mat"):
        with pytest.raises(RobustError, match="cannot read it"):
            load_model(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def parameter(value):
    return MatlabOpaque({"Value_": np.atleast_2d(np.array(value, float))}, "param.Continuous")


NO_DELAY = struct(Input=0, Output=0, IO=0)


@pytest.mark.parametrize(
    ("kind", "values", "right"),
    [
        ("P0", {}, 2),
        (
            "P2DZ",
            {"Tp1": 3, "Tp2": 5, "Tz": -1, "Td": 4},
            2 * (1 - S) * np.exp(-4 * S) / (3 * S + 1) / (5 * S + 1),
        ),
        ("P3IU", {"Tw": 3, "Zeta": 0.2, "Tp3": 5}, 2 / S / (9 * S**2 + 1.2 * S + 1) / (5 * S + 1)),
    ],
)
def test_process_models(tmp_path, kind, values, right):
    fields = {name: parameter(value) for name, value in ({"Kp": 2} | values).items()}
    structure = MatlabOpaque({"Type": np.array([kind]), **fields}, "pmodel.process")
    path = save_object(
        tmp_path / "process.mat", "idproc", Structure=structure, Delay=struct(Input=0, Output=0)
    )
    assert load_model(path)(S)[0, 0] == pytest.approx(right)


@pytest.mark.parametrize(("formula", "weights"), [("F", (0, 1)), ("B", (1, 0)), ("T", (0.5, 0.5))])
def test_a_discrete_pid(tmp_path, formula, weights):
    gains = {
        name: np.array([[x]]) for name, x in {"Kp": 2.0, "Ki": 0.3, "Kd": 4.0, "Tf": 1.5, "Ts": 0.5}.items()
    }
    formulas = {name: np.array([formula]) for name in ("IFormula", "DFormula")}
    z = np.exp(0.4j)
    integral = 0.5 * (weights[0] * z + weights[1]) / (z - 1)
    model = load_model(save_object(tmp_path / "pid.mat", "pid", **gains, **formulas, Delay=NO_DELAY))
    assert model(z) == pytest.approx(2 + 0.3 * integral + 4 / (1.5 + integral))


def test_a_discrete_ss_keeps_its_delays(tmp_path):
    matrices = {"a": [[0.5]], "b": [[1.0, -0.2]], "c": [[1.0], [1]], "d": np.zeros((2, 2)), "Ts": [[2.0]]}
    delay = struct(Input=2, Output=1, Internal=3)
    path = save_object(
        tmp_path / "ss.mat", "ss", **{k: np.array(v) for k, v in matrices.items()}, Delay=delay
    )
    z = np.exp(0.7j)
    assert load_model(path)(z) == pytest.approx(z**-3 / (z - 0.5 + 0.2 * z**-3))


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_e(tmp_path, seed):
    """Of index 2, in mixed coordinates. It is proper unless the input reaches the end of the chain."""
    rng = np.random.default_rng(seed)
    left, right = (np.triu(rng.integers(-2, 3, (4, 4)), 1) + np.eye(4) for _ in range(2))
    E, A = np.diag([1.0, 2, 0, 0]) + np.diag([0, 0, 1], 1), np.diag([-1.0, -3, 1, 1]) + np.diag([2, 0, 0], -1)
    B, C = np.array([[1.0], [2], [3], [seed % 2]]), np.ones((1, 4))
    np.savez(
        tmp_path / "dss.npz", A=left.T @ A @ right, B=left.T @ B, C=C @ right, D=0.5, E=left.T @ E @ right
    )
    if seed % 2:
        with pytest.raises(RobustError, match="improper"):
            load_model(tmp_path / "dss.npz")
    else:
        assert load_model(tmp_path / "dss.npz")(S) == pytest.approx(C @ np.linalg.solve(S * E - A, B) + 0.5)


def test_a_stated_time_unit_is_converted_to_the_studys(tmp_path, study_file):
    data = {"num": cells([[[0, 2]]]), "den": cells([[[5, 1]]]), "Delay": struct(Input=1, Output=0, IO=0)}
    inner = MatlabOpaque({"Ts": np.zeros((1, 1)), **data}, "ltipack.tfdata")
    model = MatlabOpaque({"Data_": inner, "TimeUnit_": np.array(["hours"])}, "tf")
    matio.save_to_mat(str(tmp_path / "G.mat"), {"G": model, "other": np.eye(2)}, version="v7")
    text = 'format = 1\ntime_unit = "min"\nmodel = "G.mat#G"\n[signals]\ninputs = ["u"]\noutputs = ["y"]'
    assert load_study(study_file(text=text)).G.to_text() == [["2 exp(-60s) / (300s + 1)"]]
    with pytest.warns(UserWarning, match="in hours"):
        load_model(tmp_path / "G.mat", "G")
