"""NS, NP, RS and RP of an ordinary feedback loop in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.arrays import Floats
from robust._support.display import Table, notebook_html
from robust._support.errors import RobustError, check_choice
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.disk_margins import plant_and_controller
from robust.analysis.figures import STRADDLES
from robust.analysis.interconnection import Interconnection, Performance, Site, open_loop
from robust.analysis.margin import UNCHECKED
from robust.analysis.mu_result import MuResult, nominally_stable, peak_result
from robust.analysis.peak import QUICK_EFFORT, Effort
from robust.analysis.stability_margin import JUST_BEYOND
from robust.models.algebra import as_weight
from robust.models.convert import exported, sample_time
from robust.models.network import Network
from robust.models.operands import Operand, SystemLike
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System
from robust.models.verdict import Rigor, Stability, undecided
from robust.proofs.stability import stability_of
from robust.ssv.blocks import Block
from robust.uncertain.system import Uncertain, UncertainSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_UNSTABLE_WEIGHT = undecided("a weight has an unstable pole. Mirror it: only a weight's magnitude matters")
_NONDECAYING_WEIGHT = undecided(
    "an uncertainty weight gives the plant a pole on the stability boundary that feedback does not move"
)


Curve = tuple[np.ndarray, np.ndarray, float]  # frequencies, upper bounds on μ, and the peak


def plot_robustness(ax: Axes | None, curves: Sequence[Curve | None], time_unit: str, title: str) -> Axes:
    """Draw RP, RS and NP, in the line styles of Zhang's figures 6 to 9."""
    from robust._support.plotting import COLORS, mu_axes

    kinds = (("robust performance", "-"), ("robust stability", ":"), ("nominal performance", "--"))
    drawn = [
        (*curve[:2], {"label": f"{name}, peak {curve[2]:.3g}", "linestyle": style, "color": color})
        for curve, (name, style), color in zip(curves, kinds, COLORS, strict=False)
        if curve is not None
    ]
    return mu_axes(ax, drawn, time_unit, title)


@dataclass(frozen=True, eq=False, repr=False)
class LoopAnalysis:
    """The stability and performance of a loop, nominal and robust, as `robust.analyze_loop` returns them.

    A property holds if its peak is below 1. Each is None if it was not asked for, or without nominal stability.

    Attributes
    ----------
    nominal_performance : MuResult or None
        The gain of the weighted sensitivity, without uncertainty.
    robust_stability : MuResult or None
        μ for the uncertainty blocks.
    robust_performance : MuResult or None
        μ for those and the performance together.
    nominally_stable : bool or None
        True only if that was shown. None for a matrix or frequency data, where it cannot be checked.
    stability : Stability or None
        The verdict on the nominal loop, which tells "unstable" from "undecided" and says why.
    N : System
        The closed loop with its uncertainty pulled out. It is python-control's kind for frequency data, and for a
        discrete loop.
    blocks : tuple
        The structure of Δ, with the performance last. `mu` and `worst_case_gain` take it with `N`.

    Methods
    -------
    plot
    """

    N: System
    blocks: tuple[Block, ...]
    nominally_stable: bool | None
    nominal_performance: MuResult[Floats] | None
    robust_stability: MuResult[Floats] | None
    robust_performance: MuResult[Floats] | None
    stability: Stability | None = None

    def plot(self, ax: Axes | None = None, time_unit: str = "time unit") -> Axes:
        """Draw μ for each property against frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        time_unit : str
            For the axis label, such as "min".

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        RobustError
            If the nominal loop is not shown to be stable.
        """
        if self.stability is not None and not self.stability:
            raise RobustError(f"The nominal loop {self.stability.reason}, so μ says nothing of it.")
        results = self.robust_performance, self.robust_stability, self.nominal_performance
        return plot_robustness(
            ax,
            [None if r is None or r.omega is None else (r.omega, r.upper, r.peak) for r in results],
            time_unit,
            "",
        )

    def _rows(self) -> tuple[list[list[str]], list[str]]:
        """Return each property with whether it holds, and the notes."""
        if self.stability is not None and not self.stability:
            answer = "no" if self.stability.decided else "undecided"
            return [["Nominal stability", f"{answer}. The loop {self.stability.reason}."]], []
        rows = [["Nominal stability", "yes" if self.stability else f"assumed. {UNCHECKED}"]]
        notes: list[str] = []
        for name in ("nominal_performance", "robust_stability", "robust_performance"):
            if (result := getattr(self, name)) is not None:
                label, holds = name.replace("_", " ").capitalize(), _holds(result)
                rows.append([label, f"{holds}, peak μ {result.peak:.5g} ({result.guarantee})"])
                if holds == "undecided" and result.lower.max() < 1 <= result.peak:
                    notes.append(f"{label}: μ is at least {result.lower.max():.5g}. {STRADDLES}")
                notes += result.notes
        if (last := self.robust_performance or self.robust_stability) is not None:
            notes += last._named_sentences()
        return rows, list(dict.fromkeys(notes))

    def _repr_html_(self) -> str:
        verdicts, notes = self._rows()
        rows = verdicts + [["Note", note] for note in notes]
        return notebook_html([Table("", ["Property", "Holds"], rows, (0, 1))])

    def __repr__(self) -> str:
        verdicts, notes = self._rows()
        width = len("Nominal performance:") if len(verdicts) > 1 else 0
        lines = [f"{label + ':':{width}} {text}" for label, text in verdicts]
        return "\n".join(lines + [f"Note: {note}" for note in notes])


