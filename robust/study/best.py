"""How far a study's tuning is from the best controller that synthesis finds for the same sensors."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from robust._support.display import plain_values
from robust._support.errors import RobustError
from robust.study.candidate import Candidate
from robust.study.interconnection import disturbance_integrators, study_loop
from robust.study.study import Study
from robust.synthesis.synthesize import Synthesis, synthesized

NO_GAIN = 0.01  # the share of μ that a controller of lower order may cost anyway

NOT_A_LIMIT = "That is the best found, not a proven limit."
IGNORES = "It is free of the study's constraints, and need not stay stable when a loop is in manual or a sensor fails."


def _falls_short(synthesis: Synthesis, candidate: Candidate) -> bool:
    return candidate.mu_rp is not None and synthesis.mu.peak > (1 + NO_GAIN) * candidate.mu_rp


@dataclass(frozen=True, eq=False)
class Best:
    """The controller gives u = K (y, ys), with any set points taken from y."""

    candidate: Candidate
    synthesis: Synthesis

    @property
    def share_to_win(self) -> float | None:
        """The share of the tuned μ that the synthesized controller saves.

        None if there is no tuning, or if the search fell short of it and so shows nothing.
        """
        tuned = self.candidate.mu_rp
        if tuned is None or _falls_short(self.synthesis, self.candidate):
            return None
        return max(1 - self.synthesis.mu.peak / tuned, 0.0)

    @property
    def lines(self) -> list[str]:
        mu, order = self.synthesis.mu, self.synthesis.controller.nstates
        figure, tuned = f"{mu.peak:.4g} ({mu.guarantee})", self.candidate.mu_rp
        found = f"On the same sensors, a synthesized controller of order {order} has μ RP {figure}."
        if tuned is None:
            verdict = "The study's own kind of controller has no tuning to compare it with."
        elif self.share_to_win is None:
            verdict = (
                f"The search fell short of the tuned {tuned:.4g}, so it does not tell what could be won."
            )
        elif self.share_to_win < NO_GAIN:
            verdict = f"That gains nothing on the tuned {tuned:.4g}."
        else:
            verdict = f"So a richer controller could win {self.share_to_win:.0%} of the tuned {tuned:.4g}."
        return [f"{found} {verdict} {NOT_A_LIMIT}", IGNORES, *self.synthesis.notes]

    def to_dict(self) -> dict[str, Any]:
        mu, K = self.synthesis.mu, self.synthesis.controller
        values = {
            "mu_rp": mu.peak,
            "guarantee": mu.guarantee,
            "share_to_win": self.share_to_win,
            "order": K.nstates,
            "controller": {name: getattr(K, name) for name in "ABCD"},
            "notes": self.lines,
        }
        return plain_values(values)


def check_has_mu(study: Study) -> None:
    if not study.demands_performance:
        raise RobustError("--best compares μ for robust performance, so the study needs performance.weight.")
    if study.operating_points or study.controller.sample_time:
        raise RobustError(
            "--best synthesizes a continuous controller for one model, not for sampling or several points."
        )


def best_for(candidate: Candidate) -> Best:
    """Return the controller that μ-synthesis finds for the candidate's sensors.

    It reads each sensor itself, and not through the static F.
    """
    study = candidate.study
    check_has_mu(study)
    sensors = candidate.sensors
    measured = np.eye(sensors.plant.shape[0])
    loop = study_loop(sensors, measured)
    # Integrators that were moved to the errors look like weights', so the loop without that mostly designs better.
    found = synthesized(loop, None, True, for_design=study_loop(sensors, measured, moves_integrators=False))
    if _falls_short(found, candidate) and disturbance_integrators(sensors):
        with suppress(RobustError):
            found = min(found, synthesized(loop, None, True, for_design=loop), key=lambda one: one.mu.peak)
    return Best(candidate, found)
