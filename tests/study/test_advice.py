"""Structures and goals in the plant's terms, against reference values and a separate simulation."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import robust
from oracles.advice import trial as advice
from oracles.advice.stepping import Plants
from robust import RobustError
from robust.selection import indirect_control
from robust.study.candidate import Candidate
from tests.conftest import ROOT, study_text
from tests.hard_cases import hard_case

HERE = Path(__file__).parent
ONE_LOOP = study_text(
    [["2 exp(-5.5s)/(20s + 1)"]], "u", "y", rest='[controller]\ntype = "pi"\n[constraints]\nms = 1.6\n'
)
IN_CASCADE = '[screening]\nuses = ["feedforward", "cascade"]\n'


@pytest.fixture
def changed(study_file):
    def load(name, *changes):
        path = (
            HERE / f"{name}.toml" if (HERE / f"{name}.toml").exists() else ROOT / "examples" / f"{name}.toml"
        )
        return robust.load_study(study_file(*changes, text=path.read_text(encoding="utf-8")))

    return load


def settings(candidate):
    return [*candidate.parameters["kc"], *candidate.parameters["ti"]]


@pytest.mark.parametrize(
    ("objective", "value", "tuning", "deviation"),
    [("iae", 17.73, [0.805, 14.08], 0.746), ("ise", 9.442, [0.840, 15.32], 0.740)],
)
def test_the_least_error_after_a_load_at_the_input(study_file, objective, value, tuning, deviation):
    found = robust.tune(
        robust.load_study(study_file(text=f'{ONE_LOOP}[performance]\nobjective = "{objective}"'))
    )
    assert found.score == getattr(found, objective) == pytest.approx(value, rel=2e-3)
    assert settings(found) == pytest.approx(tuning, rel=1e-2)  # the optimum is flat
    assert found.deviation["y"] == pytest.approx(deviation, rel=2e-3)
    assert (found.guarantee, found.goals[0].guarantee, found.passes) == ("certified", "sampled", True)
    assert "(sampled)" in found.verdict
    proportional = robust.analyze(found.study, kc=0.5, ti=np.inf)
    assert (proportional.iae, proportional.settling["y"], proportional.passes) == (np.inf, np.inf, False)
    assert 1 <= proportional.deviation["y"] < 1.01  # the offset is 2/(1 + 2 × 0.5)


@pytest.mark.long
@pytest.mark.parametrize(("key", "limit"), [("mt", 1.05), ("deviation", 0.735)])
def test_limits_on_t_and_on_the_deviation_bind(study_file, key, limit):
    model = [["2 exp(-5.5s)/(20s + 1)"] * 2]
    rest = f'controller.type = "pi"\nperformance.objective = "iae"\nconstraints = {{ ms = 1.6, {key} = {limit} }}\n'
    study = robust.load_study(study_file(text=rest + study_text(model, "u", "y", "d")))
    found, s = robust.tune(study), 1j * np.geomspace(1e-3, 10, 20000)
    (kc, ti), run = settings(found), robust.simulate(found, robust.Scenario(60, {"d": [(0, 1)]}, step=0.01))
    L = kc * (1 + 1 / (ti * s)) * 2 * np.exp(-5.5 * s) / (20 * s + 1)
    value = np.abs(L / (1 + L) if key == "mt" else run.outputs["y"]).max()
    assert 0.998 * limit < value <= limit
    assert not robust.analyze(study, kc=0.805, ti=14.08).passes


@pytest.mark.long
def test_the_worst_ms_is_shown_and_can_be_limited(changed):
    nominal = robust.tune(changed("heater"))
    assert nominal.worst_ms == pytest.approx(2.172, rel=2e-3)
    assert "Ms 1.6, at worst 2.17" in nominal.verdict
    study = changed("heater", ("ms = 1.6", "worst_ms = 1.6"))
    assert settings(robust.tune(study)) == pytest.approx([0.4656, 12.91], rel=2e-3)
    assert "constraints.worst_ms" in robust.analyze(study, kc=0.7, ti=11.7).objections[0]


@pytest.mark.long
def test_the_tray_whose_f_is_unstable_wins_in_cascade(changed):
    study = changed("trays")
    both, forward = robust.screen(study), robust.screen(study, uses="feedforward")
    assert (both[0].label, both[0].use, both[0].measurements) == ("T1 in cascade", "cascade", ["T1"])
    assert both[0].score <= 0.1087 * 1.002
    assert (forward[0].label, forward[0].score) == ("T2", pytest.approx(0.2151, rel=2e-3))
    assert "screening.uses" in forward.verdict
    assert "screening.uses" not in both.verdict + "".join(note for c in both for note in c.notes)
    assert "screening.uses" in repr(robust.tune(forward.study, ["T1"]))
    given = robust.tune(changed("trays", (IN_CASCADE, ""), ('type = "pi"', 'cascade = { L = "T1" }')))
    assert (given.label, given.use, given.score) == (
        "T1 in cascade",
        "cascade",
        pytest.approx(both[0].score, rel=1e-3),
    )


@pytest.mark.long
def test_a_cascade_on_enough_sensors_holds_an_exact_estimate(study_file):
    gains = np.array([[1, 0.8], [-2, -1.5], [-3, 1]])
    lags = ["exp(-8s)/(10s + 1)", "exp(-0.5s)/(4s + 1)", "exp(-0.5s)/(5s + 1)"]
    model = [[f"{gain} {lag}" for gain in row] for row, lag in zip(gains, lags, strict=True)]
    rest = '[performance]\nobjective = "iae"\n[constraints]\nms = 1.6'
    study = robust.load_study(study_file(text=study_text(model, "u", "y", "d", "ab", rest)))
    found = robust.tune(study, ["a", "b"], use="cascade")
    H = indirect_control(gains[:1, :1], gains[:1, 1:], gains[1:, :1], gains[1:, 1:]).H
    assert list(found.inner_loops[0]["weights"].values()) == pytest.approx(H[0])
    assert found.controller.inputs == ("y", "a", "b")
    assert any(line.startswith("Soft sensor: estimate of y = ") for line in found.settings)
    again = robust.analyze(study, ["a", "b"], use="cascade", **found.parameters)
    assert again.iae == pytest.approx(found.iae)
    load = robust.Scenario(300, {"d": [(0, 1)]}, step=0.02)
    assert robust.simulate(found, load).iae["y"] == pytest.approx(found.iae, rel=3e-3)
    assert robust.simulate(found, robust.Scenario(300, {"d": [(0, 1)]}, sample_time=0.02)).iae[
        "y"
    ] == pytest.approx(found.iae, rel=5e-2)


@pytest.mark.long
def test_feedforward_waits_for_a_load_that_is_seen_early(changed):
    found = robust.tune(changed("early_meter"), ["FT"])
    assert found.score <= 0.1276 * 1.002
    assert found.parameters["path_delay"] == pytest.approx([10], rel=2e-2)
    assert found.parameters["path_lead"] == found.parameters["path_lag"] == [0]  # which gain nothing
    assert found.feedforward[0] == pytest.approx([-0.75], rel=2e-2)
    assert "dead time = " in found.settings[1]
    ideal = robust.analyze(found.study, ["FT"], kc=0.1, ti=5, path_gain=-0.75, path_delay=10)
    assert ideal.deviation["y"] < 1e-9
    assert (
        np.abs(robust.simulate(ideal, robust.Scenario(50, {"d": [(0, 1)]}, step=0.1)).outputs["y"]).max()
        < 1e-6
    )


@pytest.mark.long
def test_a_path_that_gains_nothing_is_left_out(study_file):
    model = [["exp(-s)/(5s + 1)", 0, "exp(-2s)/(2s + 1)"], [0, "exp(-s)/(5s + 1)", 0], [0, 0, "1/(s + 1)"]]
    rest = 'controller.type = "pi"\nperformance = { objective = "iae", setpoints = 0.1 }\nfeedforward.tuned = "paths"\n'
    found = robust.tune(
        robust.load_study(
            study_file(text=f"{rest}constraints.ms = 1.6\n" + study_text(model, "ab", "xy", "d", "m"))
        ),
        "m",
    )
    assert found.parameters["path_gain"][0] == pytest.approx(-1, rel=2e-2)
    assert found.parameters["path_lead"][0] > found.parameters["path_lag"][0]
    assert [found.parameters[f"path_{name}"][1] for name in ("gain", "lead", "lag", "delay")] == [0] * 4


def test_a_flat_optimum_gets_an_integral_time_that_can_be_typed(changed):
    study = changed("early_meter", ('"paths"', "true"))
    found = robust.tune(study, ["FT"])
    assert found.parameters["ti"][0] > 1.9
    assert found.score <= 0.6008 * 1.01
    assert "ti[0]" not in found.at_bounds
    assert any("almost pure integral" in note for note in robust.analyze(study, kc=0.0014, ti=0.4).notes)


@pytest.mark.long
def test_the_best_pairing_is_found_and_a_doubtful_one_is_noted(changed):
    auto, best = robust.tune(changed("pairing")), robust.tune(changed("pairing", ('"auto"', '"best"')))
    assert (best.pairing, best.score) == ({"y1": "u1", "y2": "u2"}, pytest.approx(0.6261, rel=2e-3))
    assert (auto.pairing, auto.score) == ({"y1": "u2", "y2": "u1"}, pytest.approx(33.36, rel=2e-3))
    assert 'pairing = "best"' in "".join(auto.notes)
    assert not changed("ogunnaike_ray").pairing_doubt


@pytest.mark.long
def test_a_static_decoupler_and_a_tuned_one(changed):
    studies = [
        changed("ogunnaike_ray", ('type = "pi"', f'decoupler = "{kind}"')) for kind in ("static", "tuned")
    ]
    static, tuned = (robust.tune(study, certify=False) for study in studies)
    assert static.score == pytest.approx(8.234, rel=2e-3)
    assert tuned.score < 0.9 * static.score
    own = robust.analyze(static.study, controller=static.controller, certify=False)
    built_in, as_system = (np.array([*robust.simulate(c).iae.values()]) @ [100, 50, 1] for c in (static, own))
    assert built_in == pytest.approx(as_system, rel=1e-6)
    # The reference, 199, is for a controller that integrates by the forward rule. Ours is the trapezoidal one.
    assert built_in == pytest.approx(197.1, rel=1e-3)
    kc, ti, s = *np.reshape(settings(static), (2, 3)), 0.3j
    assert static.controller(s) == pytest.approx(np.linalg.inv(static.study.G(0)) * kc * (1 + 1 / (ti * s)))
    assert robust.analyze(static.study, kc=kc, ti=ti, certify=False).score == pytest.approx(static.score)
    assert robust.compare(static.study)[0].pairing is not None  # today's tuning has no decoupler


def test_methanol_water_by_ise():
    ranking = {
        c.label: c for c in robust.screen(robust.load_study(ROOT / "examples" / "methanol_water_ise.toml"))
    }
    for label, ise in {"feedback only": 0.03987, "T4": 0.01757, "T6": 0.01529, "T3, T4": 0.02009}.items():
        assert ranking[label].ise == pytest.approx(ise, rel=2e-3)
        assert ranking[label].mu_rs <= 0.4


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 3])
def test_the_figures_of_each_structure_agree_with_a_separate_simulation(seed):
    case = advice.seeded(seed)
    study = advice.loaded(case.text(controller='method = "mu"' if seed == 0 else 'pairing = "auto"'))
    for use in study.uses:
        if (found := robust.tune(study, study.candidates[-1], use=use, certify=False)).status == "ok":
            figures = [found.iae, *found.deviation.values(), found.worst_ms]
            assert figures == pytest.approx(advice.separately(case, found.to_dict()), rel=3e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "changes", "names", "use"),
    [
        ("trays", [], ["T1", "T2"], "cascade"),
        ("early_meter", [], ["FT"], "feedforward"),
        ("early_meter", [], ["FT"], "cascade"),
        ("pairing", [('"auto"', '"best"')], [], None),
        ("pairing", [('pairing = "auto"', 'decoupler = "tuned"')], [], None),
    ],
)
def test_a_wiring_survives_being_saved(changed, name, changes, names, use):
    found = robust.tune(changed(name, *changes), names, use=use, certify=False)
    record = json.loads(json.dumps(found.record() | {"rigor": "SAMPLED"}))
    for copy in (Candidate.from_dict(found.study, record), pickle.loads(pickle.dumps(found))):
        assert (copy.label, copy.use, copy.settings, copy.record()) == (
            found.label,
            found.use,
            found.settings,
            found.record(),
        )
        assert copy.iae == pytest.approx(found.iae)


@pytest.mark.long
def test_a_rerun_with_another_use_keeps_what_it_has(changed, tmp_path):
    study, options = changed("trays"), {"out": tmp_path, "max_size": 1}
    assert robust.screen(study, uses=["cascade"], **options).evaluated == 3
    both = robust.screen(study, greedy=True, **options)
    assert (both.evaluated, both.reused, both[0].label) == (5, 3, "T1 in cascade")
    assert {c.use for c in robust.screen(study, uses=["feedforward"], **options)} == {
        "feedback",
        "feedforward",
    }


@pytest.mark.long
def test_own_controllers_join_a_comparison(changed, tmp_path):
    own = '[[tunings]]\nname = "As text"\ncontroller = [["0.5 (1 + 1/(15s))"]]\n[[scenarios]]'
    study = changed("heater", ("[[scenarios]]", own))
    pi = robust.analyze(study, kc=0.5, ti=15)
    found = robust.compare(study, {"Mine": "0.5 (1 + 1/(15s))", "Analyzed": pi}, out=tmp_path / "out")
    assert [c.iae for c in found[2:]] == pytest.approx([pi.iae] * 3, rel=1e-4)
    assert all(
        name in (tmp_path / "out" / "report.html").read_text(encoding="utf-8") for name in ("Mine", "As text")
    )
    with pytest.raises(RobustError, match="another study"):
        robust.compare(changed("heater", ("ms = 1.6", "ms = 2")), {"Other": pi})


@pytest.mark.long
def test_a_pid_for_a_series_controller_is_tuned_within_that_form(study_file):
    text = (
        ONE_LOOP.replace('"pi"', '"pid"').replace("/(20s + 1)", "/(4s + 1)^3")
        + '[performance]\nobjective = "iae"'
    )
    free = robust.tune(robust.load_study(study_file(text=text)))
    series = robust.tune(robust.load_study(study_file(('"pid"', '"pid"\nshow.form = "series"'), text=text)))
    assert free.parameters["td"][0] > free.parameters["ti"][0] / 4
    assert series.settings[0].endswith(", series form")
    assert series.score > free.score
    assert robust.analyze(series.study, **series.parameters).iae == pytest.approx(series.score)
    ti, td = (series.parameters[name][0] for name in ("ti", "td"))
    assert np.isreal(np.roots([1.1 * ti * td, ti + td / 10, 1])).all()


def test_series_settings_with_the_derivative_on_the_measurement_are_what_was_judged(study_file):
    text = (
        ONE_LOOP.replace('"pi"', '"pid"\nderivative_on = "measurement"\nshow.form = "series"')
        + "[performance]\nsetpoints = 1\n"
    )
    found = robust.analyze(robust.load_study(study_file(text=text)), kc=1, ti=14, td=2.5)
    kc, ti, td, share = re.findall(r"(?:Kc = |Ti = |Td = |\()([0-9.]+) ", found.settings[0])
    typed = f'[[tunings]]\nform = "series"\nkc = {kc}\nti = {ti}\ntd = {td}\nderivative_filter = {share}'
    again = robust.compare(robust.load_study(study_file(text=text + typed)))[0]
    assert [again.iae, again.ms] == pytest.approx([found.iae, found.ms], rel=1e-3)


def test_the_worst_deviation_is_found_near_the_end_of_a_wide_range(study_file):
    model = [["exp(-2s)/(10s + 1)", "1/(a s^2 + 0.1a s + 1)"]]
    rest = "[parameters]\na = [0.5, 40]\n[constraints]\nms = 9\ndeviation = 1.95"
    found = robust.analyze(
        robust.load_study(study_file(text=study_text(model, "u", "y", "d", rest=rest))),
        kc=4,
        ti=5,
        certify=False,
    )
    assert not found.passes
    fixed = (
        study_text(model, "u", "y", "d").replace("a s", f"*{found.goals[-1].worst['a']} s").replace("(*", "(")
    )
    run = robust.simulate(
        robust.analyze(robust.load_study(study_file(text=fixed)), kc=4, ti=5),
        robust.Scenario(60, {"d": [(0, 1)]}),
    )
    assert 2.07 < found.deviation["y"] == pytest.approx(np.abs(run.outputs["y"]).max(), rel=2e-3)


@pytest.mark.long
def test_a_load_that_can_be_cancelled_exactly(study_file):
    model = [["2 exp(-2s)/(10s + 1)", "exp(-2s)/(10s + 1)"], [0, 1]]
    rest = 'controller.type = "pi"\nperformance.objective = "iae"\nfeedforward.tuned = "paths"\nconstraints.ms = 1.6\n'
    found = robust.tune(robust.load_study(study_file(text=rest + study_text(model, "u", "y", "d", "m"))), "m")
    assert found.iae < 1e-3
    assert found.feedforward[0] == pytest.approx([-0.5], rel=1e-3)


@pytest.mark.long
def test_an_inner_integral_that_fades_is_left_out():
    stored = hard_case(__file__, "fading_inner_integral.json")
    arrays = {name: np.array(stored[name]) for name in ("sizes", "scales")}
    case = advice.Case(**stored | arrays | {"nominal": Plants(*np.array(stored["nominal"]))})
    study = advice.loaded(case.text(controller='pairing = "auto"'))
    found = robust.tune(study, ["T1"], use="cascade")
    assert found.parameters["inner_ti"] == [np.inf]
    assert "no integral action" in found.settings[-1]
    saved = Candidate.from_dict(study, json.loads(json.dumps(found.record() | {"rigor": "SAMPLED"})))
    assert saved.iae == pytest.approx(found.score)
    assert found.iae == pytest.approx(advice.separately(case, found.to_dict())[0], rel=3e-3)
