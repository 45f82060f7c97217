"""Whether a disturbance wanders enough for a fit to filter it out.

What a plain form misses of a plant looks like a wandering disturbance too. A filter would then fit a response's start
at the cost of its settling. So the plain fit stays for a short test that it explains, and where it is precise.
"""

import numpy as np

from robust.identification.choice import EXACT, correlation_length
from robust.identification.confidence import REACH, errors_under, slopes_of
from robust.identification.noise import NoiseFit, fit_noise
from robust.identification.regression import Regression, Solution

CLEAR_EVIDENCE = 25.0  # twice the log likelihood that a disturbance must gain on white noise
SHORTEST_MEMORY = 12.0  # samples; a shorter one only colours the noise
LONG_RECORD = 12.0  # times the quickest response's lags and dead time: room for several moves to settle
MANY_MOVES = 12  # large ones in one record
LARGE_RESIDUAL = 0.25  # of the response: more than a form misses
PRECISE = 0.08  # of each gain: a range that a filter would hardly narrow


def noise_of(problem: Regression, solution: Solution) -> NoiseFit:
    """Return the likeliest noise in what this solution leaves of the data, whatever filter it was found with."""
    plain = Regression(problem.tests, problem.interval)
    coefficients = np.concatenate([*solution.gains.values(), solution.background])
    residual = plain.target - coefficients @ plain.columns(solution.model)
    slopes = [
        *(slopes_of(plain, solution, name) for name in solution.model.shapes),
        plain.background(solution.model),
    ]
    return fit_noise([test.time for test in problem.tests], residual, np.vstack(slopes))


def wandering_noise(problem: Regression, solution: Solution) -> NoiseFit | None:
    """Return the noise that a plain fit has left, if a disturbance clearly wanders in it."""
    shapes = solution.model.shapes.values()
    quickest = min((x.delay + x.form.lags * x.lag for x in shapes), default=0.0) + problem.interval
    is_poor = solution.error > LARGE_RESIDUAL**2 * (solution.response @ solution.response)
    is_exact = solution.error <= EXACT**2 * (problem.target @ problem.target)
    # An analyser's readings lie several rows apart.
    spacing = max(np.ptp(test.time) / len(test.time) for test in problem.tests)
    if is_exact or correlation_length(solution.residual) * spacing < SHORTEST_MEMORY * problem.interval:
        return None
    # A fit that the disturbance has spoilt may be slow enough to make any record look short.
    moves = max(sum(x.large_count for x in test.moves.values()) for test in problem.tests)
    if not (is_poor or problem.duration > LONG_RECORD * quickest or moves >= MANY_MOVES):
        return None
    noise = noise_of(problem, solution)
    wanders = noise.evidence > CLEAR_EVIDENCE and noise.wander.memory > SHORTEST_MEMORY * problem.interval
    return noise if wanders else None


def is_precise(problem: Regression, solution: Solution, noise: NoiseFit) -> bool:
    """Return whether this noise leaves every input's gain well determined by the plain fit."""
    shapes = solution.model.shapes
    if not all(name in shapes for test in problem.tests for name in test.moves):
        return False
    slopes = [slopes_of(problem, solution, name) for name in shapes]
    errors = errors_under(noise, problem, np.vstack(slopes), problem.background(solution.model))
    gains = np.array([solution.gains[name][0] for name in shapes])
    return bool((REACH * errors[np.cumsum([0, *map(len, slopes)])[:-1]] < PRECISE * np.abs(gains)).all())
