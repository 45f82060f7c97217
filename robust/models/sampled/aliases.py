"""What sampling folds back from the other frequencies, as one more part beside the plant.

From a hold to a sampler, a continuous system P has the pulse response P* = Σ h(sₖ) P(sₖ), over sₖ = s + 2πjk/T, where
h is the hold's response. The diagram itself has the term for k = 0. `Aliases` is the rest. With it, a loop is exact at
the sample instants, and a continuous signal is exact at the frequency of its cause.

On a path through a single dynamic part, that part's exact pulse response gives the whole sum. Paths through
several, as around a faster loop, are summed term by term.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from robust._support.kept import kept
from robust.models.diagram import Diagram
from robust.models.parts.part import Part
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import block_diag
from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.models.sampled.digital import Digital, Hold, Sampler
from robust.models.sampled.pulse import hold_response, in_baseband, pulse_response
from robust.models.signal_flow import SignalFlow, stages_of

FEWEST_TERMS, MOST_TERMS = 8, 2048  # on each side of the baseband
SUM_RTOL = 2e-4  # of the pulse response, by which twice the terms may change it
PROBES = np.array([0.07, 0.31, 0.62, 0.97])  # of the Nyquist frequency, where that is tried
# Over the longest delay: nearer to s = 0 an integrator would leave no digits, and two terms of a series serve.
NEAR_ORIGIN = 1e-4
SERIES_LENGTHS, SERIES_RTOL = (32, 96, 288, 864), 1e-7  # the last, of the pulse response too
ABOVE_ROUNDING = 1e10  # so that those tolerances stay clear of it
CHUNK = 40_000  # frequencies evaluated at once


def _is_static(part: object) -> bool:
    return isinstance(part, Part) and not (isinstance(part, Digital) or len(part._roots) or part.delay)


def static_parts_as_wires(diagram: Diagram) -> Diagram:
    """Return the same diagram, in whose wiring the constant gains are."""

    def alone(part: Part) -> Diagram:
        own = Diagram.of_part(part, ("",) * part.shape[1], ("",) * part.shape[0])
        if not _is_static(part):
            return own
        return own._replace(parts=(), A=own.A[:0, :0], B=own.B[:0], C=own.C[:, :0], D=part(0).real)

    return diagram._replace(parts=tuple(map(alone, diagram.parts))).flattened()


def _ports(diagram: Diagram, kind: type, axis: int) -> np.ndarray:
    """Return which of the parts' outputs, or for axis 1 their inputs, belong to this kind of part."""
    return np.repeat(
        [isinstance(part, kind) for part in diagram.parts], [x.shape[axis] for x in diagram.parts]
    )


def _from_holds_to_samplers(diagram: Diagram) -> Diagram:
    """Return the continuous parts alone. Anything else is taken to give nothing."""
    kept = [isinstance(part, Part) and not isinstance(part, Digital) for part in diagram.parts]
    outs, ins = (np.repeat(kept, [part.shape[axis] for part in diagram.parts]) for axis in (0, 1))
    read, held, A = _ports(diagram, Sampler, 1), _ports(diagram, Hold, 0), diagram.A
    return Diagram(
        tuple(part for part, stays in zip(diagram.parts, kept, strict=True) if stays),
        A[ins][:, outs],
        A[ins][:, held],
        A[read][:, outs],
        A[read][:, held],
        ("",) * held.sum(),
        ("",) * read.sum(),
    )


def folded_corners(parts: Sequence[Part], period: float) -> np.ndarray:
    """Return how far from the origin sampling puts the parts' poles that lie beyond the Nyquist frequency."""
    poles = np.concatenate([np.zeros(0, complex), *(part._poles for part in parts)])
    return np.abs(in_baseband(poles[poles.imag * period > np.pi], period))


def _tapered(count: int) -> np.ndarray:
    """Return the weights of the terms 1 to `count`. They fade out a tail that swings, and extrapolate one like 1/k²."""
    shares = np.arange(1, count + 1) / (count + 1)
    long, short = (np.cos(np.pi / 2 * np.clip(2 * x - 1, 0, 1)) ** 2 for x in (shares, 2 * shares))
    return 2 * long - short


