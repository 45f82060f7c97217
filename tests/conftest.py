import json
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import robust
from robust.cli import main

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples" / "methanol_water.toml"


def shared_case(name):
    path = ROOT.parent / "shared" / "cases" / name
    if not path.exists():
        pytest.skip(f"other projects' test data, {name}, is not beside the checkout")
    return json.loads(path.read_text())


@pytest.fixture(autouse=True)
def _close_figures():
    """Past 20 open figures matplotlib warns, which would fail whichever test happened to come next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def column():
    return robust.load_study(EXAMPLE)


@pytest.fixture
def study_file(tmp_path):
    """Write a study: the example, or the text given, with pairs of (old, new) replaced."""

    def write(*changes, text=None):
        text = EXAMPLE.read_text() if text is None else text
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "study.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def cli(capsys):
    """Run the command in this process. Returns the exit status, standard output and standard error."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))


def study_text(model, inputs, outputs, disturbances=(), measurements=(), rest=""):
    """A study from rows of entries, in the order of outputs then measurements."""
    signals = {
        "inputs": inputs,
        "outputs": outputs,
        "disturbances": disturbances,
        "measurements": measurements,
    }
    lines = [
        "format = 1",
        "[signals]",
        *(f"{kind} = {json.dumps(list(names))}" for kind, names in signals.items()),
    ]
    for name, row in zip([*outputs, *measurements], model, strict=True):
        lines.append(f"[model.{json.dumps(name)}]")
        lines += [
            f'{json.dumps(col)} = "{entry}"' for col, entry in zip([*inputs, *disturbances], row, strict=True)
        ]
    return "\n".join([*lines, rest])
