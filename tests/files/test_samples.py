"""Records, tables and .mat files as people save them, and other people's real ones."""

import json
from pathlib import Path

import control
import numpy as np
import pytest

import robust
from robust import RobustError, load_model, load_record
from robust.files.text import GuessWarning
from robust.identification import fit_model
from tests.conftest import ROOT
from tests.identification.records import Truth, lag_response

FILES = Path(__file__).parent / "samples"
REAL = ROOT.parent / "shared" / "cases" / "files"
S = 0.3j


@pytest.fixture
def identify(cli, tmp_path):
    def run(name, *flags):
        roles = "--inputs", "u", "--outputs", "y", "--time-unit", "s"
        status, text, error = cli("identify", FILES / name, *roles, *flags)
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return robust.load_study(tmp_path / "study.toml") if status == 0 else None, text + error

    return run


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "flags", "right", "said"),
    [
        ("time_ms.csv", [], (2, 20, 5), "'time_ms', in ms, converted to s"),
        ("index_then_t.csv", [], (2, 20, 5), "'t (s)'"),
        ("held_input_long.csv", [], (1.09, 1.79, 1.67), "more closely as second order"),
        ("not_at_rest.csv", [], (0.6, 150, 10), "not at rest"),
        ("step_at_first_row.csv", ["--before", "u=0"], (2, 20, 5), "first order"),
        ("drift.csv", [], (2, 40, 10), "drift of 0.02 "),
        ("no_time.csv", ["--sample-time", "2"], (2, 20, 5), "2 s apart"),
        ("no_header.csv", ["--columns", "t,u,y"], (2, 20, 5), "assumed to be in s"),
        ("hash_header.csv", [], (2, 20, 5), "the column 'time'"),
    ],
)
def test_records(identify, name, flags, right, said):
    study, text = identify(name, *flags)
    (term,) = study.G.elements[0][0]
    assert [study.G(0)[0, 0].real, term.den[0] / term.den[1], term.delay] == pytest.approx(right, rel=5e-3)
    assert said in text


@pytest.mark.long
def test_an_integrating_record(identify):
    study, text = identify("integrator.csv")
    assert study.G(S)[0, 0] == pytest.approx(0.01 * np.exp(-10 * S) / S, rel=1e-3)
    assert "integrating" in text
    assert robust.tune(study).mu_rs < 1


@pytest.mark.parametrize(
    ("name", "flag"),
    [("step_at_first_row.csv", "--before"), ("no_time.csv", "--sample-time"), ("no_header.csv", "--columns")],
)
def test_a_refusal_names_the_flag_that_helps(identify, name, flag):
    study, text = identify(name)
    assert study is None
    assert flag in text


def test_a_formula_that_gives_empty_text_is_a_gap():
    assert load_record(FILES / "empty_formula.xlsx").signals["y"] == pytest.approx(
        [1, np.nan, 3, 3], nan_ok=True
    )


def test_tables():
    assert [term.delay for _, _, term in load_model(FILES / "merged_delay.xlsx").terms] == [5, 5]
    assert load_model(FILES / "thousands.csv")["T1", "u"](0) == -1220.5
    with pytest.warns(GuessWarning, match="'reflux' is read as 'Reflux'"):
        assert load_model(FILES / "case_split.csv").shape == (2, 2)
    with pytest.warns(GuessWarning, match="row 3, column 2.*blank"):
        assert load_model(FILES / "blank_gain.csv")["T1", "u"](0) == 0
    with pytest.raises(RobustError, match="cell D2"):
        load_model(FILES / "uncalculated.xlsx")
    with pytest.raises(RobustError, match=r"ambiguous.*-2\.5"):
        load_model(FILES / "bracket_negative.csv")


