import pytest

import robust
from robust import RobustError, load_study
from robust.files.text import GuessWarning
from tests.conftest import EXAMPLE

WEIGHT = '\nG = "0.2 (4.5s + 1) / (0.8s + 1)"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "format: this key is missing. Add it, as format = 1"),
        ("format = 1", "format = 2", "format: this release reads format 1"),
        ("[uncertainty]", "[uncertanty]", "uncertanty: unknown key. Did you mean 'uncertainty'"),
        ("inputs =", "input =", "signals.input: unknown key. Did you mean 'inputs'"),
        ('["L", "V"]', '"L"', "signals.inputs: should be a valid list"),
        ('["L", "V"]', '["L", "F"]', "'F' stands twice"),
        ('["L", "V"]', '["L", "V\\u001b"]', "is no name"),
        ("[model.xB]", "[model.xb]", "model: 'xb' is not one of .* Did you mean 'xB'"),
        ('L = "1.09', 'LL = "1.09', "model.yD: 'LL' is not one of .* Did you mean 'L'"),
        ("1.09 exp(-5s)", "1.09 exp(5s)", "model.yD.L: .*positive exponent"),
        ('"1.09 exp(-5s) / (5.51s + 1)"', "nan", "model.yD.L: .*not finite"),
        ('"1.09 exp(-5s) / (5.51s + 1)"', "true", "model.yD.L: expected a number or text"),
        ('"1.09 exp(-5s) / (5.51s + 1)"', '"s + 1"', "model.yD.L: .*more zeros than poles"),
        (WEIGHT, "\nG = [1, 2, 3]", "uncertainty.G: the list of weights has 3, but that of outputs has 2"),
        (WEIGHT, "\nG = { yD = 1 }", "uncertainty.G: 'xB' has no weight"),
        (WEIGHT, '\nG = { weight = 1, block = "diag" }', "uncertainty.G.block: .*Did you mean 'diagonal'"),
        (WEIGHT, '\nG = "1/s"', "uncertainty.G: .*must be stable"),
        ("F = 0.046, z", "F = 0.046, Z", "performance.disturbances: .*Did you mean 'z'"),
        ('["T7"]', '["T77"]', r"feedforward.candidates\[3\]: .*Did you mean 'T7'"),
        ('"imc"', '"lqg"', "controller.type: should be 'imc', 'pi' or 'pid'"),
        ('"imc"', '"imc"\nbounds = { eps = [5, 1] }', "controller.bounds.eps: expected"),
        ('"imc"', '"imc"\npairing = { yD = "L" }', "controller.pairing: this has no effect"),
        ('"imc"', "“imc”", "not valid TOML.*line .*straight quotes"),
    ],
)
def test_errors_name_the_file_the_key_and_the_fix(study_file, old, new, message):
    with pytest.raises(RobustError, match=f"study.toml: .*{message}"):
        load_study(study_file((old, new)))


def test_missing_entry_is_zero(study_file):
    assert load_study(study_file(('V = "-1.3 exp(-5s) / (13.72s + 1)"', ""))).G(1j)[0, 1] == 0


def test_missing_file_suggests_a_neighbour(study_file):
    with pytest.raises(RobustError, match=r"no such file. Did you mean 'study.toml'"):
        load_study(study_file().with_name("studdy.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_unicode_encoding_and_line_end(tmp_path, column, encoding, newline):
    path = tmp_path / "saved.toml"
    path.write_bytes(EXAMPLE.read_text().replace("\n", newline).encode(encoding))
    assert load_study(path).fingerprint == column.fingerprint


def test_windows_code_page_is_read_with_a_notice(tmp_path):
    path = tmp_path / "saved.toml"
    path.write_bytes(EXAMPLE.read_text().replace("Methanol-water", "Füllstand").encode("cp1252"))
    with pytest.warns(GuessWarning, match="Windows-1252"):
        assert load_study(path).name == "Füllstand column"


def test_a_no_break_space_is_named(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(EXAMPLE.read_text().replace("format = 1", "format =\u00a01"), encoding="utf-8")
    with pytest.raises(robust.RobustError, match=r"line \d+.*no-break space \(U\+00A0\)"):
        robust.load_study(path)
