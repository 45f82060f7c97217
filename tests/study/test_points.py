"""Several operating points under one controller."""

import pickle

import control
import numpy as np
import pytest

import robust
from robust import RobustError, Scenario, analyze, simulate, tune
from tests.conftest import strict_json, study_text

PLANTS = {
    "design point": "2 exp(-5.5s)/(20s+1)",
    "Low load": "3.2 exp(-9s)/(30s+1)",
    "High load": "1.2 exp(-3s)/(8s+1)",
}
PI = '[performance]\nobjective = "iae"\n[constraints]\nms = 1.6\n[controller]\ntype = "pi"\n'
STEP = Scenario(200, setpoints={"y": [[0, 1]]})


def point(name, entry, row="y"):
    return f'[[operating_points]]\nname = "{name}"\nmodel.{row}.u = "{entry}"\n'


OTHERS = "".join(point(name, entry) for name, entry in list(PLANTS.items())[1:])


@pytest.fixture
def load(study_file):
    def study(rest=PI + OTHERS, entry=PLANTS["design point"], **options):
        return robust.load_study(study_file(text=study_text([[entry]], ["u"], ["y"], rest=rest)), **options)

    return study


@pytest.mark.long
@pytest.mark.parametrize("in_file", [True, False])
def test_the_reference_tuning(load, in_file):
    result = tune(load() if in_file else load(PI, model=PLANTS))
    assert result.score == pytest.approx(47.78, rel=1e-3)
    assert (*result.parameters["kc"], *result.parameters["ti"]) == pytest.approx((0.4644, 21.92), rel=4e-3)
    assert {x["name"]: x["ms"] for x in result.points} == pytest.approx(
        dict(zip(PLANTS, (1.247, 1.6, 1.16), strict=True)), abs=1e-3
    )
    assert [goal.plant for goal in result.goals if goal.name == "Ms"] == [1]
    assert "Ms at “Low load”" in result.limiting


def test_each_figure_is_the_worst_of_the_points_alone(load):
    rest = '[uncertainty]\nG = "(3s + 0.1)/(s + 1)"\n[performance]\nweight = "(0.4s + 0.01)/s"\n'
    result = analyze(load(rest + OTHERS), kc=0.5, ti=15)
    alone = [analyze(load(rest, entry), kc=0.5, ti=15) for entry in PLANTS.values()]
    for key in (
        "score",
        "mu_rp",
        "mu_rs",
        "nominal_performance",
        "worst_case_gain",
        "ms",
        "worst_ms",
        "noise_gain",
        "integral_error",
        "iae",
        "ise",
    ):
        own = [getattr(x, key) for x in alone]
        assert [x[key] for x in result.points] == pytest.approx(own, rel=1e-3)
        assert getattr(result, key) == pytest.approx(max(own), rel=1e-3)
    assert result.deviation["y"] == pytest.approx(max(x.deviation["y"] for x in alone))
    assert result.margins[0]["gain"] == pytest.approx(min(x.margins[0]["gain"] for x in alone))
    assert robust.mu(result.N, result.blocks).peak == pytest.approx(result.mu_rp, rel=1e-4)
    assert result.guarantee == "certified"
    assert alone[0].points == []
    assert pickle.loads(pickle.dumps(result)).points[1]["ms"] == pytest.approx(alone[1].ms)
    assert "worst operating point" in result.plot().get_title(loc="left") + result.plot().get_title()


def test_one_bad_point_rejects_or_fails(load):
    assert "at “Low load”" in analyze(load(), kc=2, ti=20).reason
    missing = analyze(load(), kc=0.7, ti=20)
    assert not missing.passes
    assert "at “Low load”" in missing.verdict


def test_points_of_other_orders_and_with_an_unstable_pole(load):
    plants = {"cold": "exp(-0.1s)/(5s+1)", "hot": "exp(-0.1s)/((4s-1)(0.2s+1))", "level": "0.3/(s(0.1s+1)^2)"}
    result = tune(load(PI.replace("1.6", "2"), model=plants))
    K = (
        control.tf([result.parameters["ti"][0], 1], [result.parameters["ti"][0], 0])
        * result.parameters["kc"][0]
    )
    for G in plants.values():
        S = control.feedback(1, robust.system(G).to_control(pade_order=6) * K)
        assert S.poles().real.max() < 0
        assert np.abs(S(1j * np.geomspace(0.01, 100, 2000))).max() <= 2
    assert result.integrity == ["y by u in manual at “hot”", "y by u in manual at “level”"]


def test_an_imc_holds_the_design_points_model(load):
    rest = "[constraints]\nms = 1.6\n"
    result = tune(load(rest + OTHERS))
    assert result.controller(0.1j) == pytest.approx(analyze(load(rest), **result.parameters).controller(0.1j))
    assert result.ms == pytest.approx(1.6, abs=2e-3)
    assert analyze(load(rest + OTHERS), eps=0.1).status == "unstable"


