"""After Ctrl-C a tuning gives what it has, and claims no more than it has shown."""

import signal
import time

import pytest

import robust
from robust.report import output
from robust.screening.result import Screening
from robust.study import tables
from robust.study import tune as study_tuning
from robust.tuning import tuner, watch
from tests.conftest import ROOT, strict_json

STUDY = ROOT / "examples" / "wood_berry.toml"


@pytest.fixture
def press_in(monkeypatch):
    """Press Ctrl-C at the start of a function. With `stalls`, that never returns."""

    def arrange(owner, name, stalls=False):
        function = getattr(owner, name)

        def pressing(*arguments):
            monkeypatch.setattr(owner, name, function)
            signal.raise_signal(signal.SIGINT)
            for _ in range(6000 * stalls):
                time.sleep(0.01)
            return function(*arguments)

        monkeypatch.setattr(owner, name, pressing)
        monkeypatch.setattr(watch, "GRACE", 0.01 if stalls else 600)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arrange
    signal.signal(signal.SIGINT, before)


@pytest.mark.long
@pytest.mark.parametrize(
    "when",
    [
        (tuner, "polished"),
        (study_tuning, "certify_tuning"),
        (study_tuning, "certify_tuning", True),
        (study_tuning, "candidate_of"),
        (study_tuning, "candidate_of", True),
    ],
)
def test_a_confirmed_setting_is_given_unproved(cli, press_in, tmp_path, when):
    press_in(*when)
    status, out, _ = cli("tune", STUDY, "--json", "--out", tmp_path)
    record = strict_json(out)
    assert (status, record["status"], record["finished"], record["guarantee"]) == (
        130,
        "ok",
        False,
        "sampled",
    )
    assert {path.name: strict_json(path.read_text()) for path in tmp_path.iterdir()} == {
        "unfinished.json": record
    }
    judged = robust.analyze(robust.load_study(STUDY), **record["parameters"])
    assert judged.passes
    assert judged.score == pytest.approx(record["score"], rel=1e-3)


def test_a_setting_that_was_not_confirmed_in_time_is_undecided(cli, press_in):
    press_in(tuner, "polished", stalls=True)
    status, out, _ = cli("tune", STUDY)
    assert status == 130
    assert "Kc" in out
    assert out.splitlines()[-1].startswith("Undecided, so not recommended. Ctrl-C")


def test_a_setting_that_a_proof_has_belied_is_not_given(press_in, monkeypatch):
    certify = study_tuning.certify_tuning

    def belying(found):
        monkeypatch.setattr(tuner, "MISSED", -1.0)
        press_in(tuner, "_search", stalls=True)
        return certify(found)

    monkeypatch.setattr(watch, "GRACE", 0.01)
    monkeypatch.setattr(study_tuning, "certify_tuning", belying)
    found = robust.tune(robust.load_study(STUDY))
    assert (found.status, found.finished, found.score) == ("undecided", False, None)


@pytest.mark.long
def test_a_whole_result_takes_the_place_of_an_unfinished_one(cli, tmp_path):
    (tmp_path / "unfinished.json").write_text("{}")
    assert cli("tune", STUDY, "--out", tmp_path)[0] == 0
    assert [path.name for path in tmp_path.glob("*.json")] == ["result.json"]


@pytest.mark.long
@pytest.mark.parametrize("when", [(tables, "candidate_tables"), (output, "save_candidate")])
@pytest.mark.parametrize("command", [["tune"], ["analyze", "--kc=0.375,-0.075", "--ti=8.29,23.6"]])
def test_after_the_tuning_no_report_is_begun_and_the_setting_is_kept(cli, press_in, tmp_path, command, when):
    press_in(*when)
    status, out, _ = cli(*command, STUDY, "--out", tmp_path)
    assert status == 130
    assert out.count("xD by") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished.json"]
    assert strict_json((tmp_path / "unfinished.json").read_text())["guarantee"] == "certified"


@pytest.mark.long
def test_a_screen_that_is_stopped_in_compiled_code_still_gives_its_scores(cli, monkeypatch, tmp_path):
    def interrupted(_):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(Screening, "to_dict", interrupted)
    status, out, _ = cli("screen", STUDY, "--json", "--out", tmp_path)
    assert status == 130
    assert strict_json(out)["candidates"][0]["score"] > 0
    assert [path.suffix for path in tmp_path.iterdir()] == [".jsonl"]
