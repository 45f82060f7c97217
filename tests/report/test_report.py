import csv
import errno
import html
import io
import json
import os
import re

import numpy as np
import pytest
from PIL import Image, ImageColor

import robust
from robust._support.plotting import COLORS, Sheet
from robust.cli import design
from robust.report.output import write_whole
from tests.conftest import EXAMPLE, study_text

NAMES = {"T1": "<b>T1</b>", "T2": "=1+1", "T3": "$x_$", "T4": "[red]", "T5": "../T1", "T6": "Füllstand"}


@pytest.fixture
def awkward(study_file):
    text = EXAMPLE.read_text().replace("Methanol-water column", "<script>$\\\\frac$")
    text = (
        text[: text.index("candidates")]
        + '[[scenarios]]\nname = "../$y_$"\nduration = 50\nsetpoints = { yD = [[0, 1]] }'
    )
    for old, new in NAMES.items():
        text = re.sub(rf'(?<=\[model\.){old}(?=\])|"{old}"', lambda _, new=new: json.dumps(new), text)
    return study_file(text=text)


@pytest.mark.long
def test_names_stay_plain_text_and_never_decide_a_path(cli, awkward, tmp_path):
    out = tmp_path / "deep" / "out"
    status, printed, _ = cli("simulate", awkward, "--top", 9, "--out", out)
    page = (out / "report.html").read_text(encoding="utf-8")
    labels = {row["measurements"] for row in csv.DictReader((out / "ranking.csv").open(encoding="utf-8-sig"))}
    assert status == 0
    for name in NAMES.values():
        assert name in printed
        assert html.escape(name) in page
        assert name in labels or (name[0] == "=" and "'" + name in labels)
    assert not re.search('<b>|<script|https?:|src="(?!data:)', page)
    written = [path.relative_to(out) for path in tmp_path.rglob("*") if path.is_file() and path != awkward]
    assert all(re.fullmatch(r"[a-z]+(-[0-9a-f]+)?\.[a-z]+", str(path)) for path in written)
    for part in (
        "Best: feedback only",
        "Rejected",
        "IMC filter",
        "Responses",
        "1.09 exp(-5s)",
        robust.__version__,
    ):
        assert part in page


@pytest.mark.long
def test_names_in_plots_and_notebooks(awkward):
    ranking = robust.screen(robust.load_study(awkward), exclude=["T7", "T8"])
    ax = ranking.plot()
    ax.figure.canvas.draw()
    assert r"\$x_\$" in [label.get_text() for label in ax.get_yticklabels()]
    best = ranking[0]
    margin = robust.stability_margin(best.N[:2, :2], best.blocks[:1])
    for result in (ranking, ranking[1], best.study.model, robust.simulate(best), margin, margin.mu):
        assert "<table>" in result._repr_html_()
        assert not re.search("<b>|<script", result._repr_html_())


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(errno.ENOSPC, "No space left"), robust.RobustError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch, failure, seen):
    write_whole(tmp_path / "report.html", "earlier")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        write_whole(tmp_path / "report.html", "later")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("report.html", "earlier")]


@pytest.mark.long
@pytest.mark.parametrize("command", ["screen", "tune"])
def test_a_closed_pipe_does_not_lose_the_report(cli, tmp_path, monkeypatch, command):
    def closed(_):
        raise SystemExit(1)  # as rich does

    monkeypatch.setattr(design, "show", closed)
    assert cli(command, EXAMPLE, "--out", tmp_path)[0] == 1
    assert "Methanol-water" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_plot_shows_the_figures_of_the_table(column):
    found = robust.analyze(column, ["T4"], eps=[5, 3])
    figures = found.mu_rp, found.mu_rs, found.nominal_performance
    for line, figure in zip(found.plot().lines[:3], figures, strict=True):
        assert line.get_label().endswith(f"peak {figure:.3g}")
        assert line.get_ydata().max() == pytest.approx(figure, rel=3e-3)


def test_the_legend_says_where_a_peak_that_cannot_be_drawn_is(study_file):
    text = study_text([["k / (10s + 1)"]], ["u"], ["y"], rest="[parameters]\nk = [1, 3]\n")
    found = robust.analyze(robust.load_study(study_file(text=text)), kc=0.3, ti=10)
    assert found.plot().lines[1].get_label() == "robust stability, peak 0.5 (highest at ω = 0)"


def test_the_palette_keeps_the_curves_colours(column):
    image = Image.open(io.BytesIO(Sheet().rendered(robust.analyze(column, eps=[5, 3]).plot)))
    used = np.array([colour for _, colour in image.convert("RGB").getcolors()])
    for colour in (*COLORS[:3], "white"):
        assert np.abs(used - ImageColor.getrgb(colour)).max(axis=1).min() <= 8


@pytest.mark.long
def test_init_then_screen(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init")[0] == 0
    assert "Best: T2" in cli("screen", "study.toml")[1]
    assert cli("analyze", "study.toml", "--kc=0.4,-0.2", "--ti=12,13", "--out", "one")[0] == 0
    assert "reverse acting" in (tmp_path / "one" / "report.html").read_text(encoding="utf-8")
    assert cli("init")[::2] == (2, "Error: study.toml exists already. Move it, or choose another place.\n")


def cells(page, heading):
    row = re.search(rf"<tr><td[^>]*>{re.escape(heading)}.*?</tr>", page, re.DOTALL)[0]
    return [html.unescape(text) for text in re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL)[1:]]


