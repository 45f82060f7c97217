"""Whether a late response is only a coincidence.

Among all the dead times that a long record allows, one lines some moves up with the steps of a disturbance, such as
another input's test. A true response follows every move. So its standard error is taken from how the stretches of the
record differ (the cluster-robust one of Liang and Zeger, 1986), and not from the noise's average size.
"""

import numpy as np

from robust.identification.regression import Regression, Solution

LATE = 5.0  # times its lags: a dead time that had many places to choose from, and the length of a stretch
CONSISTENT = 5.0  # standard errors


def is_coincidence(problem: Regression, solution: Solution, name: str) -> bool:
    """Return whether this input's response comes late, under a disturbance, and after only some of its moves."""
    shape = solution.model.shapes[name]
    length = LATE * (shape.form.lags * shape.lag + problem.interval)
    if problem.wander is None or shape.delay < length:
        return False
    response = solution.gains[name] @ problem.responses(name, shape)
    misses = [
        np.bincount(((test.time - test.start) // length).astype(int), (response * solution.residual)[span])
        for test, span in zip(problem.tests, problem.spans, strict=True)
    ]
    return bool(response @ response < CONSISTENT * np.linalg.norm(np.concatenate(misses)))
