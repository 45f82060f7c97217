"""Recheck a result against the user's own model, apart from the code that found it."""

from collections.abc import Sequence

import numpy as np
import scipy
from flint import acb, fmpq_poly

from robust.models.exact.rationals import on_w_plane, to_full_accuracy
from robust.models.exact.roots import is_hurwitz
from robust.models.network import Network
from robust.models.parts.part import Part
from robust.models.parts.state_space import QUICK_EXACT_STATES, StateSpace
from robust.models.stability.count import confirms_stable
from robust.models.system import System
from robust.peaks.response import ScaledResponse
from robust.proofs.certificate import Interval
from robust.ssv.scalings import Scalings

POINTS = 9  # per interval, beside the model's own grid
COVER_RTOL = 1e-8
RESPONSE_RTOL = 1e-6  # of the scaled matrix, or of the peak
INEXACT_RTOL = 1e-2  # the same, beside integrators that rounding has moved
CLEAR_OF_INTEGRATOR = 10.0  # times the slowest root, from where that is asked for
EXACT_POINTS = 12  # frequencies recomputed in ball arithmetic, for a model of up to EXACT_STATES
EXACT_STATES = 60
NEAR_ORIGIN = (1e-40, 1e-50)  # times the slowest frequency
LARGEST_PHASE = 1e7  # ωθ, beyond which the last digit of a delay shows in the response


def check_cover(model: ScaledResponse, level: float, intervals: Sequence[Interval]) -> list[str]:
    """Return the failures, if any, of a cover by intervals.

    The intervals must run from 0 to ∞ without a gap, and each one's scalings must hold at points along it.
    """
    ends = [0.0, *(interval.high for interval in intervals)]
    if ends[-1] != np.inf or ends[:-1] != [interval.low for interval in intervals]:
        return ["the intervals do not cover every frequency"]
    for interval in intervals:
        low, high = interval.low, interval.high
        spread = np.linspace(low, high, POINTS) if np.isfinite(high) else np.geomspace(low, 1e4 * low, POINTS)
        omega = np.union1d(spread, model.grid[(model.grid > low) & (model.grid < high)])
        to_start = np.linalg.inv(interval.start.right)
        for at, M in zip(omega, model.response(omega), strict=True):
            t = (at - low) / (high - low)
            slack = np.zeros((M.shape[1],) * 2, complex)
            for weight, (left, right, g) in ((1 - t, interval.start), (t, interval.end)):
                out, into = left @ M @ to_start / level, right @ to_start
                mixed = 1j * into.conj().T @ g @ out / level
                inside = (1 + COVER_RTOL) * into.conj().T @ into
                slack += weight * (inside - out.conj().T @ out - mixed - mixed.conj().T)
            try:
                np.linalg.cholesky(slack)
            except np.linalg.LinAlgError:
                return [f"the scalings of an interval fail at ω = {model.timebase.to_user(at):.6g}"]
    return []


def check_responses(
    model: ScaledResponse, omega: np.ndarray, M: np.ndarray, scalings: Scalings, important: list[int]
) -> list[str]:
    """Return a failure unless the matrices that were bounded are the model's.

    They are recomputed from its own numbers in ball arithmetic.
    """
    if model.has_data:
        return []
    given = model.given
    parts = given._parts
    states = max((len(part.matrices.A) for part in parts if isinstance(part, StateSpace)), default=0)
    usable = (omega > 0) & (omega < (LARGEST_PHASE / model.delay if model.delay else np.inf))
    usable &= np.isfinite(M).all(axis=(1, 2)) & ~np.isin(omega, given._axis_poles)
    rtol = RESPONSE_RTOL
    if any(part._integrators for part in parts):
        # Close to an integrator that cancels only to within rounding, the result is for the one that was meant.
        usable &= omega >= model.system._grid[0]
        if model.system is not given or any(part._integrator_error for part in parts):
            usable &= omega >= CLEAR_OF_INTEGRATOR * model.system._distance_to_nearest_root(0.0)
            rtol = INEXACT_RTOL
    spread = np.flatnonzero(usable & (states <= EXACT_STATES))
    spread = spread[:: 1 + len(spread) // EXACT_POINTS]
    for k in {*spread, *(k for k in important if usable[k])}:
        true = to_full_accuracy(lambda k=k: given._as_given(acb(0, float(omega[k]))))  # type: ignore[misc]
        if true is None:  # exactly on a pole of one part
            continue
        true = true[model.factors.rows, model.factors.cols] * model.factors.of_entries(omega[[k]])[0]
        unexplained = np.maximum(np.abs(true - M[k]) - model.enclose(omega[[k]]).error[0], 0)
        left, right = np.abs(scalings.left[k]), np.abs(np.linalg.inv(scalings.right[k]))
        if np.linalg.norm(left @ unexplained @ right) > rtol * np.linalg.norm(left @ np.abs(M[k]) @ right):
            return [f"the response at ω = {model.timebase.to_user(omega[k]):.6g} is not the model's"]
    return []


def _has_lyapunov_function(A: np.ndarray, discrete: bool) -> bool:
    eye = np.eye(len(A))
    try:
        with np.errstate(all="ignore"):
            P = (
                scipy.linalg.solve_discrete_lyapunov(A.T, eye)
                if discrete
                else scipy.linalg.solve_continuous_lyapunov(A.T, -eye)
            )
        P = (P + P.T) / 2
        np.linalg.cholesky(P)
        np.linalg.cholesky((P - A.T @ P @ A if discrete else -A.T @ P - P @ A) - eye / 2)
    except np.linalg.LinAlgError:
        return False
    return True


def _is_finite_at_origin(part: Part) -> bool:
    def at(share: float) -> np.ndarray | None:
        return to_full_accuracy(lambda: part._as_given(acb(0, share * part._grid[0])))

    near, nearer = map(at, NEAR_ORIGIN)
    return near is not None and nearer is not None and bool((np.abs(nearer) <= 2 * np.abs(near)).all())


def _part_is_stable(part: Part) -> bool:
    discrete = part.dt is not None
    if isinstance(part, StateSpace):
        A = part.realization.A
        if len(A) > QUICK_EXACT_STATES and _has_lyapunov_function(A, discrete):
            return True
        denominators = [part._modes]
    else:
        denominators = [term.reduced.den for _, _, term in part.terms]
        if part.delays and _is_finite_at_origin(part):  # as (1 − exp(−s))/s is
            denominators = [den // den.gcd(fmpq_poly([1]).left_shift(den.degree())) for den in denominators]
    for den in denominators:
        mapped = on_w_plane(den, den.degree()) if discrete else den
        if mapped.degree() < den.degree() or not is_hurwitz(mapped):
            return False
    return part.proper


def check_stability(system: System) -> list[str]:
    """Return a failure unless a second route, too, finds this system stable."""
    if isinstance(system, Network):
        confirmed = all(confirms_stable(loop) for loop in system._loops)
    else:
        assert isinstance(system, Part)
        confirmed = _part_is_stable(system)
    return [] if confirmed else ["a second route does not find the nominal system stable"]
