"""Seeded margins: of wired frequency data, of ranges that share a denominator or have one side, and of each loop."""

import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import control as ct
import numpy as np

import robust
from oracles import textbook
from oracles.soundness.loops import Answer, Case, of_margin, spread, value, wild

INSIDE = 1 - 1e-3  # of a claimed margin: where the oracle's verdict is clear
INSIDE_DATA = 1 - 1e-2  # data are interpolated, and say nothing exact between their frequencies
BEYOND = 1 + 1e-2
FAR = 1e3  # stands in for an infinite margin


def _within(ranges, level, points):
    """A grid over the ranges, with each side grown from the nominal value by this level."""
    sides = [
        np.unique(
            np.r_[
                np.linspace(x, x + level * (low - x), points), np.linspace(x, x + level * (high - x), points)
            ]
        )
        for x, low, high in ranges.values()
    ]
    return [dict(zip(ranges, values, strict=True)) for values in itertools.product(*sides)]


def _margin_case(ranges, stable_at, loop, points, inside=INSIDE):
    """`stable_at` is the oracle at given values, and `loop` builds the package's system from the parameters."""

    def ask():
        result = robust.stability_margin(
            loop(**{name: robust.Parameter(name, *x) for name, x in ranges.items()})
        )
        answer = of_margin(result)
        return replace(answer, stable=True, undecided=False) if result.nominally_stable is None else answer

    def beaten(claimed):
        level = inside / max(claimed, 1 / FAR)
        return any(stable_at(**values) is False for values in _within(ranges, level, points))

    def confirms(result):
        """Whether `worst` lies within the ranges grown by `upper`, and is on the edge of instability or past it."""
        if result.worst is None or not result.upper:
            return True
        moved = {name: result.worst[name] - x for name, (x, _, _) in ranges.items()}
        room = {name: BEYOND * result.upper * (np.array(ends) - x) for name, (x, *ends) in ranges.items()}
        edge = [
            stable_at(**{name: ranges[name][0] + factor * move for name, move in moved.items()})
            for factor in (1, 1 / INSIDE, BEYOND)
        ]
        return all(room[name][0] <= move <= room[name][1] for name, move in moved.items()) and not all(edge)

    return Case(stable_at(**{name: x for name, (x, _, _) in ranges.items()}), ask, beaten, confirms)


def _stable_draw(draw):
    """Data cannot show nominal stability, so the package is only given loops that have it."""
    return next(case for case in (draw() for _ in range(1000)) if case.stable)


def _gain_range(rng):
    return {"k": (1, 1 - spread(rng, 0.05, 0.9), 1 + spread(rng, 0.05, 2))}


def wired_data(rng):
    """An uncertain gain around the data of a stable or a runaway plant, with and without a point at ω = 0."""

    def draw():
        den, delay = (
            np.convolve([1, rng.choice([1, -1])], [spread(rng, 0.01, 0.5), 1]),
            spread(rng, 0.005, 0.5),
        )
        kc, unit = spread(rng, 0.3, 6), wild(rng, 4)
        K = ([kc, kc * spread(rng, 0.02, 0.5)], [1, 0]) if rng.random() < 0.4 else ([kc], [1])
        omega = np.r_[[0.0] * rng.integers(2), np.geomspace(1e-4, 3e2, 1200)]
        data = ct.frd(np.exp(-1j * omega * delay) / np.polyval(den, 1j * omega), omega / unit)
        given_K = ct.tf(*(np.array(p) * unit ** np.arange(len(p))[::-1] for p in K))

        def stable_at(k):
            return textbook.delay_loop(k * np.array(K[0]), np.convolve(den, K[1]), delay) if k else None

        def loop(k):
            return robust.feedback(k * robust.system(data) * given_K)

        return _margin_case(_gain_range(rng), stable_at, loop, 40, INSIDE_DATA)

    return _stable_draw(draw)


def wired_sampled_data(rng):
    """The same for sampled data that reach the Nyquist frequency, with and without their sample time."""

    def draw():
        dt, pole = spread(rng, 0.01, 10), rng.uniform(0.2, 1.2)
        G, K = ([1], np.r_[1, -pole, np.zeros(rng.integers(3))]), ([spread(rng, 0.05, 1.5)], [1])
        angles = np.geomspace(1e-5, np.pi, 1500)
        data = ct.frd(value(G, np.exp(1j * angles)), angles / dt, dt=dt if rng.random() < 0.5 else True)

        def stable_at(k):
            return textbook.polynomial_loop(G, ([k * K[0][0]], K[1]), textbook.jury)

        def loop(k):
            return robust.feedback(k * robust.system(data) * ct.tf(*K, dt))

        return _margin_case(_gain_range(rng), stable_at, loop, 40, INSIDE_DATA)

    return _stable_draw(draw)


def shared_denominator(rng):
    """(sI − A)⁻¹ entry by entry, with one or two ranges in A, under a static gain."""
    A, K = (
        rng.normal(size=(2, 2)).round(2),
        (np.eye(2) * spread(rng, 0.5, 6) + rng.normal(size=(2, 2))).round(2),
    )
    A[A == 0] = 0.01
    places = {"a": (0, 0), "b": (0, 1), "c": (1, 0), "d": (1, 1)}
    uncertain = rng.choice(list(places), rng.choice([1, 1, 2]), replace=False).tolist()
    ranges = {
        name: tuple(A[places[name]] + np.array([0, -1, 1]) * spread(rng, 0.1, 2, 3)) for name in uncertain
    }

    def stable_at(**values):
        own = A.copy()
        for name, x in values.items():
            own[places[name]] = x
        return textbook.by_eigenvalues(own - K)

    def loop(**parameters):
        a, b, c, d = (name if name in parameters else f"({A[at]})" for name, at in places.items())
        den = f"((s - {a}) * (s - {d}) - {b} * {c})"
        rows = [[f"(s - {d}) / {den}", f"{b} / {den}"], [f"{c} / {den}", f"(s - {a}) / {den}"]]
        return robust.feedback(robust.system(rows, list(parameters.values())) * K)

    return _margin_case(ranges, stable_at, loop, 12)


