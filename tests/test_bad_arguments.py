"""Whatever is passed to a public function, the result is an answer or a RobustError."""

import inspect
import re
import warnings
from functools import cache

import numpy as np
import pytest

import robust
from robust import identification, plants, selection
from tests.conftest import ROOT

JUNK = (None, "abc", -1, np.nan, 2j, [], [None], {"a": 1}, object())
ARRAY = np.ones((2, 1, 1, 3))  # as a flag or a choice, it meets NumPy's own error about its truth
G, K = "exp(-s) / (5s + 1)", "2 + 0.4/s"
TIME = np.arange(60.0)
GAINS = {"Gy": [0.1, 20, 10, 1], "Gyd": [-0.1, 0, -5, 0]}


def uncertain():
    return robust.system("k / (s + 1)", [robust.Parameter("k", 1, percent=10)])


@cache
def study():
    return robust.load_study(ROOT / "examples" / "methanol_water_scenarios.toml")


@cache
def candidate():
    return robust.analyze(study(), eps=7, certify=False)


def record():
    return identification.Record(TIME, {"u": TIME > 5, "y": 1 - np.exp(-np.maximum(TIME - 8, 0) / 6)})


@cache
def fit():
    return identification.fit_model(record(), "u", "y", 1)


def local():
    return selection.LocalModel(**GAINS, Juu=2, Jud=-2, Wd=1, Wn=1)


@cache
def column():
    return plants.two_product_column(8, 4, 3.0, L=2.0, V=2.5)


def tuner():
    return identification.SelfTuningPid((-0.7, 0.1), (-0.5, 0.3))


def cost(u, d):
    return float((u[0] - d[0]) ** 2), [u[0], d[0]]