@pytest.mark.long
def test_the_report_decides_then_commissions_then_proves(cli, study_file, tmp_path):
    show = 'type = "pi"\nshow = { band = true, repeats = true, spans = { xD = 5, L = 20, T1 = 50 } }'
    text = (
        EXAMPLE.with_name("trays.toml").read_text(encoding="utf-8")
        + '[[tunings]]\nname = "Today"\nkc = 0.3\nti = 20'
    )
    path = study_file(('type = "pi"', show), text=text)
    assert cli("screen", path, "--max-size", 1, "--out", tmp_path)[0] == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    ranking = {
        c["use"]: c for c in reversed(json.loads((tmp_path / "ranking.json").read_bytes())["candidates"])
    }
    parts = [
        "1. The decision",
        "Install T1 in cascade",
        "2. Commissioning sheet",
        "Inner PI",
        "3. The evidence",
        "μ RP",
    ]
    assert sorted(parts, key=page.index) == parts
    best, alone, today = ranking["cascade"], ranking["feedback"], robust.compare(robust.load_study(path))[0]
    ours, theirs, change, old, _ = cells(page, "IAE (mol% × min)")
    assert [float(ours), float(theirs), float(old)] == pytest.approx(
        [best["iae"], alone["iae"], today.iae], rel=6e-3
    )
    assert change == f"−{1 - best['iae'] / alone['iae']:.0%}"
    assert float(cells(page, "Settling of xD")[0]) == pytest.approx(best["settling"]["xD"], rel=6e-3)
    assert cells(page, "xD by L")[0].startswith("band = 1333% (reverse acting)\nrepeats = 0.05 per min")
    band = 100 / abs(best["parameters"]["inner_kc"][0] * 50 / 20)
    assert cells(page, "T1 by L")[1].startswith(f"band = {band:.4g}% (direct acting)")
    # In manual, z moves xD by its own gain. With T1 held, that is 0.8 − 1.5/2, and F's is 0.5 − 1.1/2.
    assert "stays 0.8 mol% off" in cells(page, "L in manual")[0]
    assert "stays 0.05 mol% off" in cells(page, "The controller of xD in manual")[0]
    assert "NOT STABLE" in cells(page, "T1 failed")[0]


@pytest.mark.long
def test_a_tuning_that_fails_is_not_recommended(cli, tmp_path):
    assert cli("analyze", EXAMPLE.with_name("heater.toml"), "--kc=1", "--ti=12", "--out", tmp_path)[0] == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("FAIL", "Do not install", "For reference only"))


def test_a_mu_plot_spans_the_decades_in_which_something_happens(column):
    ax = robust.analyze(column, ["T4"], eps=[5, 3]).plot()
    low, high = ax.get_xlim()
    assert high / low <= 1e5
    for omega, values in (line.get_data() for line in ax.lines[:3]):
        assert max(np.ptp(values[omega <= low]), np.ptp(values[omega >= high])) < 0.03


FLOW_METER = [["exp(-15s)/(20s + 1)", "exp(-15s)/(20s + 1)"], ["exp(-0.5s)/(2s + 1)", "1/(2s + 1)"]]


@pytest.mark.long
def test_a_feedforward_that_is_a_loop_has_its_margins_and_sets_the_sample_time(cli, study_file, tmp_path):
    path = study_file(text=study_text(FLOW_METER, "u", "y", "d", "m", "[constraints]\nms = 2"))
    study, options = robust.load_study(path), {"kc": 0.5, "ti": 20, "path_gain": -4}
    robust.compare(study, {"Mine": robust.analyze(study, "m", **options)}, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    s = 1j * np.linspace(1.5, 2.5, 100001)
    outer = 0.5 * (1 + 1 / (20 * s)) * np.exp(-15 * s) / (20 * s + 1)
    L = 4 * np.exp(-0.5 * s) / (2 * s + 1) / (1 + outer)
    crossover = np.abs(np.abs(L) - 1).argmin()
    margin = np.angle(-L[crossover]) / s[crossover].imag
    assert float(cells(page, "m, fed forward")[2]) == pytest.approx(margin, abs=0.01)
    assert 0 < float(re.search(r"at least once in ([0-9.]+)", page)[1]) < margin / 5
    assert "is itself a loop" in page


@pytest.mark.long
def test_a_barely_stable_worst_plant_is_no_green_light(cli, study_file, tmp_path):
    path = study_file(
        ("k = [1.6, 2.4]", "k = { nominal = 2, low = 1, high = 5.5 }"),
        ("sample_time = 0.5\nnoise = { T = 0.02 }", ""),  # under which that plant is unstable
        text=EXAMPLE.with_name("heater.toml").read_text(encoding="utf-8"),
    )
    assert "barely stable" in cli("tune", path, "--out", tmp_path)[1].splitlines()[-1]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ('class="verdict doubt"', "Retune before you install"))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # as Python does, outside pytest
def test_letters_that_the_font_lacks_get_one_note(cli, tmp_path):
    time = np.arange(200.0)
    rows = np.column_stack([time, time > 20, -np.expm1(-np.maximum(time - 23, 0) / 15)])
    np.savetxt(
        tmp_path / "log.csv", rows, "%.6g", ",", header="time,回流量,塔顶温度", comments="", encoding="utf-8"
    )
    _, _, notes = cli(
        "identify", tmp_path / "log.csv", "--inputs", "回流量", "--outputs", "塔顶温度", "--out", tmp_path
    )
    assert notes.count("Note:") == 1
    assert "font lacks" in notes