def one_sided(rng):
    """A gain, a pole and a dead time, of which one or two move, each to one side only."""
    nominal = {"k": 1.0, "a": rng.choice([1, 1, -0.2]), "theta": spread(rng, 0.05, 1)}
    kc = spread(rng, 0.2, 1.2) / nominal["theta"]
    K, ranges = np.array([kc, kc * spread(rng, 0.01, 0.3)]), {}
    for name in rng.choice(list(nominal), rng.choice([1, 1, 2]), replace=False).tolist():
        x = nominal[name]
        end = x + abs(x) * spread(rng, 0.05, 0.9) * rng.choice([-1, 1])
        ranges[name] = x, min(x, end), max(x, end)

    def stable_at(**values):
        k, a, theta = (nominal | values).values()
        return textbook.delay_loop(k * K, np.array([1, a, 0]), theta) if theta > 0 and k else None

    def loop(**parameters):
        k, a, theta = (name if name in parameters else f"({x})" for name, x in nominal.items())
        G = robust.system(f"{k} * exp(-{theta} * s) / (s + {a})", list(parameters.values()))
        return robust.feedback(G * ct.tf(K, [1, 0]))

    return _margin_case(ranges, stable_at, loop, 10)


def _loops_case(terms, kc, ti):
    """PI loops on a square plant. Each entry is a sum of terms (gain, delay), over a lag."""
    n, longest = len(kc), max(delay for row in terms for parts, _ in row for _, delay in parts)
    lines = ["format = 1", "[signals]"]
    lines += [f"{kind} = {[f'{x}{k}' for k in range(n)]}" for kind, x in (("inputs", "u"), ("outputs", "y"))]
    for i, row in enumerate(terms):
        lines.append(f"[model.y{i}]")
        for j, (parts, lag) in enumerate(row):
            top = " + ".join(f"({gain}) * exp(-{delay}s)" for gain, delay in parts)
            lines.append(f'u{j} = "({top}) / ({lag}s + 1)"')
    pairs = ", ".join(f'y{k} = "u{k}"' for k in range(n))
    lines += ["[controller]", 'type = "pi"', f"pairing = {{ {pairs} }}"]

    def L(omega):
        s = 1j * omega
        G = [
            [sum(gain * np.exp(-delay * s) for gain, delay in parts) / (lag * s + 1) for parts, lag in row]
            for row in terms
        ]
        return np.moveaxis(np.array(G), -1, 0) * kc * (1 + 1 / (ti * s[:, None]))[:, None, :]

    def alone(k, omega):
        return 1 / np.linalg.inv(np.eye(n) + L(omega))[:, k, k] - 1

    omega = np.union1d(np.geomspace(1e-7, 300, 6000), np.arange(1, 40_000) * 0.08 / longest)

    def ask():
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "study.toml")).write_text("\n".join(lines), encoding="utf-8")
            result = robust.analyze(robust.load_study(path), kc=kc.tolist(), ti=ti.tolist())
        return Answer(result.status == "ok", result.status == "undecided", result.margins, result)

    def beaten(margins):
        for k, claimed in enumerate(margins):
            gain, gain_down, phase, delay = textbook.classical_margins(lambda w, k=k: alone(k, w), omega)
            most = {"gain": gain, "phase": phase, "delay": delay}
            if (
                any(claimed[name] * INSIDE > x for name, x in most.items())
                or claimed["gain_down"] < gain_down * INSIDE
            ):
                return True
        return False

    return Case(textbook.by_winding(L, omega), ask, beaten)


def _entry(rng, gain):
    return [(gain, spread(rng, 0.3, 3))], spread(rng, 1, 20)


def margins_with_a_bypass(rng):
    """A second path, up to a hundred times as long, ripples the loop gain faintly or deeply."""
    ((gain, delay),), lag = _entry(rng, 1.0)
    parts = [(gain, delay), (rng.uniform(-0.8, 0.8), delay * spread(rng, 2, 100))]
    kc = spread(rng, 0.003, 0.6, 1) * lag / delay
    return _loops_case([[(parts, lag)]], kc, lag * spread(rng, 0.2, 30, 1))


def margins_of_two_loops(rng):
    terms = [[_entry(rng, 1.0 if i == j else rng.uniform(-1, 1)) for j in range(2)] for i in range(2)]
    lags, delays = np.array([(terms[k][k][1], terms[k][k][0][0][1]) for k in range(2)]).T
    return _loops_case(terms, spread(rng, 0.05, 1.2, 2) * lags / delays, lags * spread(rng, 0.3, 3, 2))


# Each kind with its share of 8 loops.
KINDS = {
    wired_data: 1,
    wired_sampled_data: 1,
    shared_denominator: 2,
    one_sided: 2,
    margins_with_a_bypass: 1,
    margins_of_two_loops: 1,
}
ROTATION = [kind for kind, share in KINDS.items() for _ in range(share)]