def _is_confirmed(result: MuResult) -> bool:
    """Return whether the user's own model, at the worst values of its uncertainty, misses the property too."""
    sweep, loop = result._evidence.sweep, result._evidence.loop
    if (
        loop is None
        or not loop.channels
        or loop.model.has_data
        or sweep.deltas is None
        or sweep.worst is None
    ):
        return True
    case = loop.case(sweep.deltas[sweep.worst], float(sweep.omega[sweep.worst]))
    plain = replace(loop.at(case.scaled(JUST_BEYOND).within(1.0)), effort=Effort(rigor=Rigor.SAMPLED))
    if plain.model.stability.status == "unstable":
        return True
    peak = plain.robust_stability() if len(result.blocks) == loop.in_loop else plain.robust_performance()
    return peak is not None and peak.lower * JUST_BEYOND >= 1


def _holds(result: MuResult) -> str:
    if result.stability is not None and not result.stability:  # in the middle of the parameters' ranges
        return "no" if result.stability.decided else "undecided"
    if result.peak < 1:
        return "yes"
    return (
        "no"
        if np.isinf(result.upper).any() or (result.lower.max() >= 1 and _is_confirmed(result))
        else "undecided"
    )


def _weights_reach_outputs(plant: Operand, sites: Sequence[Site], controller: Operand) -> bool:
    """Return whether a weight's pole on the axis shows in the outputs, which a controller's zero hides from μ."""
    weights = [site.weight for site in sites]
    if all(isinstance(weight, System) and stability_of(weight, excuse_weights=False) for weight in weights):
        return False
    outputs = plant.shape[0]
    closed = open_loop(plant, sites, Performance(TransferMatrix(np.eye(outputs)))).closed(controller).system
    assert isinstance(closed, System | UncertainSystem)
    loop = ClosedLoop(Interconnection.of_system(closed[-outputs:, :-outputs]), QUICK_EFFORT)
    return not loop.model.finite_when_closed(loop.structure, loop.N._boundary_points)


def _exported(loop: ClosedLoop) -> Any:
    """Return N in the kind that the user gave: frequency data, or a discrete python-control system."""
    N, model = loop.N, loop.model
    if model.has_data:
        import control

        values = np.moveaxis(model.response(model.grid), 0, -1)
        return control.frd(values, model.timebase.to_user(model.grid), dt=N.dt or 0)
    causal = isinstance(N, Network) and all(part.proper for part in N._parts)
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
    """Return whether the loop u = −K y is stable and performs, both nominally and under uncertainty.

    The true plant is taken to be (I + Wo Δo) [G (I + Wi Δi) + Wa Δa], for any stable Δ's of gain at most 1. The loop
    performs if the gain of Wp S stays below 1, where S is the sensitivity. A weight is one transfer function for all
    channels, a list with one for each, or a square system.

    Parameters
    ----------
    G, K : system or str
        The plant and the controller: text, rows of text, systems of this package or of python-control, or frequency
        data. Any `Parameter` and `Dynamics` in them are N's first blocks.
    input_weight, output_weight : weight, optional
        Wi and Wo, the relative error at the plant's inputs and outputs: 0.2 is 20%.
    additive_weight : weight, optional
        Wa, an error in the plant's own units.
    performance_weight : weight, optional
        Wp. Its reciprocal is the sensitivity that is allowed at each frequency.
    diagonal : str or list of str
        Which of "input" and "output" err channel by channel. Otherwise an error may couple the channels.

    Returns
    -------
    LoopAnalysis
        It prints as a verdict, and has a `plot`.

    Raises
    ------
    RobustError
        If the shapes do not fit, or there is neither a weight nor an uncertain system.

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 8.

    Examples
    --------
    >>> import robust
    >>> robust.analyze_loop("exp(-s) / (5s + 1)", "2 + 0.4/s", input_weight=0.3)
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
    stability, N, blocks = loop.nominal_stability(Rigor.CERTIFIED), _exported(loop), loop.structure.blocks
    if stability.failed and stability.outside_loops:  # no fault of G and K, but μ would say nothing
        stability = _UNSTABLE_WEIGHT
    if stability and sites and loop.mu_rs() < np.inf and _weights_reach_outputs(plant, sites, controller):
        stability = _NONDECAYING_WEIGHT
    if stability.failed:
        return LoopAnalysis(N, blocks, False, None, None, None, stability)
    robustness = loop.robust_stability()
    return LoopAnalysis(
        N,
        blocks,
        nominally_stable(stability),
        peak_result(loop.nominal_performance()) if performance else None,
        None if robustness is None else peak_result(robustness, loop),
        peak_result(loop.robust_performance(), loop) if performance and len(blocks) > 1 else None,
        stability or None,
    )
