"""NS, NP, RS and RP of an ordinary feedback loop in one call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.display import Table, notebook_html
from robust._support.errors import RobustError, check_choice
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.disk_margins import plant_and_controller
from robust.analysis.interconnection import Interconnection, Performance, Site, open_loop
from robust.analysis.margin import UNCHECKED
from robust.analysis.mu_result import MuResult
from robust.analysis.sweep import QUICK_EFFORT
from robust.models.algebra import as_weight
from robust.models.convert import exported, sample_time
from robust.models.network import Network
from robust.models.operands import Operand, SystemLike
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System
from robust.models.verdict import Stability, undecided, worst_of
from robust.peaks.response import model_of
from robust.proofs.prove import with_proved_stability
from robust.ssv.blocks import Block
from robust.uncertain.system import Uncertain, UncertainSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_UNSTABLE_WEIGHT = undecided("a weight has an unstable pole. Mirror it: only a weight's magnitude matters")
_LASTING_WEIGHT = undecided(
    "an uncertainty weight gives the plant a pole on the stability boundary that feedback does not move"
)


def plot_robustness(
    ax: "Axes | None", results: Sequence[MuResult | None], time_unit: str, title: str
) -> "Axes":
    """RP, RS and NP, in the line styles of Zhang's figures 6 to 9."""
    from robust._support.plotting import COLORS, mu_axes

    kinds = (("robust performance", "-"), ("robust stability", ":"), ("nominal performance", "--"))
    drawn = [
        (r.omega, r.upper, {"label": f"{name}, peak {r.peak:.3g}", "linestyle": style, "color": color})
        for r, (name, style), color in zip(results, kinds, COLORS, strict=False)
        if r is not None and r.omega is not None
    ]
    return mu_axes(ax, drawn, time_unit, title)


@dataclass(frozen=True, eq=False, repr=False)
class LoopAnalysis:
    """N, its blocks, and a `MuResult` for each property. Those are None if not asked for, or without stability.

    `nominally_stable` is True only if shown, and None for frequency data, where it is assumed. `stability` tells
    "unstable" from "undecided".
    """

    N: Any
    blocks: tuple[Block, ...]
    nominally_stable: bool | None
    nominal_performance: MuResult | None
    robust_stability: MuResult | None
    robust_performance: MuResult | None
    stability: Stability | None = None

    def plot(self, ax: "Axes | None" = None, time_unit: str = "time unit") -> "Axes":
        if self.stability is not None and not self.stability:
            raise RobustError(f"The nominal loop {self.stability.reason}, so μ says nothing of it.")
        results = self.robust_performance, self.robust_stability, self.nominal_performance
        return plot_robustness(ax, results, time_unit, "")

    def _repr_html_(self) -> str:
        rows = [line.split(":", 1) for line in repr(self).splitlines()]
        return notebook_html([Table("", ["Property", "Holds"], rows, (0, 1))])

    def __repr__(self) -> str:
        if self.stability is not None and not self.stability:
            answer = "no" if self.stability.decided else "undecided"
            return f"Nominal stability: {answer}. The loop {self.stability.reason}."
        lines, notes = ["Nominal stability:   " + ("yes" if self.stability else f"assumed. {UNCHECKED}")], {}
        for name in ("nominal_performance", "robust_stability", "robust_performance"):
            if (result := getattr(self, name)) is not None:
                label = name.replace("_", " ").capitalize() + ":"
                lines.append(f"{label:21}{_holds(result)}, peak μ {result.peak:.5g} ({result.guarantee})")
                notes.update(dict.fromkeys(result.notes))
        if (last := self.robust_performance or self.robust_stability) is not None:
            notes.update(dict.fromkeys(last.named_sentences()))
        return "\n".join(lines + [f"Note: {note}" for note in notes])


def _holds(result: MuResult) -> str:
    if result.stability is not None and not result.stability:  # in the middle of the parameters' ranges
        return "no" if result.stability.decided else "undecided"
    if result.peak < 1:
        return "yes"
    return "no" if result.lower.max() >= 1 or np.isinf(result.peak) else "undecided"


def _loop_stability(loop: ClosedLoop) -> Stability | None:
    """Of G and K. An unstable weight is no fault of theirs, but μ would say nothing."""
    N, whole = loop.nominal.N, loop.nominal.stability
    if whole is None:
        return None
    assert isinstance(N, Network)
    own = worst_of(trace.stability for trace in N.traces)
    if own and not whole:
        return _UNSTABLE_WEIGHT
    return own and with_proved_stability(model_of(N)).stability