@pytest.mark.filterwarnings("ignore::robust.files.text.GuessWarning")
@pytest.mark.parametrize(
    ("name", "variable", "right"),
    [
        ("bad_name.mat", None, 2 / (5 * S + 1)),
        ("in_struct.mat", None, 2 / (5 * S + 1)),
        ("in_struct.mat", "G.plant", 2 / (5 * S + 1)),
        ("in_struct.mat#G", None, 2 / (5 * S + 1)),
        ("abcd_and_more.mat", None, 2 / (S + 1)),
        ("singular_e.mat", None, 2 / (S + 1)),
        ("ss_array.mat", "G(1)", 1 / (S + 1)),
        ("ss_array.mat", "G(:,:,2)", 1 / (S + 2)),
    ],
)
def test_matlab_models(name, variable, right):
    model = load_model(FILES / name, variable)
    assert model(S)[0, 0] == pytest.approx(right)
    assert model.inputs == ("u[0]",)


def test_other_matlab_variables():
    delayed, data = (load_model(FILES / name) for name in ("discrete_delay.mat", "frd.mat"))
    assert (delayed.dt, delayed(1.3)) == (2, pytest.approx(0.5 * 1.3**-3 / 0.8))
    assert list(data.omega) == [0.1, 1, 10]
    assert np.ravel(data.eval([0.1, 1, 10])) == pytest.approx([1, 0.5 - 0.5j, -0.1j])
    assert load_model(FILES / "sparse.mat").tolist() == [[1, 0], [0, 2]]
    with pytest.raises(RobustError, match=r"--variable.*G\(1\), G\(2\)"):
        load_model(FILES / "ss_array.mat")


def real_file(name):
    if not REAL.exists():
        pytest.skip("other projects' files are not beside the checkout")
    return REAL / name


def expected_of(name):
    return next(
        x["expected"] for x in json.loads(real_file("manifest.json").read_text()) if x["file"] == name
    )


CLEARLY = 1e-4  # more than the manifest's four digits can cost its fit


def quality_of(record, output, listed):
    """Of the manifest's model, with the best offset."""
    error = record.signals[output].copy()
    for moved, known in listed.items():
        if moved != "fit":
            levels = record.signals[moved]
            changes = zip(
                record.time, np.diff(levels, prepend=record.before.get(moved, levels[0])), strict=True
            )
            error -= lag_response(Truth(known["K"], known["tau"], known["theta"]), record.time, changes)
    return 1 - error.std() / record.signals[output].std()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("heater_step.csv", {}),
        ("two_heaters.txt", {"before": {"Heater 1": 0, "Heater 2": 0}}),
        ("heater_no_header.csv", {"columns": ["t", "Q", "T1"]}),
        ("gas_furnace.csv", {"sample_time": 9}),
        ("reactor.dat", {"columns": ["t", "q", "Ca", "T1"]}),
        ("box_step.csv", {}),
    ],
)
def test_real_records(name, options):
    expected = expected_of(name)["least_squares_fopdt"]
    inputs = [key for key in next(iter(expected.values())) if key != "fit"]
    record = load_record(REAL / name, [*inputs, *expected], time_unit="s", **options)
    fit = fit_model(record, inputs, list(expected))
    for output, right in expected.items():
        assert fit.quality[output] > right["fit"] - 0.005
        for moved in inputs:
            found, known = fit.by_output[output].estimates[moved].values, right[moved]
            if (output, moved) == ("Temperature 1", "Heater 2"):
                assert any(
                    "do not determine the gain from Heater 2 to Temperature 1" in x for x in fit.cautions
                )
                continue
            if (output, moved) == ("Temperature 2", "Heater 1"):  # the manifest's is a local optimum
                assert fit.quality[output] > quality_of(record, output, right) + CLEARLY
                continue
            assert [found["gain"], found["lag"]] == pytest.approx([known["K"], known["tau"]], rel=0.05)
            assert found["delay"] == pytest.approx(known["theta"], rel=0.1, abs=record.interval / 2)


