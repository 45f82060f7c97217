"""A report's first part: what to install, and what that gains, in the plant's own units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust._support.display import Table
from robust._support.kept import kept
from robust.analysis.step_errors import StepResponse
from robust.report.step_plot import amount, step_names
from robust.study.candidate import Candidate
from robust.study.points import settling_bands
from robust.study.study import Study

# That the time responses show; the last of outputs and of inputs.
SAME = 0.005  # a relative difference that is within the figures' accuracy
MAX_LISTED = 4  # outputs in a sentence


def _quoted(candidate: Candidate) -> str:
    return f"“{candidate.name}”" if candidate.name else candidate.label


def _change(ours: float, theirs: float) -> str:
    """Return how ours differs, in words."""
    if ours == theirs or abs(ours - theirs) <= SAME * theirs < math.inf:
        return "the same"
    if not (0 < theirs < math.inf and ours < math.inf):
        return "less" if ours < theirs else "more"
    if ours >= 2 * theirs:
        return f"{ours / theirs:.2g} times as much"
    return f"{min(abs(ours / theirs - 1), 0.99):.0%} {'less' if ours < theirs else 'more'}"


def _controller_name(candidate: Candidate) -> str:
    names = candidate.parameters or {}
    if "eps" in names:
        return "an IMC"
    if candidate.pairing is None and "decoupler" not in names:
        return "your own controller"
    return "PID control" if any(names.get("td", ())) else "PI control"


def description(candidate: Candidate) -> str:
    """Return its structure as a sentence."""
    study, inner, pairing = candidate.study, candidate.sensors.inner, candidate.pairing
    held = [f"{y} by {u}" for y, u in pairing.items()] if pairing and not inner else study.outputs
    text = f"{_controller_name(candidate)} of {', '.join(held)}"
    if "decoupler" in (candidate.parameters or {}):
        text += ", through a decoupler"
    if inner:
        loops = ", ".join(
            f"{moved} holds {name}" for moved, name in zip(inner.inputs, inner.holds, strict=True)
        )
        text += f", in cascade: {loops}"
    if inner.are_estimates:
        text += f" (a soft sensor from {', '.join(inner.sensors)})"
    if candidate.use == "feedforward":
        text += f", with feed-forward from {', '.join(candidate.measurements)}"
    return f"{text[0].upper()}{text[1:]}."


@dataclass(frozen=True, eq=False)
class Decision:
    """`rivals` are what the `chosen` candidate is measured against: feedback only, and the tunings that run today."""

    chosen: Candidate
    rivals: Sequence[Candidate]
    passes: bool
    run_notes: Sequence[str] = ()  # on the scenarios of the choice

    @property
    def study(self) -> Study:
        return self.chosen.study

    @property
    def headline(self) -> str:
        chosen, listed = self.chosen, ", ".join(self.chosen.measurements)
        if chosen.name:
            choice = _quoted(chosen)
        elif chosen.use == "feedforward":
            choice = f"feed-forward from {listed}"
        else:
            choice = chosen.label if listed else f"the new settings, with {chosen.label}"
        if not self.passes:
            return f"Do not install {choice}: the study asks for more."
        if chosen.rings:
            return f"Retune before you install {choice}: on the worst plant, Ms is {chosen.worst_ms:.3g}."
        runs_today = any(tuning.name == chosen.name for tuning in self.study.tunings)
        return f"{'Keep' if runs_today else 'Install'} {choice}."

    @property
    def cautions(self) -> list[str]:
        unsafe = "; ".join(self.chosen.integrity or ())
        return [
            *self.chosen.notes,
            *self.run_notes,
            *[f"It is not stable with: {unsafe}. See part 2."] * bool(unsafe),
        ]

    @cached_property
    def _bands(self) -> dict[str, float]:
        return settling_bands(self.chosen.deviation or {})

    @kept
    def _after_loads(self, candidate: Candidate) -> dict[str, float]:
        """Return each output's largest error after the steps in the disturbances alone.

        A step in a set point is at once an error of its whole size, which would hide these.
        """
        study = self.study
        errors = (
            x.steps.system[: len(study.outputs), : len(study.disturbances)] for x in candidate.at_points
        )
        peaks = np.max([StepResponse(system).deviation for system in errors], axis=0)
        return dict(zip(study.outputs, peaks * study.scales_of_outputs, strict=True))

    @cached_property
    def _figures(self) -> dict[str, Callable[[Candidate], float]]:
        """The figures in which less is a gain, by their headings."""
        study, unit = self.study, self.study.time_unit
        errors = "scaled error" if study.output_scales else "error"
        if not study.output_scales and len({study.units.get(name) for name in study.outputs}) == 1:
            errors = study.units.get(study.outputs[0], errors)
        figures: dict[str, Callable] = {f"IAE ({errors} × {unit})": lambda c: c.iae}
        if study.objective == "ise":
            figures[f"ISE (({errors})² × {unit})"] = lambda c: c.ise
        for name, band in self._bands.items():
            figures[f"Peak deviation of {study.with_unit(name)}"] = lambda c, name=name: c.deviation[name]
            if study.steps.setpoints and any(study.steps.disturbances.values()):
                heading = f"Peak of {name} after a load alone, nominally"
                figures[heading] = lambda c, name=name: self._after_loads(c)[name]
            heading = f"Settling of {name} to ±{amount(study, name, band)} ({unit})"
            figures[heading] = lambda c, name=name: c.settling_to(self._bands)[name]
        return figures

    @property
    def gains(self) -> list[str]:
        """A sentence for each rival."""
        ours, lines = self.chosen, []
        for rival in self.rivals:
            if rival.iae is None or rival.deviation is None or ours.iae is None or ours.deviation is None:
                lines.append(f"{rival.label}: {rival.verdict}")
                continue
            peaks = [
                f"{_change(size, rival.deviation[name])} in {name}" for name, size in ours.deviation.items()
            ]
            more = ", and others" if len(peaks) > MAX_LISTED else ""
            line = f"Against {_quoted(rival)}, its IAE is {_change(ours.iae, rival.iae)}, "
            line += f"and its peak deviation is {', '.join(peaks[:MAX_LISTED])}{more}."
            if rival.pairing and ours.pairing and rival.pairing != ours.pairing:
                pairs = ", ".join(f"{y} by {u}" for y, u in rival.pairing.items())
                line += f" The pairing changes: that one has {pairs}."
            if not rival.passes:
                line += f" That one fails the study. {' '.join(rival.objections) or rival.verdict}"
            lines.append(line)
        return lines

    @property
    def table(self) -> Table:
        stable = [rival for rival in self.rivals if rival.status == "ok"]
        rows = []
        for heading, figure in self._figures.items():
            ours = figure(self.chosen)
            rows.append(
                [
                    heading,
                    _shown(ours),
                    *(cell for x in map(figure, stable) for cell in (_shown(x), _signed(ours, x))),
                ]
            )
        every = [self.chosen, *stable]
        header, *others = [
            ["", *(c.label for c in every)],
            ["Ms, nominal", *(f"{c.ms:.3g}" for c in every)],
            ["Ms, under the full uncertainty", *(_shown(c.worst_ms) for c in every)],
            [
                "Meets the study",
                *("yes" if c.passes and (self.passes or c is not self.chosen) else "NO" for c in every),
            ],
        ]

        def with_gain(row: list[str], cell: str) -> list[str]:
            return [*row[:2], *(x for rival in row[2:] for x in (rival, cell))]

        return Table(
            "After a step", with_gain(header, "change"), rows + [with_gain(row, "") for row in others]
        )

    @property
    def method(self) -> str:
        steps = "; ".join(filter(None, step_names(self.study)))
        text = f"Each step acts alone: {steps}. IAE is summed over the steps and outputs; the others are the largest."
        if self.study.parameters:
            text += " Each is the worst that was found within the ranges."
        if self.study.operating_points:
            text += " Each is that of the operating point where it is worst."
        if self.chosen.family.sampling.period:
            text += " The steps come at a sample instant."
        if self.study.uncertainty:
            text += " The uncertainty weights count in the worst Ms, but not in the responses."
        if any(rival.status == "ok" for rival in self.rivals):
            text += " A change is what the choice gains or loses against that rival."
        return text


def _shown(value: float | None) -> str:
    return "∞" if value == math.inf else f"{value:.3g}" if value and value < 1000 else f"{value:.0f}"


def _signed(ours: float, theirs: float) -> str:
    if not (0 < theirs < math.inf and ours < math.inf):
        return "" if ours == theirs else "better" if ours < theirs else "worse"
    change = round(100 * (ours / theirs - 1))
    return f"{max(change, -99):+d}%".replace("-", "−") if change else "0%"
