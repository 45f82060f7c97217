"""The continuous model that a discrete one is, when its inputs are held between the samples.

Each pole z becomes s = log(z)/T. The numerators then follow from the pulse response, and the result is checked against
the discrete model.
"""

from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.models.exact.rationals import polynomial
from robust.models.exact.terms import MAX_DELAYS, Element, Term, from_exact, single, total
from robust.models.parts.part import Part
from robust.models.parts.rational_matrix import RationalMatrix, discrete_fraction
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization
from robust.models.sampled.digital import from_w_plane, in_w_plane
from robust.models.sampled.pulse import pulse_response
from robust.models.system import System

SAME_RESPONSE = 1e-5  # relative, at each frequency
SMALLEST_COUNTED = 1e-4  # of an entry's gain at its slowest corner: the least to which that is relative
RESIDUE = 1e-9  # of the response: a coefficient that is rounding
NEAR_NYQUIST = 0.9 * np.pi  # radians in a sample
QUICK_POLE = 0.1  # in z: one that is over within a sample, as for an entry that has only dead time
ADDED_POLES = np.array(
    [0.31, 0.53, 0.17, 0.71, 0.43]
)  # in z, for a long numerator; more would swing between samples
SINGULAR = 1e12  # the condition number from which rounding may have moved a pole from z = 0
SLOW_POLE = 0.95  # the slowest that is taken for a list of past inputs
LOST_COEFFICIENT = (
    1e-12  # of the largest: what rounding leaves of a 0, where a realization has mixed its states
)


class Continuous(NamedTuple):
    model: TransferMatrix
    cautions: list[str]


def _points(part: Part, period: float) -> np.ndarray:
    """Return points beside the axis, clear of undamped poles, from below the dynamics up to the Nyquist frequency.

    They are more than the part has coefficients, and so near the axis that its last past input still shows.
    """
    slowest, order = np.abs(from_w_plane(part._roots[part._roots != 0], period)), len(part._poles)
    evenly = np.linspace(0, 0.999 * np.pi, 30 + 2 * order)[1:] / period
    omega = np.append(np.geomspace(slowest.min(initial=1 / period) / 10, 1 / period, 60), evenly)
    return omega * (1 / (100 + 3 * order) + 1j)


def _agrees(found: np.ndarray, right: np.ndarray) -> bool:
    floor = SMALLEST_COUNTED * np.abs(right).max(axis=0)
    return bool((np.abs(found - right) <= SAME_RESPONSE * np.maximum(np.abs(right), floor)).all())


def _by_logarithm(model: StateSpace, period: float) -> TransferMatrix | None:
    """Return it with the same states, if no pole lies at z = 0 or on the negative real axis."""
    m, poles = model.matrices, model.poles
    if (
        not len(m.A)
        or ((poles.imag == 0) & (poles.real <= 0)).any()
        or np.linalg.cond(model.realization.A) > SINGULAR
    ):
        return None
    count, inputs = m.B.shape
    rates = (
        scipy.linalg.logm(np.vstack([np.hstack([m.A, m.B]), np.eye(inputs, count + inputs, count)])).real
        / period
    )
    found = TransferMatrix(StateSpace(Realization(rates[:count, :count], rates[:count, count:], m.C, m.D)))
    s = _points(model, period)
    return (
        found
        if _agrees(pulse_response(found, s, period, False).value, model._at(in_w_plane(s, period)))
        else None
    )


def _continuous_poles(term: Term, entry: Part, period: float) -> np.ndarray:
    """Return the continuous poles of a discrete term.

    A pole on the negative real axis becomes a pair. A list of past inputs gets the lag by which they fade.
    """
    if len(term.den) == 1:
        fading = np.dot(term.num[1:], term.num[:-1]) / np.dot(term.num, term.num)
        return np.log([np.clip(fading, QUICK_POLE, SLOW_POLE)]) / period
    poles = from_w_plane(entry._poles, period)
    alone = np.isclose(np.abs(poles.imag) * period, np.pi, rtol=RESIDUE)
    if (poles[alone].real >= 0).any():
        raise RobustError("it has a pole at z = −1 or beyond, which no continuous plant behind a hold has.")
    return np.append(poles, poles[alone].conj())