@pytest.mark.parametrize(
    "name", ["delayed_tf.mat", "zpk_and_frd.mat", "nested_discrete_tf.mat", "tf_2013.mat", "ss_2024.mat"]
)
def test_real_matlab_models(name):
    expected = expected_of(name)
    model, omega = load_model(REAL / name, expected["variable"]), np.array(expected["omega"])
    points = np.exp(1j * omega * model.dt) if model.dt else 1j * omega
    values = model(points, squeeze=False) if isinstance(model, control.LTI) else model(points)
    assert values[0, 0] == pytest.approx(np.array(expected["re_im"]) @ [1, 1j], rel=1e-6)


def test_real_matlab_controllers_estimates_and_data():
    pid, process = (expected_of("pid_and_idproc.mat")[key] for key in ("C1", "Plant1"))
    right = pid["Kp"] + pid["Ki"] / S + pid["Kd"] * S / (pid["Tf"] * S + 1)
    assert load_model(REAL / "pid_and_idproc.mat", "C1")(S)[0, 0] == pytest.approx(right, rel=1e-3)
    right = process["K"] / (process["tau"] * S + 1)
    assert load_model(REAL / "pid_and_idproc.mat", "Plant1")(S)[0, 0] == pytest.approx(right, rel=1e-3)
    idtf = expected_of("idtf.mat")
    right = np.polyval(idtf["num"], S) / np.polyval(idtf["den"], S) * np.exp(-idtf["delay"] * S)
    assert load_model(REAL / "idtf.mat", "thrust_tf")(S)[0, 0] == pytest.approx(right, rel=1e-5)
    frd = expected_of("zpk_and_frd.mat")["frd"]
    data = load_model(REAL / "zpk_and_frd.mat", frd["variable"])
    ends = [x for omega in data.omega[[0, -1]] for x in (omega, abs(data.eval(omega)))]
    assert (len(data.omega), ends) == (frd["points"], pytest.approx(frd["first"] + frd["last"], rel=1e-5))


@pytest.mark.long
def test_inputs_that_are_not_named_give_no_late_responses():
    record, named = load_record(real_file("fractionator.csv")), ["FIC-2001", "FIC-2002", "FIC-2004"]
    found = fit_model(record, named, "AI-2022").by_output["AI-2022"].estimates
    assert all(x.values["delay"] < 30 for x in found.values())
    assert found["FIC-2002"].values["delay"] == pytest.approx(9.5, abs=0.5)  # as with all five named


@pytest.mark.long
def test_a_historians_export():
    expected = expected_of("fractionator.csv")["least_squares_on_differences"]["AI-2021"]
    inputs, record = [*expected, "TIC-2003", "FI-2005"], load_record(REAL / "fractionator.csv")
    assert record.interval == 1
    assert np.isnan(record.signals["AI-2020"]).sum() == 91
    found = fit_model(record, inputs, "AI-2021").by_output["AI-2021"].estimates
    for moved, right in expected.items():
        assert found[moved].ranges["gain"][0] <= right["K"] <= found[moved].ranges["gain"][1]
    for moved in ("FIC-2002", "FIC-2004"):
        assert found[moved].values["gain"] == pytest.approx(expected[moved]["K"], rel=0.25)
        assert found[moved].values["delay"] < 10

    # The manifest's values for FIC-2001 are a local optimum of its own criterion.
    def error(reflux):
        shapes = [reflux, *(Truth(1, found[x].values["lag"], found[x].values["delay"]) for x in inputs[1:4])]
        changes = [zip(record.time[1:], np.diff(record.signals[x]), strict=True) for x in inputs[:4]]
        responses = [
            lag_response(x, record.time, [c for c in own if c[1]])
            for x, own in zip(shapes, changes, strict=True)
        ]
        return np.linalg.lstsq(np.diff(responses).T, np.diff(record.signals["AI-2021"]))[1][0]

    listed, own = expected["FIC-2001"], found["FIC-2001"].values
    assert error(Truth(1, own["lag"], own["delay"])) < (1 - CLEARLY) * error(
        Truth(1, listed["tau"], listed["theta"])
    )
