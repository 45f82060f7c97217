"""How far each fitted element may lie from its nominal response, at each frequency."""

import itertools
from collections.abc import Sequence

import numpy as np

from robust.identification.forms import Estimate, polynomials
from robust.identification.result import Fit


def _rational(found: Estimate, values: dict[str, float], s: np.ndarray) -> np.ndarray:
    num, den = polynomials(found.form, found.values | values)
    return np.polyval(num, s) / np.polyval(den, s)


def _response(found: Estimate, s: np.ndarray) -> np.ndarray:
    return _rational(found, {}, s) * np.exp(-s * found.values["delay"])


def _within_ranges(found: Estimate, omega: np.ndarray) -> np.ndarray:
    """Return the element's largest error, over the ends and the middle of each range, and every delay."""
    s, keys = 1j * omega, [key for key in found.values if key != "delay"]
    nominal, farthest = _rational(found, {}, s), np.zeros(len(omega))
    earliest, latest = (omega * (end - found.values["delay"]) for end in found.ranges["delay"])
    for corner in itertools.product(*((*found.ranges[key], found.values[key]) for key in keys)):
        ratio = _rational(found, dict(zip(keys, corner, strict=True)), s) / nominal
        phase = np.angle(ratio)
        turn = np.minimum(np.maximum(np.abs(phase - earliest), np.abs(phase - latest)), np.pi)
        farthest = np.maximum(farthest, np.abs(np.abs(ratio) * np.exp(1j * turn) - 1))
    return farthest * np.abs(nominal)


def radii(
    fit: Fit, rows: Sequence[str], cols: Sequence[str], omega: np.ndarray, with_ranges: bool
) -> np.ndarray:
    """Return each entry's error: what the form misses, what may have gone unseen, and if asked the confidence ranges.

    Frequency is first.
    """
    found, s = np.zeros((len(omega), len(rows), len(cols))), 1j * omega
    for (i, y), (j, u) in itertools.product(enumerate(rows), enumerate(cols)):
        output = fit.by_output[y]
        if u in output.unseen:
            found[:, i, j] = np.abs(_response(output.unseen[u], s))
            continue
        nominal = _response(output.estimates[u], s)
        missed = output.misfit * np.abs(nominal)
        if u in output.rivals:
            missed = np.maximum(missed, np.abs(_response(output.rivals[u], s) - nominal))
        # The ranges have grown with the misfit already, so the two do not add.
        found[:, i, j] = np.maximum(missed, _within_ranges(output.estimates[u], omega) if with_ranges else 0)
    return found
