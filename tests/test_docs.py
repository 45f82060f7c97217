"""The docs' code and the examples run, and print what the docs say."""

import importlib.metadata
import re
import runpy
import sys

import pytest

import robust
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "saved").glob("programs-*/*.txt"))
SLOW = {"column_a_design.py", "identify_column.py", "methanol_water_nonlinear.py", "petlyuk_table.py"}
SHOWN = {
    "column_a_design.py": ["robust performance holds", "feedback only, Feed composition step"],
    "column_a_table.py": ["T12 T30       0.53", "T19 L         1.22"],
    "distillation_mu.py": ["5.7818", "45.074"],
    "heater_ranges.py": ["Robustly stable (certified): the loop tolerates 2.3"],
    "tray_sensors.py": ["Best: T1 in cascade"],
    "identify_column.py": ["Best: "],
    "methanol_water_nonlinear.py": ["| xB | 4.86 (2.27) |", "Bottom at (93%, 6%)", "| F_DB |"],
    "packed_column.py": ["self-tuning, t1 = -0.7             0.364"],
    "petlyuk_table.py": ["cLC1, cLC2  0.01, 0.02", "T5,5, T2,3, T4,2, T2,1", "infeasible in"],
    "wood_berry.py": ["Kc = 0.375"],
    "zhang_tables.py": ["F4    0.377 (0.71)"],
}


def with_frequencies_as_shown(shown, printed):
    """A peak's height to 1e-6 places its flat top only to 1e-3, so rounding decides the last digit of its frequency."""
    pattern = r"(?<=at ω = )\d+\.\d+"

    def as_shown(found):
        close = (
            x for x in re.findall(pattern, shown) if float(x) == pytest.approx(float(found[0]), rel=1e-3)
        )
        return found[0] if found[0] in shown else next(close, found[0])

    return re.sub(pattern, as_shown, printed)


@pytest.fixture
def run_code(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")

    def run(text, is_same):
        namespace = {}
        for code, shown in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL):
            exec(code, namespace)
            printed = capsys.readouterr().out
            assert is_same(shown, with_frequencies_as_shown(shown, printed)), printed

    return run


def is_whole_or_marked(shown, printed):
    """Three dots mark a cut."""
    return re.fullmatch(".*".join(map(re.escape, shown.split("..."))), printed, re.DOTALL) is not None


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_page(page, run_code):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    run_code(text, is_whole_or_marked)


@pytest.mark.long
@pytest.mark.parametrize("program", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_program_still_prints_the_same(program, run_code):
    text = program.read_text(encoding="utf-8")
    only_sampled_with_delays = program.parent.name == "programs-cd863eb"
    run_code(
        text.replace("(sampled)", "(certified)") if only_sampled_with_delays else text,
        # The heater's optimum is flat, and its phase margin of 48.5° rounds either way.
        lambda shown, printed: (
            shown in printed.replace("gain margin 3.6, phase 48°", "gain margin 3.6, phase 49°")
        ),
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name in SLOW))
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
)
def test_example(script, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capfd.readouterr().out
    assert all(text in printed for text in SHOWN[script.name])
    assert "diverged" not in printed


def test_the_version_is_the_distributions():
    assert robust.__version__ == importlib.metadata.version("robust-mu")