def _weights_reach_outputs(plant: Operand, sites: Sequence[Site], controller: Operand) -> bool:
    """Whether a weight's pole on the axis shows in the outputs. μ misses it if the controller has a zero there."""
    weights = [site.weight for site in sites]
    if all(isinstance(weight, System) and weight.stability() for weight in weights):
        return False
    outputs = plant.shape[0]
    closed = open_loop(plant, sites, Performance(TransferMatrix(np.eye(outputs)))).closed(controller).system
    assert isinstance(closed, System | UncertainSystem)
    loop = ClosedLoop(Interconnection.of_system(closed[-outputs:, :-outputs]), QUICK_EFFORT)
    return not loop.model.finite_when_closed(loop.structure, loop.N.boundary_points)


def _exported(loop: ClosedLoop) -> Any:
    """N in the kind that the user gave: frequency data, or a discrete python-control system."""
    N, model = loop.N, loop.model
    if model.stability is None:
        import control

        values = np.moveaxis(model.response(model.grid), 0, -1)
        return control.frd(values, model.to_user(model.grid), dt=N.dt or 0)
    causal = isinstance(N, Network) and all(part.proper for part in N.parts)
    return exported(N) if N.dt and causal else N


def _checked_diagonal(diagonal: str | Sequence[str]) -> list[str]:
    names = [diagonal] if isinstance(diagonal, str) else diagonal
    if not isinstance(names, list | tuple | set):
        raise RobustError(f"diagonal must be 'input', 'output' or a list of them, not {diagonal!r}.")
    for name in names:
        check_choice("diagonal uncertainty", name, ("input", "output"))
    return list(names)


def analyze_loop(
    G: SystemLike,
    K: SystemLike,
    *,
    input_weight: SystemLike | None = None,
    output_weight: SystemLike | None = None,
    additive_weight: SystemLike | None = None,
    performance_weight: SystemLike | None = None,
    diagonal: str | Sequence[str] = (),
) -> LoopAnalysis:
    """Analyse u = −K y around the plant (I + W_O Δ_O) [G (I + W_I Δ_I) + W_A Δ_A], with ‖W_P S‖ as performance.

    Parameters
    ----------
    G, K
        python-control systems or frequency data, `TransferMatrix` objects, or what a `TransferMatrix` is built from.
        Their own parameters and dynamics, if they have any, are N's first blocks.
    input_weight, output_weight, additive_weight, performance_weight
        Each one transfer function for all channels, a list with one for each, or a square system.
    diagonal
        Which of "input" and "output" have independent channels. Blocks are otherwise full.

    Examples
    --------
    >>> analyze_loop("exp(-s) / (5s + 1)", "2 + 0.4/s", input_weight=0.3)
    Nominal stability:   yes
    Robust stability:    yes, peak μ 0.3 (certified)
    """
    given = {"input": input_weight, "output": output_weight, "additive": additive_weight}
    given = {place: weight for place, weight in given.items() if weight is not None}
    independent, weights = _checked_diagonal(diagonal), [*given.values(), performance_weight]
    entries = [x for weight in weights for x in (weight if isinstance(weight, list | tuple) else [weight])]
    dt = sample_time(G, K, *entries)
    plant, controller = plant_and_controller(G, K, dt)
    outputs, inputs = plant.shape
    sites = []
    for place, weight in given.items():
        checked = as_weight(weight, inputs if place == "input" else outputs, f"{place}_weight", dt)
        sites.append(Site(place, place, checked, diagonal=place in independent))
    performance = None
    if performance_weight is not None:
        performance = Performance(as_weight(performance_weight, outputs, "performance_weight", dt))
    if not (sites or performance or isinstance(plant, Uncertain) or isinstance(controller, Uncertain)):
        raise RobustError(
            "Give at least one weight: input_weight, output_weight, additive_weight or performance_weight."
        )

    loop = ClosedLoop(open_loop(plant, sites, performance).closed(controller))
    stability, N, blocks = _loop_stability(loop), _exported(loop), loop.structure.blocks
    if stability and sites and loop.mu_rs < np.inf and _weights_reach_outputs(plant, sites, controller):
        stability = _LASTING_WEIGHT
    if stability is not None and not stability:
        return LoopAnalysis(N, blocks, False, None, None, None, stability)
    return LoopAnalysis(
        N,
        blocks,
        None if stability is None else True,
        loop.nominal_performance if performance else None,
        loop.robust_stability,
        loop.robust_performance if performance and len(blocks) > 1 else None,
        stability,
    )
