"""Every public function, class and result is documented in full, and has real types."""

import inspect
import re
import subprocess
import sys

import pytest
from numpydoc.docscrape import NumpyDocString

import robust
from tests.conftest import ROOT

PACKAGES = [robust, robust.selection, robust.plants, robust.identification, robust.types]
PUBLIC = {
    f"{package.__name__}.{name}": value
    for package in PACKAGES
    for name in package.__all__
    if not inspect.ismodule(value := getattr(package, name))
}
LONGEST_SIGNATURE = 520  # characters; `screen` has fifteen arguments

# Without an underscore, since much of the package uses them, but not for users.
UNCERTAIN = "as_system formulas shape uncertainty stability response dcgain poles zeros"
INTERNAL = {
    "Parameter": f"{UNCERTAIN} inputs outputs centred ends level_of",
    "Dynamics": f"{UNCERTAIN} rows cols",
    "UncertainSystem": "as_system formulas stability response dcgain poles zeros delays opened scales_linearly",
    "System": "realization",
    "TransferMatrix": "realization delays elements proper states terms",
    "Stability": "failed outside_loops",
    "Scenario": "check",
    "Screening": "shown tables",
    "Fit": "by_output described",
    "Signals": "given outflows stages",
    "Candidate": """as_it_stands at_points awaits_proof crashed family find_figures findings from_dict has_loop keeping
        known objections operability own_family own_loops own_pairing postponed record reservations rigor rings
        sensors settling_to values worst_plant worst_point""",
    "Study": """alone_at at at_points cautioned check_scenario checked demands_performance design_for_sets designed_for
        extreme_models fed_back fingerprint inner_sensors integrates intended_model internal_model is_uncertain
        needs_series_form paired_inputs pairing_doubt pairings pid_form point_name point_names resolution
        sampled_every scales scales_of_outputs shortlisted shown steady_gains steps tuning_grid unshaped
        unstable_modes with_unit within_ranges""",
}


def sections(value):
    return NumpyDocString(inspect.getdoc(value))


def listed(value, *titles):
    entries = (entry for title in titles for entry in sections(value)[title])
    return [name.strip().lstrip("*") for entry in entries for name in (entry.name or entry.type).split(",")]


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def is_result(name):
    return name.startswith("robust.types") or name.endswith("Column")


CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if name not in CLASSES} | {
    f"{name}.{method}": getattr(cls, method)
    for name, cls in CLASSES.items()
    for method in listed(cls, "Methods")
}
CONSTRUCTED = {
    name: cls for name, cls in CLASSES.items() if not (is_result(name) or issubclass(cls, Exception))
}


@pytest.mark.parametrize("name", [*FUNCTIONS, *CONSTRUCTED])
def test_every_argument_is_described(name):
    value = (FUNCTIONS | CONSTRUCTED)[name]
    assert listed(value, "Parameters") == arguments(value)
    assert all(entry.type and entry.desc for entry in sections(value)["Parameters"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_says_what_it_returns(name):
    function = FUNCTIONS[name]
    returned = str(inspect.signature(function).return_annotation)
    assert returned != "Any"
    assert returned == "None" or sections(function)["Returns"]
    assert returned == "None" or re.match("Return|Draw|Take", sections(function)["Summary"][0])


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith("robust.types")])
def test_every_name_has_an_example_and_says_what_it_refuses(name):
    value = PUBLIC[name]
    assert sections(value)["Examples"]
    refuses_nothing = {
        "RobustError",
        "Column",
        "Scenario",
        "PidSettings",
        "column_a",
        "petlyuk",
        "methanol_water",
    }
    assert sections(value)["Raises"] or value.__name__ in refuses_nothing


@pytest.mark.parametrize("name", CLASSES)
def test_every_attribute_is_described(name):
    own = [base for base in CLASSES[name].__mro__ if base.__module__.startswith("robust")]
    members = {x for base in own for x in (*vars(base), *vars(base).get("__annotations__", ()))}
    described = {
        x for base in own if base.__doc__ for x in listed(base, "Parameters", "Attributes", "Methods")
    }
    internal = set(INTERNAL.get(CLASSES[name].__name__, "").split())
    assert {x for x in members if not x.startswith("_")} - described == internal
    assert all(entry.desc for entry in sections(CLASSES[name])["Attributes"])


@pytest.mark.parametrize("name", [*FUNCTIONS, *CONSTRUCTED])
def test_help_has_a_short_signature(name):
    signature = str(inspect.signature((FUNCTIONS | CONSTRUCTED)[name]))
    assert len(signature) < LONGEST_SIGNATURE
    assert not re.search(r"robust\.|numpy\._|collections\.", signature)


def test_the_reference_lists_every_name():
    page = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if not re.search(rf"(?m)^   {name.split('.')[-1]}$", page)] == []


@pytest.mark.long
def test_mypy_follows_a_users_program(tmp_path):
    program = (ROOT / "tests" / "typed_program.txt").read_text(encoding="utf-8")
    names = re.findall(r"(?m)^(\w+) = ", program)
    revealed = "".join(f"reveal_type({name})\n" for name in names)
    (tmp_path / "program.py").write_text(f"{program}{revealed}margin.lowr\n", encoding="utf-8")
    options = "--strict", "--follow-imports=silent", "--config-file=", f"--cache-dir={tmp_path}"
    lines = subprocess.run(
        [sys.executable, "-m", "mypy", *options, tmp_path / "program.py"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    ).stdout.splitlines()
    types = [line.split("Revealed type is ")[1] for line in lines if "Revealed type" in line]
    assert len(types) == len(names) > 20
    # NumPy's own types have Any for an array's shape.
    assert [x for x in types if "Any" in x.replace("tuple[Any, ...]", "")] == []
    (error,) = (line for line in lines if ": error:" in line)
    assert 'has no attribute "lowr"' in error


@pytest.mark.long
def test_that_program_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    results = {}
    exec((ROOT / "tests" / "typed_program.txt").read_text(encoding="utf-8"), results)
    assert results["tolerated"] == pytest.approx(2.31, abs=0.01)
    assert results["label"] == "feedback only"
