"""published tuning problems, each confirmed by a separate calculation, against SLSQP on a grid

python -m benchmarks.goals [CASE ...], where "functions" times a user's controller against a built-in one.
"""

import sys
import time
from pathlib import Path

import control
import numpy as np
from scipy import optimize

import robust
from oracles.goals.published import CASES, PI

ROOT = Path(__file__).parent.parent
THREE_BY_THREE = ROOT.parent / "shared" / "studies" / "ogunnaike_ray.toml"

PEER_ARRIVES = 1e-2  # a peer further than this from the best value or from a limit has no time to compare
PEER_OMEGA = np.append(np.geomspace(1e-3, 1e3, 400), 1e6)


def cpu_timed(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - start, result


def peer(case):
    """The parameters that SLSQP reaches from the same start, on a grid and by differences. It proves nothing."""
    values = [np.array(value, float) for value in case.start.values()]
    ends = np.cumsum([value.size for value in values])
    first = np.concatenate([value.ravel() for value in values])
    scale = np.where(first == 0, 0.1, abs(first))

    def parameters(x):
        parts = zip(case.start, values, np.split(x[:-1] * scale, ends), strict=False)
        return {name: part.reshape(value.shape) for name, value, part in parts}

    def room(x):
        setting = case.separately(**parameters(x))
        soft = [x[-1] - np.log(curve(PEER_OMEGA)) for curve in setting.soft]
        return np.concatenate(soft + [1 - curve(PEER_OMEGA) for curve in setting.hard])

    x = np.append(first / scale, np.log(case.separately(**case.start).value))
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda x: x[-1], x, method="SLSQP", constraints={"type": "ineq", "fun": room}
        )
    return parameters(found.x)


def against_peer(case, seconds):
    peer_seconds, parameters = cpu_timed(peer, case)
    reached = case.separately(**parameters)
    if reached.is_stable() and max(reached.value / case.best, reached.share_of_limits) < 1 + PEER_ARRIVES:
        return f"{seconds / peer_seconds:.2g}"
    return "the peer fails"


def print_cases(names):
    print("| Case | Best known | Ours | Separately | Stable, limits met | Seconds | Over SLSQP's |")
    for name in names:
        case = CASES[name]
        try:
            seconds, result = cpu_timed(case.tune, case.start)
        except robust.RobustError as error:
            print(f"| {name} | {case.best:.6g} | {error} |")
            continue
        separate = case.separately(**result.parameters)
        flag = "" if result.score <= case.best * (1 + case.tolerance) else " (too high)"
        cells = [name, f"{case.best:.6g}", f"{result.score:.6g}{flag}", f"{separate.value:.6g}"]
        cells += ["yes" if separate.limits_met else "NO", f"{seconds:.2f}", against_peer(case, seconds)]
        print(f"| {' | '.join(cells)} |", flush=True)


def our_pis(kc, ti):
    return robust.system(np.diag(kc)) + np.diag(np.divide(kc, ti)) * robust.system("1/s")


def control_pis(kc, ti):
    s = control.tf("s")
    return control.append(*(gain * (1 + 1 / (time * s)) for gain, time in zip(kc, ti, strict=True)))


def print_functions():
    """Each run loads its study anew, so that none inherits what another has computed."""
    studies = {ROOT / "examples" / "wood_berry.toml": {"kc": [0.375, -0.075], "ti": [8.29, 23.6]}}
    if THREE_BY_THREE.exists():
        studies[THREE_BY_THREE] = {"kc": [1.51, -0.295, 2.63], "ti": [16.4, 18, 6.61]}
    print("| Study | Controller | Score | Seconds | Over the built-in's |")
    for path, blt in studies.items():
        ways = {
            "built-in PI": {},
            "PI in our algebra": {"controller": our_pis, "start": blt},
            "PI in python-control": {"controller": control_pis, "start": blt},
        }
        if path == THREE_BY_THREE:
            decoupler = np.linalg.inv(robust.load_study(path).G(0).real)
            ways["the tutorial's decoupler"] = {
                "controller": lambda kc, ti, decoupler=decoupler: decoupler * control_pis(kc, ti),
                "start": {"kc": [0.3] * 3, "ti": [15] * 3},
            }
        robust.tune(robust.load_study(path))  # loads the kernels
        built_in = None
        for way, keywords in ways.items():
            seconds, tuned = cpu_timed(robust.tune, robust.load_study(path), **keywords)
            built_in = built_in or seconds
            score = f"{tuned.score:.5g}" if tuned.status == "ok" else tuned.status
            print(f"| {path.stem} | {way} | {score} | {seconds:.2f} | {seconds / built_in:.1f} |", flush=True)


def run(names=(*CASES, "functions")):
    if unknown := set(names) - {*CASES, "functions"}:
        sys.exit(f"Unknown case {unknown.pop()!r}. Choose from: {', '.join(CASES)}, functions.")
    if cases := [name for name in names if name in CASES]:
        CASES["iae"].separately(**CASES["iae"].tune(PI).parameters)  # loads our kernels and the oracle's
        print_cases(cases)
    if "functions" in names:
        print_functions()


def main():
    run(sys.argv[1:] or (*CASES, "functions"))


if __name__ == "__main__":
    main()