# Each function, with arguments that it takes. Every one of its parameters is spoilt in turn.
CALLS = {
    "mu": lambda: (robust.mu, [[1, 2], [3, 4]], [[1, 1], [1, 1]]),
    "stability_margin": lambda: (robust.stability_margin, "1 / (s + 1)", [[1, 1]]),
    "worst_case_gain": lambda: (robust.worst_case_gain, [[0.5, 1], [1, 1]], [[1, 1], [1, 1]]),
    "performance_margin": lambda: (robust.performance_margin, uncertain(), 0.5),
    "disk_margins": lambda: (robust.disk_margins, "1 / (s + 1)", 2),
    "analyze_loop": lambda: (
        lambda *a, **k: robust.analyze_loop(*a, **{"input_weight": 0.1} | k),
        "1 / (s + 1)",
        2,
    ),
    "rga": lambda: (robust.rga, [[1, 2], [3, 4]]),
    "system": lambda: (robust.system, G),
    "state_space": lambda: (robust.state_space, [[-1]], [[1]], [[1]]),
    "feedback": lambda: (robust.feedback, G, K),
    "connect": lambda: (robust.connect, [robust.system(G, inputs="u", outputs="y")], "u", "y"),
    "TransferMatrix": lambda: (robust.TransferMatrix, G),
    "from_arrays": lambda: (robust.TransferMatrix.from_arrays, 2),
    "from_polynomials": lambda: (robust.TransferMatrix.from_polynomials, [[[1]]], [[[1, 1]]]),
    "Parameter": lambda: (robust.Parameter, "k", 1, 0, 2),
    "Dynamics": lambda: (robust.Dynamics, "d"),
    "Full": lambda: (robust.Full, 1),
    "RealScalar": lambda: (robust.RealScalar, 1),
    "Goal": lambda: (robust.Goal, G, "S"),
    "call": lambda: (robust.system(G).__call__, 1j),
    "index": lambda: (robust.system(G).__getitem__, (0, 0)),
    "product": lambda: (robust.system(G).__mul__, 2),
    "sum": lambda: (robust.system(G).__add__, 2),
    "power": lambda: (robust.system(G).__pow__, 2),
    "response": lambda: (robust.system(G).response, 1),
    "to_control": lambda: (robust.system(G).to_control, 1),
    "plot_bode": lambda: (robust.system(G).plot_bode, [1, 2]),
    "plot_nyquist": lambda: (robust.system(G).plot_nyquist, [1, 2]),
    "plot_step": lambda: (robust.system(G).plot_step,),
    "samples": lambda: (uncertain().samples, 2),
    "uncertain plot": lambda: (uncertain().plot_bode,),
    "mu plot": lambda: (robust.mu("1 / (s + 1)", [[1, 1]]).plot,),
    "load_study": lambda: (robust.load_study, ROOT / "examples" / "heater.toml"),
    "load_model": lambda: (robust.load_model, ROOT / "examples" / "methanol_water_model.csv"),
    "load_record": lambda: (robust.load_record, ROOT / "tests" / "files" / "samples" / "drift.csv"),
    "analyze": lambda: (lambda *a, **k: robust.analyze(*a, **{"eps": 7, "certify": False} | k), study()),
    "tune": lambda: (robust.tune, study(), ["T8"]),
    "tune goals": lambda: (
        lambda *a, **k: robust.tune(*a, **{"controller": lambda k: k, "start": {"k": 1}} | k),
        robust.Goal("1 / (s + 1)", "KS"),
    ),
    "screen": lambda: (lambda *a, **k: robust.screen(*a, **{"exclude": study().measurements} | k), study()),
    "compare": lambda: (robust.compare, study(), {"mine": candidate()}),
    "simulate": lambda: (robust.simulate, candidate(), robust.Scenario(5, step=1)),
    "Scenario": lambda: (
        lambda *a, **k: robust.simulate(candidate(), robust.Scenario(*a, **{"step": 1} | k)),
        5,
    ),
    "run plot": lambda: (robust.simulate(candidate(), robust.Scenario(5, step=1)).plot,),
    "synthesize": lambda: (robust.synthesize, [[1, "1/(s - 1)"], [1, 0]], 1, 1),
    "Record": lambda: (identification.Record, TIME, {"u": TIME}),
    "known": lambda: (record().known, "u"),
    "fit_model": lambda: (identification.fit_model, record(), "u", "y", 1),
    "fit plot": lambda: (fit().plot,),
    "relative_error": lambda: (identification.relative_error, G, ["exp(-s) / (4s + 1)"], [1.0]),
    "fit_weight": lambda: (lambda *a, **k: identification.fit_weight(*a, **{"order": 0} | k), "1", ["2"]),
    "gain_delay_weight": lambda: (identification.gain_delay_weight, 0.2, 1),
    "yuwana_seborg": lambda: (identification.yuwana_seborg, record(), "u", "y", 1),
    "itae_pid": lambda: (identification.itae_pid, 1, 5, 1),
    "PidSettings": lambda: (lambda *a, **k: identification.PidSettings(*a, **k).to_control(1), 1, 5),
    "search_gain": lambda: (
        identification.search_gain,
        identification.PidSettings(1, 5),
        lambda x: (x.kc - 2) ** 2,
    ),
    "prbs": lambda: (identification.prbs, 10),
    "place_poles": lambda: (identification.place_poles, (-0.5, 0.3), (-0.7, 0.1)),
    "RecursiveLeastSquares": lambda: (identification.RecursiveLeastSquares, [0, 0]),
    "update": lambda: (identification.RecursiveLeastSquares([0]).update, [1], 1),
    "SelfTuningPid": lambda: (identification.SelfTuningPid, (-0.7, 0.1), (-0.5, 0.3)),
    "step": lambda: (tuner().step, 1, 0),
    "LocalModel": lambda: (selection.LocalModel, *GAINS.values(), 2, -2, 1, 1),
    "for_outputs": lambda: (selection.LocalModel.for_outputs, 1, 1, *GAINS.values(), 1, 1),
    "from_function": lambda: (selection.LocalModel.from_function, cost, [1], [1], 1, 1),
    "best_subsets": lambda: (local().best_subsets, 2),
    "loss": lambda: (local().loss, [1, 1], [1, 2]),
    "greedy": lambda: (local().greedy, 1),
    "scaled_gain": lambda: (local().scaled_gain, [1]),
    "indirect_control": lambda: (selection.indirect_control, 1, 1, *GAINS.values()),
    "indirect_subsets": lambda: (selection.indirect_subsets, 1, 1, *GAINS.values()),
    "two_product_column": lambda: (
        lambda *a, **k: plants.two_product_column(*a, **{"L": 2, "V": 2.5} | k),
        8,
        4,
        3,
    ),
    "methanol_water": lambda: (plants.methanol_water,),
    "economic_cost": lambda: (lambda *a, **k: plants.economic_cost(*a, **k)(column().state), 1, 2, 1, 0.1),
    "log_composition": lambda: (plants.log_composition, 0.9, 0.1),
    "log_temperature": lambda: (plants.log_temperature, 5, 0, 10),
    "at": lambda: (column().at, {"yD": 0.9}, ["L"]),
    "gains": lambda: (column().gains, ["yD"]),
    "linearize": lambda: (column().linearize, ["yD"]),
    "column response": lambda: (column().response, [0, 1]),
    "plant": lambda: (column().plant,),
    "optimum": lambda: (column().optimum, "V", {"yD": (0.9, None), "xB": (None, 0.1)}),
    "configuration": lambda: (column().configuration, "L", "V"),
    "gain": lambda: (column().configuration("L", "V").gain,),
    "deviation": lambda: (column().configuration("L", "V").deviation, {"F": 0.1}, [0.1, 0.1]),
    "temperature_criteria": lambda: (column().temperature_criteria, {"F": 0.1}),
}
WRAPPED = {  # the functions behind those that are called through a lambda
    "analyze_loop": robust.analyze_loop,
    "analyze": robust.analyze,
    "tune goals": robust.tune,
    "screen": robust.screen,
    "Scenario": robust.Scenario,
    "fit_weight": identification.fit_weight,
    "PidSettings": identification.PidSettings,
    "two_product_column": plants.two_product_column,
    "economic_cost": plants.economic_cost,
}
NOT_SPOILT = {"scheduler"}  # any text may be an address


@pytest.mark.long
@pytest.mark.parametrize("name", CALLS)
def test_a_bad_argument_is_a_robust_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function, *good = CALLS[name]()
    parameters = inspect.signature(WRAPPED.get(name, function)).parameters.values()
    wrong = {}
    for k, parameter in enumerate(parameters):
        if parameter.kind == parameter.VAR_KEYWORD or parameter.name in NOT_SPOILT:
            continue
        takes_arrays = re.search("Array|Like|Matrix|Blocks", str(parameter.annotation))
        for junk in (*JUNK, ARRAY) if takes_arrays else JUNK:
            try:
                with warnings.catch_warnings(action="ignore"):
                    if k < len(good):
                        function(*good[:k], junk, *good[k + 1 :])
                    else:
                        function(*good, **{parameter.name: junk})
            except robust.RobustError:
                pass
            except Exception as error:
                wrong.setdefault(parameter.name, []).append(f"{junk!r:.8}: {type(error).__name__}")
    assert not wrong, str(wrong)
