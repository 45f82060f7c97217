import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import EXAMPLE, ROOT, strict_json, study_text

KEYS = {
    "measurements",
    "status",
    "reason",
    "feedforward",
    "parameters",
    "mu_rp",
    "mu_rs",
    "nominal_performance",
}
KEYS |= {"omega_rp", "feedforward_gain_peak", "other_disturbance_gain", "rga", "worst_case_gain"}


@pytest.mark.long
def test_screen_prints_json_alone_and_writes_only_under_out(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("screen", EXAMPLE, "--json", "--max-size", 1, "--out", "results")
    record = strict_json(out)
    assert (status, record["format"], record["candidates"][0]["measurements"]) == (0, 1, [])
    assert all(set(candidate) >= KEYS for candidate in record["candidates"])
    assert [path.name for path in tmp_path.iterdir()] == ["results"]
    assert {"ranking.json", "ranking.png", "mu-01.png", "mu-05.png"} <= set(os.listdir("results"))


def test_tables_label_mu_and_worst_case_gain_apart(cli):
    status, out, _ = cli("analyze", EXAMPLE, "--measurements", "T4", "--eps", "16.31,8.2")
    assert status == 0
    assert all(
        text in " ".join(out.split()) for text in ("peak μ 0.3773", "Worst-case gain", "Robustly stable")
    )
    assert cli("screen", EXAMPLE, "--require", "T8")[1].splitlines()[-1].startswith("Best: feedback only")


def test_an_unstable_verdict_is_still_a_finished_analysis(cli):
    status, out, _ = cli("tune", EXAMPLE, "--measurements", "T8", "--json")
    assert (status, strict_json(out)["status"], strict_json(out)["mu_rp"]) == (0, "unstable", None)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ([], ["--eps", "nan,1"], "finite"),
        ([], ["--eps", "1,2,3"], "needs 2 values"),
        ([], ["--eps", "abc"], "separated by commas"),
        ([], ["--eps", "1", "--measurements", "T9"], "no measurement 'T9'"),
        ([], ["--eps", "1", "--out", EXAMPLE], "as a folder"),
        ([("1.09 exp(-5s)", "1.09 exp(5s)")], ["--eps", "1"], "positive exponent"),
        ([("z = 0.25", "z = nan")], ["--eps", "1"], "not finite"),
        ([("2.27 exp", "2.18 exp"), ("-7.18 exp", "-2.6 exp")], ["--eps", "1"], "G(0) is singular"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(cli, study_file, changes, arguments, message):
    status, out, errors = cli("analyze", study_file(*changes), "--json", *arguments)
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_missing_file(cli):
    assert cli("screen", "nowhere.toml") == (2, "", "Error: nowhere.toml: there is no such file.\n")


def test_help_loads_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "robust", "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "screen" in result.stdout
    assert not loaded & {"numba", "cvxpy", "matplotlib", "control", "scipy"}


@pytest.mark.long
def test_compiles_once_with_a_notice_even_where_the_install_cannot_be_written(tmp_path):
    shutil.copytree(ROOT / "robust", tmp_path / "robust", ignore=shutil.ignore_patterns("__pycache__"))
    # A file where the cache folder would go stops even root from writing there.
    (tmp_path / "robust/ssv/kernels/__pycache__").touch()
    code = "import numpy, robust.ssv.lowrank as m\n"
    code += "print(m._compress_rows(numpy.ones((1, 4, 4), complex), [slice(0, 4)]).ranks)"

    def run(home):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")} | {
            "HOME": home,
            "XDG_CACHE_HOME": home,
        }
        result = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return result.stdout, "compiling" in result.stderr

    assert [run(str(tmp_path / "home")) for _ in range(2)] == [("[1]\n", True), ("[1]\n", False)]
    assert run(os.devnull) == ("[1]\n", True)


@pytest.mark.long
def test_a_time_limit_marks_what_is_unfinished_and_saves_none_of_it(cli, tmp_path):
    status, out, _ = cli("tune", ROOT / "examples" / "wood_berry.toml", "--time-limit", 0, "--json")
    assert (status, strict_json(out)["finished"]) == (0, False)
    arguments = "screen", EXAMPLE, "--max-size", 1, "--json", "--out", tmp_path
    stopped = strict_json(cli(*arguments, "--time-limit", 0)[1])
    assert (stopped["finished"], stopped["exhaustive"], stopped["evaluated"]) == (False, False, 1)
    assert "time limit" in stopped["verdict"]
    _, out, err = cli(*arguments, "--time-limit", 1000)
    assert "Reused" not in err
    assert all(record["finished"] for record in [strict_json(out), *strict_json(out)["candidates"]])


@pytest.mark.long
def test_a_screen_gives_the_settings_of_the_set_that_it_recommends(cli, study_file, monkeypatch):
    # Whether the tuner switches the feedback off beside a good feed-forward rests on a flat optimum.
    monkeypatch.setattr(
        "robust.study.candidate.idle_loops", lambda point: ["y"] if point.sensors.names else []
    )
    model = [["0.6 exp(-25s) / ((60s + 1)(8s + 1))", "0.5 exp(-40s) / (60s + 1)"], ["0", "1 / (5s + 1)"]]
    rest = '[performance]\nobjective = "iae"\n[constraints]\nms = 1.6\n[controller]\ntype = "pi"'
    _, out, _ = cli("screen", study_file(text=study_text(model, ["u"], ["y"], ["d"], ["T"], rest)))
    assert "The best that passes is feedback only." in out
    assert out.split("With feedback only instead:\n")[1].startswith("y by u: Kc = 1.5")
