"""The one door to "is it stable?"."""

import logging
from dataclasses import replace

from robust.models.network import Network
from robust.models.system import System
from robust.models.verdict import Rigor, Stability
from robust.proofs.linear.pole_count import prove_stable
from robust.proofs.polynomial.piecewise import piecewise_polynomial
from robust.uncertain.delays import UncertainDelayLft

_log = logging.getLogger(__name__)


def stability_of(system: System, rigor: Rigor = Rigor.SAMPLED, *, excuse_weights: bool = True) -> Stability:
    """Return the verdict on a system's stability, with a `guarantee` that says how it is known.

    With `excuse_weights`, a part outside every loop may be improper or have poles on the stability boundary.
    A verdict that is only sampled is proved if `rigor` asks for that, and the proved count overrules it.
    """
    if isinstance(system, UncertainDelayLft):
        system = system.inner
    verdict = system._verdict(excuse_weights)
    if rigor < Rigor.CERTIFIED or not verdict or verdict.guarantee == "certified" or system._period:
        return verdict
    assert isinstance(system, Network)
    if system._entry_poles is not None or piecewise_polynomial(system) is not None:
        _log.debug("Stability is proved by the loop's located poles, or by its piecewise polynomial")
        return replace(verdict, guarantee="certified")
    proved = prove_stable(system)
    _log.debug("Counted the unstable poles on cells: %s", proved.obstacle or proved.stability)
    if proved.obstacle:
        return verdict
    return replace(verdict, guarantee="certified") if proved.stability else proved.stability
