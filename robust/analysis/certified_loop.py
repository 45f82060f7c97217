"""The peaks of a closed loop that has been searched, now proved at every frequency where that can be done."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.gain import RESOLVED_RTOL
from robust.analysis.mu_result import MuResult, certified
from robust.proofs.prove import Claim, Proof, prove_peak

SLACK = 2e-5  # above a sampled peak, for a proof on cells: below the four digits that are printed


@dataclass(frozen=True, eq=False)
class CertifiedLoop:
    searched: ClosedLoop

    def _proved(self, result: MuResult) -> MuResult:
        return certified(result, self.searched.effort, SLACK)

    @cached_property
    def robust_performance(self) -> MuResult:
        return self._proved(self.searched.robust_performance)

    @cached_property
    def robust_stability(self) -> MuResult | None:
        result = self.searched.robust_stability
        return None if result is None else self._proved(result)

    @cached_property
    def nominal_performance(self) -> MuResult:
        if len(self.searched.structure) == 1:
            return self.robust_performance
        return self._proved(self.searched.nominal_performance)

    @property
    def mu_rs(self) -> float:
        return self.robust_stability.peak if self.robust_stability else 0.0

    @cached_property
    def _gain(self) -> Proof | None:
        """None where it follows from the other figures."""
        loop = self.searched
        if len(loop.structure) == 1 or self.mu_rs >= 1:
            return None
        mu_rp, samples = self.robust_performance.peak, loop.gain_samples
        if samples.peak == 0 or samples.peak * (1 + SLACK) >= mu_rp < 1:
            return None
        claim = Claim(loop.model.for_blocks(loop.structure), loop.structure, skewed=True)
        return prove_peak(claim, samples, RESOLVED_RTOL, SLACK)

    def worst_case_gain(self) -> float:
        if self.mu_rs >= 1:
            return np.inf
        if len(self.searched.structure) == 1:
            return self.nominal_performance.peak
        mu_rp = self.robust_performance.peak
        own = np.inf if self._gain is None else self._gain.level or self.searched.gain_samples.peak
        return min(own, mu_rp) if mu_rp < 1 or self._gain is None else own

    @property
    def worst_case_omega(self) -> float:
        if len(self.searched.structure) == 1:
            return self.nominal_performance.peak_omega_inside
        if self.robust_stability and self.mu_rs >= 1:
            return self.robust_stability.peak_omega_inside
        self.worst_case_gain()  # whose proof may find a higher sample
        return self.searched.worst_case_omega

    @property
    def results(self) -> list[MuResult]:
        return list(filter(None, (self.robust_performance, self.robust_stability, self.nominal_performance)))

    @property
    def proofs(self) -> list[Proof]:
        return [result.proof for result in self.results] + ([] if self._gain is None else [self._gain])