@pytest.mark.long
def test_ranges_hold_at_every_point(load):
    rest = (
        PI.replace("ms = 1.6", "worst_ms = 2")
        + "[parameters]\nk = [0.8, 1.2]\n"
        + point("slow", "3k exp(-9s)/(30s+1)")
    )
    result = tune(load(rest + point("known", "1/(9s+1)"), "2k exp(-5s)/(20s+1)"))
    worst = analyze(load(PI, "3.6 exp(-9s)/(30s+1)"), **result.parameters)
    assert result.worst_ms == pytest.approx(worst.ms, rel=1e-3)
    assert worst.ms == pytest.approx(2, abs=5e-3)
    assert result.worst == pytest.approx({"k": 1.2}, rel=1e-3)
    assert simulate(result, STEP, plant="worst").iae == pytest.approx(simulate(worst, STEP).iae, rel=5e-3)


def test_the_feedforward_is_the_design_points_and_must_be_stable_at_all(study_file):
    def analysed(entry):
        model = [["2/(10s+1)", "1/(10s+1)"], ["0.5/(2s+1)", "1/(2s+1)"]]
        text = study_text(model, ["u"], ["y"], ["d"], ["m"], PI + point("other", entry, "m"))
        return analyze(robust.load_study(study_file(text=text)), "m", kc=0.5, ti=10)

    assert analysed("0.4/(2s+1)").feedforward == pytest.approx(-0.5 / 0.75)
    assert "The loop through F and Gs at “other”" in analysed("-2/(2s+1)").reason


def test_simulate_at_a_point(load):
    result = analyze(load(), kc=0.46, ti=22)
    there = simulate(analyze(load(PI, PLANTS["High load"]), kc=0.46, ti=22), STEP)
    assert simulate(result, STEP, plant="High load").iae == pytest.approx(there.iae, rel=1e-5)
    with pytest.raises(RobustError, match="High load"):
        simulate(result, STEP, plant="High lod")


@pytest.mark.long
def test_the_report_says_what_scheduling_would_gain(load, cli, tmp_path):
    own = tune(load(PI, PLANTS["High load"])).score
    load()
    status, out, _ = cli("tune", tmp_path / "study.toml", "--json", "--out", tmp_path / "out")
    record = strict_json(out)
    assert (status, [x["name"] for x in record["points"]]) == (0, list(PLANTS))
    assert record["own_tunings"][2]["score"] == pytest.approx(own, rel=1e-3)
    assert record["own_tunings"][2]["saves"] == pytest.approx(
        1 - own / record["points"][2]["score"], rel=1e-3
    )
    assert record["own_tunings"][1]["saves"] == pytest.approx(0, abs=2e-3)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(
        text in page
        for text in ("limited by Ms at “Low load”", "gain scheduling may pay", "Model at “High load”")
    )


@pytest.mark.long
def test_a_gain_that_changes_sign_needs_scheduling(load, cli, tmp_path):
    load(PI + point("reversed", "-1/(5s+1)^3"))
    status, out, _ = cli("screen", tmp_path / "study.toml", "--out", tmp_path / "out")
    assert status == 0
    assert "infeasible" in out
    assert "gain scheduling may serve" in (tmp_path / "out" / "report.html").read_text()


def test_compare_judges_at_every_point(load, cli, tmp_path):
    load(PI + OTHERS + "[[tunings]]\nkc = 0.9\nti = 15\n")
    status, out, _ = cli("compare", tmp_path / "study.toml", "--json", "--plant", "Low load")
    (candidate,) = strict_json(out)["candidates"]
    assert (status, candidate["passes"]) == (0, False)
    assert candidate["ms"] == candidate["points"][1]["ms"] > 1.6


def test_saved_results_are_kept_apart(load):
    studies = (
        load(PI),
        load(),
        load(PI + OTHERS.replace("3.2", "3.3")),
        load(PI + OTHERS.replace("Low", "Half")),
    )
    assert len({study.fingerprint for study in studies}) == len(studies)


def test_a_point_from_a_file(load, tmp_path):
    (tmp_path / "low.csv").write_text("output,input,gain,tau,delay\ny,u,3.2,30,9\n")
    study = load(PI + '[[operating_points]]\nname = "Low load"\nmodel = "low.csv"')
    assert study.operating_points[0].model(0.1j) == pytest.approx(robust.system(PLANTS["Low load"])(0.1j))


@pytest.mark.parametrize(
    ("rest", "model", "message"),
    [
        (OTHERS + OTHERS, None, "'Low load' is taken"),
        (point("a", "1/(s+1)", "T"), None, "operating point 'a': model: 'T' is not one of the outputs"),
        (point(" ", "1/(s+1)"), None, "is no name"),
        (point("a", "s"), None, "more zeros than poles"),
        ('[[operating_points]]\nname = "a"', None, r"operating_points\[0\].model: this key is missing"),
        ('[[operating_points]]\nname = "a"\nmodel = {}', None, "this is empty"),
        ('[[operating_points]]\nname = "a"\nmodel = 3', None, "expected a table"),
        ("".join(point(k, "1/(s+1)") for k in range(50)), None, "takes 1 to 50"),
        ("", {}, "takes 1 to 50"),
        ("", {1: "1/(s+1)"}, "is no name"),
        ("", {"a": None}, "is None"),
        (
            "",
            {"a": "1/(s+1)", "b": robust.TransferMatrix("1/(s+1)", ["u"], ["T"])},
            "'b': model: There is no signal 'y'",
        ),
        ("", {"a": "1/(s+1)", "b": [["1", "2"]]}, "'b': model: There is no signal 'u'"),
    ],
)
def test_bad_points(load, rest, model, message):
    with pytest.raises(RobustError, match=message):
        load(PI + rest, model=model)