class Aliases(Digital):
    """From the values that a diagram's holds are given, to what its samplers read beside those values' own effect."""

    def __init__(self, diagram: Diagram) -> None:
        holds = [part for part in diagram.parts if isinstance(part, Hold)]
        given = _from_holds_to_samplers(diagram)
        super().__init__(given.D.shape, holds[0].period)
        late = np.repeat([hold.kind != "setpoints" for hold in holds], [hold.shape[0] for hold in holds])
        vars(self).update(_side=static_parts_as_wires(given), _wires=given.D, _late=late)

    _side: Diagram
    _wires: np.ndarray  # from one digital block to the next, which reads the new value at the same instant
    _late: np.ndarray  # which inputs change just after the reading

    @cached_property
    def _single_paths(self) -> list[tuple[np.ndarray, Part, np.ndarray]]:
        """Each part that lies between a hold and a sampler, after the gains from it, and before those to it."""
        side, found, row, col = self._side, [], 0, 0
        for part in side.parts:
            after, before = side.C[:, row : row + part.shape[0]], side.B[col : col + part.shape[1]]
            found += [(after, part, before)] if after.any() and before.any() else []
            row, col = row + part.shape[0], col + part.shape[1]
        return found

    @cached_property
    def _flow(self) -> SignalFlow | None:
        """The continuous side, if any path through it meets several parts."""
        side = self._side
        through = block_diag(*(np.ones(part.shape) for part in side.parts))
        reached, later = through @ np.abs(side.B).sum(axis=1), np.zeros(len(through))
        for _ in side.parts:
            reached = np.sign(through @ np.abs(side.A) @ reached)
            later += reached
        return SignalFlow(side, stages_of(side.parts, side.A)) if (np.abs(side.C) @ later).any() else None

    def _on_single_paths(self, s: np.ndarray) -> np.ndarray:
        paths = (after @ part._in_floats(s).value @ before for after, part, before in self._single_paths)
        return sum(paths, np.tile(self._side.D + 0j, (len(s), 1, 1)))

    def _pulse_on_single_paths(self, s: np.ndarray) -> Enclosure:
        late = np.where(self._late, np.exp(-in_baseband(s, self.period) * self.period)[:, None, None], 1)
        value = self._wires + (self._side.D - self._wires) * late
        error = ROUNDING * np.abs(value)
        for after, part, before in self._single_paths:
            for reads_first in set(self._late[before.any(axis=0)].tolist()):
                own, gains = (
                    pulse_response(part, s, self.period, reads_first),
                    before * (self._late == reads_first),
                )
                value, error = (
                    value + after @ own.value @ gains,
                    error + np.abs(after) @ own.error @ np.abs(gains),
                )
        return Enclosure(value, error)

    def _held_on_longer_paths(self, s: np.ndarray) -> np.ndarray:
        assert self._flow is not None
        return hold_response(s, self.period)[:, None, None] * (self._flow(s).value - self._on_single_paths(s))

    def _summed(self, s: np.ndarray, count: int) -> np.ndarray:
        """Return the longer paths' terms beside these points of the baseband."""
        offsets = 2j * np.pi / self.period * np.outer(np.arange(1, count + 1), [1, -1])
        weights, sums = np.repeat(_tapered(count), 2), []
        for chunk in np.array_split(s, 1 + len(s) * offsets.size // CHUNK):
            terms = self._held_on_longer_paths((chunk[:, None] + offsets.ravel()).ravel())
            sums.append(np.tensordot(terms.reshape(len(chunk), offsets.size, *self.shape), weights, (1, 0)))
        return np.concatenate(sums)

    @kept
    def _along_line(self, real: float) -> np.ndarray | None:
        """Return the Chebyshev series of that sum across the baseband, or None if it would be too long."""
        for count in SERIES_LENGTHS:
            nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
            values = self._summed(real + 1j * np.pi / self.period * nodes, self.terms_needed or MOST_TERMS)
            series = scipy.fft.dct(values, axis=0) / count
            series[0] /= 2
            if (
                np.abs(series[-count // 4 :])
                <= SERIES_RTOL * np.maximum(np.abs(values).max(axis=0), self._sizes)
            ).all():
                return series
        return None

    def _other_terms(self, s: np.ndarray) -> np.ndarray:
        """Return that sum, which is smooth and dear, from its series if these are many points of one line."""
        is_line = not np.ptp(s.real) and (len(s) > SERIES_LENGTHS[0] or s[0].real == 0)
        if not is_line or (series := self._along_line(float(s[0].real))) is None:
            return self._summed(s, self.terms_needed or MOST_TERMS)
        return np.moveaxis(np.polynomial.chebyshev.chebval(s.imag * self.period / np.pi, series), -1, 0)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The size to which each entry's accuracy is relative. A plant less its model is mere rounding."""
        assert self._flow is not None
        value, error = self._flow(1j * PROBES * np.pi / self.period)
        return (np.abs(value) + ABOVE_ROUNDING * error).max(axis=0)

    @cached_property
    def terms_needed(self) -> int | None:
        """How many aliases to sum on each side of the baseband, for the longer paths.

        None if their sum does not settle.
        """
        if self._flow is None:
            return 0
        s, count = 1j * PROBES * np.pi / self.period, FEWEST_TERMS
        resonance = max(np.abs(part._poles.imag).max(initial=0) for part in self._side.parts)
        while count < min(MOST_TERMS, resonance * self.period / np.pi):
            count *= 2
        with np.errstate(all="ignore"):
            total = self._summed(s, count)
            while count < MOST_TERMS:
                before, total = total, self._summed(s, 2 * count)
                if (np.abs(total - before) <= SUM_RTOL * np.maximum(self._sizes, np.abs(total))).all():
                    return count
                count *= 2
        return None

    def _clear_of_origin(self, s: np.ndarray) -> Enclosure:
        pulse, error = self._pulse_on_single_paths(s)
        own = hold_response(s, self.period)[:, None, None] * self._on_single_paths(s)
        value = pulse - own
        if self._flow is not None:
            folded = in_baseband(s, self.period)
            value += self._other_terms(folded)
            if (beyond := folded != s).any():
                value[beyond] += self._held_on_longer_paths(folded[beyond]) - self._held_on_longer_paths(
                    s[beyond]
                )
        return Enclosure(value, error + ROUNDING * np.abs(own))

    @cached_property
    def _near_origin(self) -> tuple[float, Enclosure]:
        omega = NEAR_ORIGIN / (self.period + sum(part.delay for part in self._side.parts))
        omega = min(omega, NEAR_ORIGIN * folded_corners(self._side.parts, self.period).min(initial=np.inf))
        return omega, self._clear_of_origin(np.array([1j * omega]))

    def _at_finite(self, s: np.ndarray) -> Enclosure:
        omega, (edge, error) = self._near_origin
        x = (s / omega)[:, None, None]
        found = Enclosure(edge.imag * x - edge.real * x**2, error * np.abs(x))
        if (clear := np.abs(s) >= omega).any():
            found.value[clear], found.error[clear] = self._clear_of_origin(s[clear])
        return found


def _for_steps(part: object) -> object:
    """Return a sampler for a hold and a hold for a sampler, and any other part as it is.

    A held step has the transform of any other, so there the hold's response belongs to the sampler.
    """
    if isinstance(part, Hold | Sampler):
        return (Sampler if isinstance(part, Hold) else Hold)(part.shape[0], part.period)
    return part


def with_aliases(diagram: Diagram, like: Diagram | None = None) -> Diagram:
    """Return the diagram with aliases as its last part: its own, or those of one that is sampled `like` it."""
    if any(isinstance(part, Aliases) for part in diagram.parts):
        return diagram
    held, read = _ports(diagram, Hold, 1), _ports(diagram, Sampler, 0)
    parts = diagram.parts
    if any(isinstance(part, Hold) and part.kind != "moves" for part in parts):
        parts = tuple(map(_for_steps, parts))
    if not (held.any() and read.any()):
        return diagram._replace(parts=parts)
    A = np.hstack([diagram.A, diagram.A[:, read]])
    return diagram._replace(
        parts=(*parts, Aliases(like or diagram)),
        A=np.vstack([A, A[held]]),
        B=np.vstack([diagram.B, diagram.B[held]]),
        C=np.hstack([diagram.C, diagram.C[:, read]]),
    )


def with_unit_gains(diagram: Diagram, *kinds: type[Digital]) -> Diagram:
    """Return it with a gain of 1 for each part of these kinds. Without samplers it has no aliases."""
    parts = (TransferMatrix(np.eye(x.shape[0])) if isinstance(x, kinds) else x for x in diagram.parts)
    return diagram._replace(parts=tuple(parts))
