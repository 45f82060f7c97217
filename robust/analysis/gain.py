"""A worst-case gain as a result, and that of a plain N."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robust._support.display import summary_html
from robust.analysis.margin import StabilityMargin
from robust.analysis.mu_result import Guarantee, at_frequency
from robust.analysis.named import Named
from robust.analysis.perturbation import contributions, delta_system, realizable_peak
from robust.analysis.source import Data
from robust.models.verdict import Stability
from robust.peaks.response import Model
from robust.peaks.search import FLOOR, Samples, above_floor, search_peak
from robust.peaks.skewed import closed_gain, column_gains, skewed_lower, skewed_upper
from robust.proofs.gap import Gap, branched
from robust.proofs.prove import Claim, Proof, prove_peak
from robust.proofs.recheck.model import check_responses
from robust.ssv.blocks import Structure
from robust.ssv.verify import Verification, check_gain, check_upper

RTOL = 1e-6
# For a candidate's figure, on a grid that other searches have resolved.
RESOLVED_FLOOR, RESOLVED_RTOL = 0.85, 1e-4
SHARE_RTOL = 1e-7
TOPS = 3  # frequencies at which a worst Δ is sought
UNBOUNDED_GUESS = 1e3  # times N's largest entry, where there is no upper bound to start from


@dataclass(frozen=True, eq=False)
class _Proof:
    structure: Structure
    source: Data | Model
    samples: Samples
    index: int  # of the sample that the lower bound comes from
    attained: float  # by the Δ there
    over_frequency: Proof


@dataclass(frozen=True, eq=False, repr=False)
class WorstCaseGain(Named):
    """The largest peak gain of the performance channel over all Δ of size at most 1.

    Attributes
    ----------
    lower, delta, omega
        `delta` (the uncertainty blocks only) gives the gain `lower` at the frequency `omega`.
    upper : float
        No allowed Δ gives more. Infinite unless robust stability has been shown.
    guarantee : "certified" or "sampled"
        Whether `upper` is proved for every frequency.
    contributions : array
        Each uncertainty block's share in raising the gain.
    margin : StabilityMargin
        The robust stability that all this rests on.
    worst, sensitivity, most_important
        For an uncertain system: the values by name that give `lower`, and each one's share in raising the gain.
    """

    lower: float
    upper: float
    omega: float | None
    delta: np.ndarray | None
    guarantee: Guarantee
    converged: bool
    contributions: np.ndarray
    margin: StabilityMargin
    _proof: _Proof | None = field(default=None)

    @property
    def nominally_stable(self) -> bool | None:
        return self.margin.nominally_stable

    @property
    def stability(self) -> Stability | None:
        return self.margin.stability

    def delta_system(self) -> Any:
        """`delta` as a stable python-control system of the same size, to close the loop with."""
        if (proof := self._proof) is None:
            return self.margin.delta_system()
        uncertain = proof.structure.subset(range(len(proof.structure) - 1))
        dt = proof.source.dt if isinstance(proof.source, Model) else None
        return delta_system(self.delta, uncertain, proof.samples.omega[proof.index], dt)

    def verify(self) -> Verification:
        """Recheck robust stability, the gain that `delta` gives, and `upper` at every frequency sampled."""
        failures = list(self.margin.verify().failures)
        if (proof := self._proof) is None or self.delta is None:
            return Verification(tuple(failures))
        structure, N = proof.structure, _responses(proof.source, proof.samples.omega)
        failures += check_gain(N[proof.index], structure.blocks[:-1], proof.attained, self.delta)
        if self.lower > self.upper:
            failures.append("the lower bound is above the upper")
        if 0 < self.upper < np.inf:
            gains = column_gains(structure, self.upper)
            scalings = skewed_upper(N, structure, RTOL)[1].scalings()
            for matrix, *own in () if proof.over_frequency.branched else zip(N, *scalings, strict=True):
                failures += check_upper(matrix * gains, structure.blocks, 1 + RTOL, own)
            if isinstance(proof.source, Model):
                failures += check_responses(proof.source, proof.samples.omega, N, scalings, [proof.index])
                failures += proof.over_frequency.failures(Claim(proof.source, structure, True), self.upper)
        return Verification(tuple(dict.fromkeys(failures)))

    def _repr_html_(self) -> str:
        return summary_html(self, lower=self.lower, upper=self.upper, omega=self.omega)

    def __repr__(self) -> str:
        if self._proof is None:
            return f"The worst-case gain is {'infinite' if np.isinf(self.lower) else 'not bounded'}. {self.margin}"
        if np.isinf(self.lower):
            return f"The gain is infinite{at_frequency(self.omega)}: a pole on the axis is not cancelled."
        text = (
            f"The worst-case gain is between {self.lower:.5g} and {self.upper:.5g}"
            f"{at_frequency(self.omega)} ({self.guarantee})."
        )
        notes = dict.fromkeys([*self._proof.over_frequency.notes, *self.margin.notes])
        return " ".join([text, *self.share_sentences(self.contributions), *notes])


def _responses(source: Data | Model, omega: np.ndarray) -> np.ndarray:
    return source.response(omega) if isinstance(source, Model) else source.M


def search_gain(
    model: Model, structure: Structure, grid: np.ndarray, method: str = "fast", resolved: bool = False
) -> tuple[Samples, bool]:
    """The upper bound's peak. `resolved` says that the grid already follows the delays' ripple."""
    fraction, rtol = (RESOLVED_FLOOR, RESOLVED_RTOL) if resolved else (FLOOR, RTOL)

    def bound(omega: np.ndarray, enough: float) -> np.ndarray:
        # The iteration converges quadratically, so its last step overstates the error left.
        return skewed_upper(model.response(omega), structure, 10 * rtol, enough, method, enough / fraction)[0]

    return search_peak(
        above_floor(bound, 0.0 if model.sharp_ripple and not resolved else fraction),
        grid,
        0 if resolved else model.delay,
        rtol,
    )


def without_robust_stability(margin: StabilityMargin) -> WorstCaseGain:
    return WorstCaseGain(
        lower=np.inf if margin.upper <= 1 else 0.0,
        upper=np.inf,
        omega=margin.omega,
        delta=margin.delta,
        guarantee=margin.guarantee,
        converged=margin.converged,
        contributions=margin.contributions,
        margin=margin,
        worst=margin.worst if margin.upper <= 1 else None,
        sensitivity=margin.sensitivity,
    )


def worst_delta(
    samples: Samples, N: np.ndarray, structure: Structure
) -> tuple[int, float, np.ndarray | None]:
    """The sample, the gain and the Δ. Neighbours stand in where the peak's own Δ is one no real system can take."""
    tops = np.argsort(-samples.values, kind="stable")[:TOPS]
    if not np.isfinite(N[tops[0]]).all():
        return int(tops[0]), np.inf, None
    tops = tops[np.isfinite(N[tops]).all(axis=(1, 2))]
    bounds = samples.values[tops]
    guesses = np.where(np.isfinite(bounds), bounds, UNBOUNDED_GUESS * np.abs(N[tops]).max())
    found = [skewed_lower(N[k], structure, guess, RTOL) for k, guess in zip(tops, guesses, strict=True)]
    gains, deltas = zip(*found, strict=True)
    best = realizable_peak(samples.omega[tops], np.array(gains), np.array(deltas))
    return int(tops[best]), gains[best], deltas[best]


