"""Structured singular value analysis, robust tuning and sensor screening for process control."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from robust._support.spelling import spell_out_on_narrow_streams as _spell_out
from robust.version import __version__ as __version__

if TYPE_CHECKING:
    from robust import identification, plants, selection, types
    from robust._support.errors import RobustError
    from robust.analysis.analyze_loop import analyze_loop
    from robust.analysis.disk_margins import disk_margins
    from robust.analysis.mu import mu
    from robust.analysis.performance_margin import performance_margin
    from robust.analysis.rga import rga
    from robust.analysis.stability_margin import stability_margin
    from robust.analysis.worst_case_gain import worst_case_gain
    from robust.files.models import load_model
    from robust.files.records import load_record
    from robust.files.study import load_study
    from robust.models.parts.transfer_matrix import TransferMatrix
    from robust.models.wiring import connect, feedback
    from robust.report.compare import compare
    from robust.screening.screen import screen
    from robust.simulation.simulate import simulate
    from robust.ssv.blocks import ComplexScalar, Full, RealScalar
    from robust.study.evaluate import analyze
    from robust.study.scenario import Scenario
    from robust.study.tune import tune
    from robust.synthesis.synthesize import synthesize
    from robust.tuning.goal import Goal
    from robust.uncertain.build import Dynamics, Parameter, state_space, system

__all__ = [
    "ComplexScalar",
    "Dynamics",
    "Full",
    "Goal",
    "Parameter",
    "RealScalar",
    "RobustError",
    "Scenario",
    "TransferMatrix",
    "analyze",
    "analyze_loop",
    "compare",
    "connect",
    "disk_margins",
    "feedback",
    "identification",
    "load_model",
    "load_record",
    "load_study",
    "mu",
    "performance_margin",
    "plants",
    "rga",
    "screen",
    "selection",
    "simulate",
    "stability_margin",
    "state_space",
    "synthesize",
    "system",
    "tune",
    "types",
    "worst_case_gain",
]

# Names load on first use, so that `robust --help` and `import robust` stay quick.
_HOMES = {
    "analysis.analyze_loop": ["analyze_loop"],
    "analysis.rga": ["rga"],
    "report.compare": ["compare"],
    "analysis.disk_margins": ["disk_margins"],
    "analysis.performance_margin": ["performance_margin"],
    "analysis.stability_margin": ["stability_margin"],
    "models.wiring": ["connect", "feedback"],
    "uncertain.build": ["Dynamics", "Parameter", "state_space", "system"],
    "analysis.mu": ["mu"],
    "analysis.worst_case_gain": ["worst_case_gain"],
    "study.evaluate": ["analyze"],
    "study.tune": ["tune"],
    "synthesis.synthesize": ["synthesize"],
    "screening.screen": ["screen"],
    "tuning.goal": ["Goal"],
    "files.study": ["load_study"],
    "study.scenario": ["Scenario"],
    "simulation.simulate": ["simulate"],
    "files.models": ["load_model"],
    "files.records": ["load_record"],
    "_support.errors": ["RobustError"],
    "models.parts.transfer_matrix": ["TransferMatrix"],
    "ssv.blocks": ["ComplexScalar", "Full", "RealScalar"],
}


_spell_out()


def __getattr__(name: str) -> Any:
    if name in ("identification", "plants", "selection", "types"):
        return import_module(f"robust.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"robust.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'robust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