def _matched(term: Term, period: float) -> Element:
    """Return strictly proper terms with whole samples of dead time."""
    entry = RationalMatrix([[(term,)]], dt=period)
    poles, own = _continuous_poles(term, entry, period), max(len(term.den) - 1, 1)
    first = min(term.delay + len(term.den) - len(term.num) - 1, term.delay)
    # Each dead time serves as many of the numerator's powers as there are poles. Added ones cancel at the samples.
    for added in range(len(ADDED_POLES) + 1):
        delays = period * np.arange(first, term.delay + own + added, own + added)
        if len(delays) < MAX_DELAYS:
            break
    else:
        raise RobustError(
            f"its {len(term.num)} coefficients would need over {MAX_DELAYS} dead times. Reduce its order, or give "
            "its step response as a table."
        )
    poles = np.append(poles, np.log(ADDED_POLES[:added]) / period)
    den, s = np.poly(poles).real, _points(entry, period)
    powers = TransferMatrix([[single(np.eye(1, k + 1)[0], den) for k in range(len(poles))]])
    basis = np.hstack(
        [pulse_response(powers, s, period).value[:, 0] * np.exp(-s * x)[:, None] for x in delays]
    )
    right = entry._at(in_w_plane(s, period))[:, 0]
    relative = basis / np.maximum(np.abs(right), SMALLEST_COUNTED * np.abs(right).max())
    wanted, sizes = right[:, 0] * np.abs(relative[:, 0] / basis[:, 0]), np.abs(relative).max(axis=0)
    scaled = np.linalg.lstsq(
        np.vstack([relative.real, relative.imag]) / sizes, np.append(wanted.real, wanted.imag)
    )[0]
    numerators = (scaled * (np.abs(scaled) > RESIDUE) / sizes).reshape(len(delays), -1)
    return total(new for num, x in zip(numerators, delays, strict=True) for new in single(num[::-1], den, x))


def _without_rounding(term: Term) -> Element:
    """Return it with the poles that rounding has moved from z = 0 put back, and likewise the zeros."""
    sides = [np.array(side) for side in (term.num, term.den)]
    lost = [np.abs(side) < LOST_COEFFICIENT * np.abs(side).max() for side in sides]
    if not any((side[which] != 0).any() for side, which in zip(sides, lost, strict=True)):
        return (term,)
    num, den = (polynomial(np.where(which, 0, side)) for side, which in zip(sides, lost, strict=True))
    return discrete_fraction(num, den.left_shift(int(term.delay)))


def _entry(given: Term, period: float) -> Element:
    num, den, delay = given.reduced
    direct = num[den.degree()] / den.leading_coefficient() if delay == 0 else 0
    if not (rest := from_exact(num - direct * den, den, delay)):
        return single(float(direct))
    element = total([*_matched(rest[0], period), *single(float(direct))])
    original = RationalMatrix([[(given,)]], dt=period)
    s = _points(original, period)
    if not _agrees(
        pulse_response(TransferMatrix([[element]]), s, period, False).value,
        original._at(in_w_plane(s, period)),
    ):
        raise RobustError("no continuous model was found to match it. Give the model in continuous time.")
    return element


def undiscretized(model: System, period: float) -> Continuous:
    """Return the continuous model whose pulse response at this sample time is the discrete one's."""
    if model._has_data or not all(part.proper for part in model._parts):
        raise RobustError(
            "a discrete model must be causal, and must have poles and zeros, not frequency data."
        )
    part = (
        model
        if isinstance(model, Part)
        else StateSpace(model.realization, model.inputs, model.outputs, period)
    )
    if isinstance(part, StateSpace) and (found := _by_logarithm(part, period)) is not None:
        return Continuous(TransferMatrix(found, model.inputs, model.outputs), [])
    entries: list[list[Element]] = [[() for _ in model.inputs] for _ in model.outputs]
    cautions = []
    fractions = (
        part.fractions
        if isinstance(part, StateSpace) and not part._integrators
        else part._with_exact_integrators(visible_too=True)
    )
    assert isinstance(fractions, RationalMatrix)
    for i, j, term in fractions._mapped(_without_rounding)._with_exact_integrators(visible_too=True).terms:
        path = f"from {model.inputs[j]} to {model.outputs[i]}"
        try:
            element = _entry(term, period)
        except RobustError as error:
            raise RobustError(f"the element {path}: {error}") from None
        entries[i][j] = total([*entries[i][j], *element])
        poles = np.exp(TransferMatrix([[element]])._poles * period)
        if ((np.abs(np.angle(poles)) > NEAR_NYQUIST) & (np.abs(poles) > QUICK_POLE)).any():
            cautions.append(
                f"The step response {path} alternates from sample to sample, so what it does between the samples "
                "is a guess."
            )
    found = TransferMatrix(entries, model.inputs, model.outputs)
    if len(found._nondecaying_poles) < len(part._nondecaying_poles) or part._cancels_unstable_pole:
        raise RobustError(
            "it has a state that does not decay and does not show in its response. Remove that state."
        )
    if found._spare_states:
        raise RobustError(
            "its entries share an unstable or integrating state, which is lost in converting a model with dead times. "
            "Give it in continuous time, with controller.sample_time."
        )
    return Continuous(found, cautions)