class _Worst:
    """The largest gain that a Δ is known to give."""

    def __init__(self, source: Data | Model, structure: Structure, samples: Samples) -> None:
        self.source, self.structure, self.samples = source, structure, samples
        self.index, self.gain, self.delta = worst_delta(samples, _responses(source, samples.omega), structure)
        self.omega = float(samples.omega[self.index])

    def look(self, omega: np.ndarray, deltas: np.ndarray | None) -> None:
        assert deltas is not None
        last = self.structure.places[-1]
        for at, N, whole in zip(omega, _responses(self.source, omega), deltas, strict=True):
            delta = whole[: last.cols.start, : last.rows.start]
            delta = delta / max(np.linalg.norm(delta, 2), 1)
            if (gain := closed_gain(N, delta)) > self.gain:
                self.gain, self.delta, self.omega = gain, delta, float(at)
                self.samples.add(np.array([at]))
                self.index = int(np.searchsorted(self.samples.omega, at))


def _bounded_model(
    model: Model, structure: Structure, margin: StabilityMargin, gap: Gap | None
) -> tuple[_Worst, Proof, bool]:
    assert margin.mu is not None
    stability, claim = margin.mu._sweep, Claim(model, structure, skewed=True)
    critical = stability.omega[[stability.upper.value.argmax(), stability.lower.argmax()]]
    samples, settled = search_gain(model, structure, np.union1d(model.grid, critical))
    provable = margin.lower > 1 and samples.peak > 0
    if gap and provable and structure.has_real:
        worst = _Worst(model, structure, samples)
        if 0 < worst.gain < np.inf and not gap.is_met(worst.gain, samples.peak * (1 + RESOLVED_RTOL)):
            proof = branched(claim, gap, lambda: worst.gain, worst.look, samples.peak, worst.omega)
            if proof.level is not None:
                return worst, proof, settled
    proof = prove_peak(claim, samples, 10 * RTOL, 5 * RTOL) if provable else Proof()
    return _Worst(model, structure, samples), proof, settled


def gain_of(
    source: Data | Model, structure: Structure, margin: StabilityMargin, gap: Gap | None = None
) -> WorstCaseGain:
    """`margin` is that of the uncertainty blocks."""
    if margin.mu is None or margin.upper <= 1:
        return without_robust_stability(margin)
    if isinstance(source, Data):
        stack, at = source.M, np.zeros(1) if source.omega is None else source.omega
        samples = Samples(lambda _: skewed_upper(stack, structure, RTOL)[0], at)
        worst, proof, settled = _Worst(source, structure, samples), Proof(), True
    else:
        source = source.for_blocks(structure)
        worst, proof, settled = _bounded_model(source, structure, margin, gap)

    samples = worst.samples
    omega = float(source.to_user(np.array(worst.omega)) if isinstance(source, Model) else worst.omega)
    single = isinstance(source, Data) and source.omega is None
    at_peak = _responses(source, samples.omega)[samples.values.argmax()]
    shares = contributions(
        lambda M: skewed_upper(M, structure, SHARE_RTOL)[0], at_peak, structure, len(structure) - 1
    )
    upper = float(max(proof.level or samples.peak, worst.gain)) if margin.lower > 1 else np.inf
    certified = single or (proof.level is not None and margin.guarantee == "certified")
    return WorstCaseGain(
        lower=float(worst.gain),
        upper=upper,
        omega=None if single else omega,
        delta=worst.delta,
        guarantee="certified" if certified else "sampled",
        converged=gap.is_met(worst.gain, upper)
        if gap and structure.has_real
        else settled and margin.converged,
        contributions=shares,
        margin=margin,
        _proof=_Proof(structure, source, samples, worst.index, float(worst.gain), proof),
    )
