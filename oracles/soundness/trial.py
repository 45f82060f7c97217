"""Put one loop to the package, and name the outcome."""

import warnings

import robust
from oracles.soundness.loops import ROTATION, case_for

VERIFY_EVERY = 7  # shares no factor with the rotation of kinds

FALSELY_SAFE = ("called stable", "bound too low")
WRONG = (*FALSELY_SAFE, "called unstable", "false worst case", "traceback", "fails verify")
NO_ANSWER = ("refused", "undecided")


def trial(seed, rotation=ROTATION):
    """The kind of loop, whether it is clearly stable, the outcome, and whether the bound was certified."""
    with warnings.catch_warnings(action="ignore"):
        kind, case = case_for(seed, rotation)
    return kind, case.stable is True, *judged(case, verify=seed % VERIFY_EVERY == 0)


def judged(case, verify=True):
    """The outcome, and whether the bound was certified."""
    certified = False
    try:
        answer = case.ask()
        outcome = _outcome(case, answer, verify)
        certified = answer.stable and answer.result.guarantee == "certified"
    except robust.RobustError:
        outcome = "refused"
    except Exception:
        outcome = "traceback"
    return outcome, certified


def _outcome(case, answer, verify):
    if answer.undecided:
        return "undecided"
    if not answer.stable:
        return "called unstable" if case.stable else "right"
    if case.stable is False:
        return "called stable"
    if case.stable and case.beaten(answer.peak):
        return "bound too low"
    if case.stable and not case.confirms(answer.result):
        return "false worst case"
    verify = verify and hasattr(answer.result, "verify")  # a study's candidate has none
    return "fails verify" if verify and not answer.result.verify() else "right"
