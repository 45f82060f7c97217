"""A margin as a result, and the margin of a plain M."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.display import summary_html
from robust._support.errors import RobustError
from robust.analysis.mu_result import Guarantee, MuResult, at_frequency, data_result, peak_result
from robust.analysis.named import Named
from robust.analysis.perturbation import contributions, delta_system, realizable_peak
from robust.analysis.source import Data
from robust.analysis.sweep import Effort
from robust.models.verdict import Stability
from robust.peaks.response import Model, loop_stability
from robust.proofs.gap import Gap
from robust.proofs.prove import with_proved_stability
from robust.proofs.recheck.model import check_stability
from robust.ssv.blocks import Structure
from robust.ssv.upper import upper_bounds
from robust.ssv.verify import Verification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHARE_RTOL = 1e-8  # of the bounds whose differences make the shares
UNCHECKED = "Nominal stability cannot be checked without a model, and is assumed."


@dataclass(frozen=True, eq=False, repr=False)
class StabilityMargin(Named):
    """How many times the modelled uncertainty the loop tolerates.

    Attributes
    ----------
    lower : float
        No Δ smaller than this destabilizes. 0 unless the nominal loop is shown to be stable.
    upper, delta, omega
        `delta`, of size `upper`, puts a closed-loop pole at the frequency `omega`.
    guarantee : "certified" or "sampled"
        Whether `lower` is proved for every frequency.
    contributions : array
        Each block's share in limiting the margin.
    mu : MuResult or None
        The bounds over frequency.
    nominally_stable : bool or None
        True only if shown; None where it cannot be checked, and is assumed.
    stability : Stability or None
        Its `status` tells "unstable" from "undecided", and its `reason` says why.
    notes : tuple of str
        Cautions, which are printed with the result.
    worst, sensitivity, most_important
        For an uncertain system: the values by name at the level `upper`, and each one's share in the margin.
    """

    lower: float
    upper: float
    omega: float | None
    delta: np.ndarray | None
    guarantee: Guarantee
    nominally_stable: bool | None
    contributions: np.ndarray
    mu: MuResult | None
    stability: Stability | None = None
    notes: tuple[str, ...] = ()
    _gap_left: bool = False  # after a search over levels, which `mu` cannot tell

    @property
    def converged(self) -> bool:
        return (self.mu is None or self.mu.converged) and not self._gap_left

    def _without_margin(self) -> str:
        assert self.stability is not None
        if self.stability.decided:
            return f"Not stable: the nominal loop {self.stability.reason}, so it has no margin."
        return f"Undecided: the nominal loop {self.stability.reason}. So no margin is claimed."

    def _bounds(self) -> MuResult:
        if self.mu is None:
            raise RobustError(self._without_margin())
        return self.mu

    def delta_system(self) -> Any:
        """`delta` as a stable python-control system of the same size, to close the loop with."""
        bounds = self._bounds()
        model, omega = bounds._model, self.omega
        if model is not None and omega is not None:
            omega = float(model.from_user(np.array([omega]))[0])
        return delta_system(self.delta, bounds._sweep.upper.structure, omega, model.dt if model else None)

    def verify(self) -> Verification:
        """Recheck the bounds on μ as `MuResult.verify` does, and that the margin follows from them."""
        if self.mu is None:
            failures = [] if self.stability else check_stability(None, self.nominally_stable)
        else:
            failures = list(replace(self.mu, nominally_stable=self.nominally_stable).verify().failures)
        if self.lower > (0 if self.mu is None else _reciprocal(self.mu.peak)):
            failures.append("the margin is larger than was shown")
        return Verification(tuple(failures))

    def plot(self, ax: "Axes | None" = None, time_unit: str = "time unit") -> "Axes":
        return self._bounds().plot(ax, time_unit)

    def _verdict(self) -> str:
        verdict = "Undecided"
        if self.lower > 1:
            verdict = "Robustly stable"
        elif self.upper <= 1:
            verdict = "Not robustly stable"
        if self.nominally_stable is None and self.lower > 1:
            verdict += " if nominally stable"
        text = f"{verdict} ({self.guarantee}): the loop tolerates {self.lower:.5g} times the modelled uncertainty"
        if np.isinf(self.upper):
            return text + ", and no destabilizing Δ was found."
        return text + f", and {self.upper:.5g} times destabilizes it{at_frequency(self.omega)}."

    def _repr_html_(self) -> str:
        return summary_html(self, lower=self.lower, upper=self.upper, omega=self.omega)

    def __repr__(self) -> str:
        if self.mu is None:
            return " ".join([self._without_margin(), *self.named_sentences(), *self.notes])
        return " ".join([self._verdict(), *self.share_sentences(self.contributions), *self.notes])


def _reciprocal(peak: float) -> float:
    return 1 / peak if peak else np.inf


def no_margin(stability: Stability, blocks: int) -> StabilityMargin:
    return StabilityMargin(
        lower=0.0,
        upper=0.0 if stability.decided else np.inf,
        omega=None,
        delta=None,
        guarantee="certified" if stability.decided else "sampled",
        nominally_stable=False,
        contributions=np.zeros(blocks),
        mu=None,
        stability=stability,
    )


def shares_at_peak(bounds: MuResult) -> np.ndarray:
    upper = bounds._sweep.upper

    def bound(M: np.ndarray) -> np.ndarray:
        return upper_bounds(M, upper.structure, rtol=SHARE_RTOL).value

    return contributions(bound, bounds._sweep.M[upper.value.argmax()], upper.structure, len(upper.structure))


def margin_of(source: Data | Model, structure: Structure, gap: Gap | None = None) -> StabilityMargin:
    if isinstance(source, Data):
        bounds = data_result(source, structure, Effort(gap=gap))
    elif (stability := loop_stability(with_proved_stability(source))) is not None and not stability:
        return no_margin(stability, len(structure))
    else:
        bounds = peak_result(source, structure, Effort(gap=gap))
    sweep = bounds._sweep
    assert sweep.deltas is not None
    k = realizable_peak(sweep.omega, sweep.lower, sweep.deltas)
    found = sweep.lower[k] > 0
    omega = float(source.to_user(sweep.omega[k]) if isinstance(source, Model) else sweep.omega[k])
    return StabilityMargin(
        lower=_reciprocal(bounds.peak),
        upper=float(1 / sweep.lower[k]) if found else np.inf,
        omega=omega if found and bounds.omega is not None else bounds.peak_omega,
        delta=sweep.deltas[k] if found else None,
        guarantee=bounds.guarantee,
        nominally_stable=bounds.nominally_stable,
        contributions=shares_at_peak(bounds),
        mu=bounds,
        stability=bounds.stability,
        notes=(UNCHECKED, *bounds.notes) if bounds.stability is None else bounds.notes,
    )
