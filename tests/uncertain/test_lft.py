"""Uncertain systems, and their LFTs against direct evaluation."""

import operator

import control
import numpy as np
import pytest
from scipy.linalg import block_diag

import robust
from robust import Dynamics, Full, Parameter, RealScalar, RobustError, feedback, state_space, system

a, b, c = Parameter("a", 2, 1, 3), Parameter("b", -1, -1.5, 0.5), Parameter("c", 0.5, percent=30)
theta, d, D = Parameter("theta", 1, 0.5, 2), Dynamics("d"), Dynamics("D", 2, 2)
OMEGA = 0.7


def random_scalar(rng):
    """A system, and a plain function of the values for the same thing."""
    k = float(np.round(rng.uniform(0.5, 2), 2))
    ss = control.ss(-k, 1, rng.normal(), 1)
    choices = [
        (a, lambda v, s: v["a"]),
        (b - 2, lambda v, s: v["b"] - 2),
        (c**2, lambda v, s: v["c"] ** 2),
        (1 + 0.3 * d, lambda v, s: 1 + 0.3 * v["d"]),
        (system(k), lambda v, s: k),
        (system(ss), lambda v, s: ss(s)),
        (system(f"({k}s + a)/(c s + 1)", [a, c]), lambda v, s: (k * s + v["a"]) / (v["c"] * s + 1)),
        (
            system(f"b/(s^2 + {k}s + a c) + 2", [a, b, c]),
            lambda v, s: v["b"] / (s**2 + k * s + v["a"] * v["c"]) + 2,
        ),
        (system("1 + 0.5 exp(-theta s)", [theta]), lambda v, s: 1 + 0.5 * np.exp(-v["theta"] * s)),
        (
            system(f"3 + exp(-(2 theta + {k})s)/s", [theta]),
            lambda v, s: 3 + np.exp(-(2 * v["theta"] + k) * s) / s,
        ),
        (state_space([[-a]], [[c]], [[b]], 2), lambda v, s: v["b"] * v["c"] / (s + v["a"]) + 2),
    ]
    built, function = choices[rng.integers(len(choices))]
    return built, lambda v, s: np.full((1, 1), function(v, s))


def random_expression(rng, depth, size):
    if depth == 0 and size == 1:
        return random_scalar(rng)
    if depth == 0:
        if rng.random() < 0.15:
            return np.eye(2) + 0.2 * D, lambda v, s: np.eye(2) + 0.2 * v["D"]
        entries = [[random_scalar(rng) for _ in range(size)] for _ in range(size)]
        built = system([[entry for entry, _ in row] for row in entries]) + np.diag([9.0, 7.0])
        return built, lambda v, s: np.block([[f(v, s) for _, f in row] for row in entries]) + np.diag([9, 7])
    (x, f), (y, g) = (random_expression(rng, rng.integers(depth), size) for _ in range(2))
    inv = np.linalg.inv
    combine, formula = [
        (operator.add, operator.add),
        (lambda x, y: x - 0.37 * y, lambda x, y: x - 0.37 * y),
        (operator.mul, operator.matmul),
        (operator.truediv, lambda x, y: x @ inv(y)),
        (lambda x, y: feedback(x, 0.31 * y), lambda x, y: x @ inv(np.eye(size) + 0.31 * y @ x)),
    ][rng.integers(5)]
    return combine(x, y), lambda v, s: formula(f(v, s), g(v, s))


def closed(M, delta):
    q, p = delta.shape
    return M[p:, q:] + M[p:, :q] @ delta @ np.linalg.solve(np.eye(p) - M[:p, :q] @ delta, M[:p, q:])


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, 500, 50))
def test_the_lft_closed_at_random_values_equals_direct_evaluation(first):
    for seed in range(first, first + 50):
        rng = np.random.default_rng(seed)
        size = 1 + (seed % 4 == 0)
        built, function = random_expression(rng, 4 - size, size)
        built, plain = built * (c + 1), function
        values = {"d": rng.uniform(-1, 1), "D": rng.uniform(-0.5, 0.5, (2, 2))}
        deltas = dict(values)
        for p in (a, b, c, theta):
            values[p.name] = rng.uniform(p.low, p.high)
            deltas[p.name] = (2 * values[p.name] - p.low - p.high) / (p.high - p.low)
        right = plain(values, 1j * OMEGA) * (values["c"] + 1)
        own = {name: values[name] for name in built.uncertainty}
        assert built.at(**own)(1j * OMEGA) == pytest.approx(right, rel=1e-8, abs=1e-9), seed

        lft, each = built.opened(), []
        for unknown, block, centre, radius, unit in lft.channels:
            delta = deltas[unknown.name]
            if unit:
                delta = np.tan(OMEGA * unit * (values["theta"] - centre) / 2) / np.tan(
                    OMEGA * unit * radius / 2
                )
            each.append(delta if np.ndim(delta) else delta * np.eye(block.rows))
        assert closed(lft.M(1j * OMEGA), block_diag(*each)) == pytest.approx(right, rel=1e-7, abs=1e-8), seed


def repeats(built):
    return [block.rows for block in built.lft()[1][:-1]]


def test_parameters_are_repeated_no_more_than_they_must():
    m1, m2, k = (Parameter(name, 1, percent=20) for name in ("m1", "m2", "k"))
    A = [[0, 1, 0, 0], [-k / m1, 0, k / m1, 0], [0, 0, 0, 1], [k / m2, 0, -k / m2, 0]]
    assert state_space(A, [0, 1 / m1, 0, 0], [0, 0, 1, 0]).lft()[1] == [RealScalar(1)] * 3 + [Full(1)]
    G, plain = system("a exp(-theta s)/(c s + 1)", [a, c, theta]), control.ss(-1, [[1, 2]], [[1], [3]], 0)
    assert repeats(G / (1 + G)) == [1, 1, 1]
    assert repeats(system([["a/(s + 1)", "2a/(s + 1)"], ["a/(s + 2)", "2a/(s + 2)"]], [a])) == [1]
    assert repeats(system("1/(c s + 1)", [c]) * np.array([[1, 2], [3, 4]])) == [2]
    assert repeats(a * plain + a * plain) == [1]
    assert repeats(D * plain + (np.eye(2) + D) * plain) == [2]
    assert repeats(
        state_space(
            -np.eye(9) + a * np.outer(np.sqrt(range(9)), np.log(range(2, 11))), np.ones(9), np.ones(9)
        )
    ) == [1]


def test_the_closed_loop_keeps_its_block():
    W, G = system("(s + 0.2)/(0.5s + 1)"), system("1/(s + 1)^2")
    M, blocks = feedback((1 + W * d) * G).lft()
    assert blocks == [Full(1), Full(1)]
    assert M(0.4j)[0, 0] == pytest.approx(-(W * feedback(G))(0.4j)[0, 0])


def test_a_hidden_loop_keeps_its_parameter():
    S = feedback(system([["1/(s + 1)", 0], [0, "1/(s - a)"]], [a]), 2.5 * np.eye(2))
    assert robust.stability_margin(S[0, 0]).upper == pytest.approx(0.5)


def test_a_repeat_is_dropped_beside_an_improper_inverse():
    G = system("k / (s + 1)^2", [Parameter("k", 2, percent=10)])
    S = (1 / G) * system("1 / (s + 1)^3") + (1 / G) * system("1 / (s + 2)^3")
    assert S.lft()[1] == [RealScalar(1), Full(1)]
    assert robust.worst_case_gain(S).upper == pytest.approx((1 + 1 / 8) / 1.8, rel=1e-4)


def test_integrators_are_not_duplicated():
    G = system([["a/s"], ["c/s"]], [a, c])
    assert robust.stability_margin(feedback(G, [[1, 1]])).lower == pytest.approx(2.5 / 1.15, rel=1e-5)


def test_samples_lie_in_the_ranges_and_repeat():
    G = system("a/(s + 1)", [a]) * (1 + 0.1 * d)
    gains = [abs(sample(0.5j)[0, 0] * (0.5j + 1)) for sample in G.samples(30, seed=1)]
    assert 0.9 <= min(gains) < 1.5 < 2.5 < max(gains) <= 3.3
    assert all(sample.stability() for sample in G.samples(5))
    assert G.samples(3, seed=1)[2](1j) == G.samples(5, seed=1)[2](1j)
    assert (G.nominal(0), G.at(a=3, d=control.tf(1, [1, 1]))(0)) == (2, pytest.approx(3.3))


def test_twenty_parameters_and_fifty_states():
    masses = [Parameter(f"m{k}", 1, percent=10) for k in range(10)] + [1.0] * 15
    springs = [Parameter(f"k{k}", 2, percent=10) for k in range(10)] + [2.0] * 14
    A = np.zeros((50, 50), object)
    A[:25, 25:], A[25:, 25:] = np.eye(25), -0.1 * np.eye(25)
    for k, spring in enumerate(springs):
        for i, j in ((k, k + 1), (k + 1, k)):
            A[25 + i, i], A[25 + i, j] = A[25 + i, i] - spring / masses[i], spring / masses[i]
    assert repeats(state_space(A, np.eye(50)[49], np.eye(50)[0])) == [1] * 20


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: robust.stability_margin(feedback(1, Parameter("k", 0, -2, 1))), "ill-posed.*k = -1"),
        (lambda: robust.worst_case_gain(system("1/(b s + 1)", [Parameter("b", 1, -1, 3)])), "ill-posed"),
        (lambda: robust.worst_case_gain(system("1/(b s + 1)", [Parameter("b", 1, 0, 1.5)])), "b = .*above 0"),
        (lambda: Parameter("b", 1, 0, 2)(1j), "nominal"),
        (lambda: system(Parameter("b", 1, 0, 2)).plot_bode(omega=[]), "two frequencies"),
        (lambda: system("exp(-t s)", [Parameter("t", 1, -0.5, 2)]), "dead time in 't' reaches -0.5"),
        (lambda: system("exp(a s)", [a]), "must grow"),
        (lambda: system("exp(-a c s)", [a, c]), "exponent must be"),
        (lambda: system("exp(-d s)", [d]), "cannot be a dead time"),
        (lambda: system("exp(-a s) + exp(-1.2345 a s)", [a]), "no simple ratio"),
        (lambda: a + Parameter("a", 2, 1, 4), "'a' stands for two different things"),
        (lambda: a * Dynamics("a"), "two different things"),
        (
            lambda: system("1/(tau s + 1)", [theta, Parameter("Tau", 1, 0, 2)]),
            "'tau' is not one.*Did you mean 'Tau'",
        ),
        (lambda: system("k/s"), "'k' is not one of its parameters"),
        (lambda: system("1/(s+1)^60/(s+2)^2"), "order is above the limit"),
        (lambda: system("D/s", [D]), "is a matrix"),
        (lambda: system("s", [Parameter("s", 1, 0, 2)]), "cannot stand in text"),
        (lambda: Parameter("k", 5, 1, 2), "hold its nominal"),
        (lambda: Parameter("k", 0, percent=10), "some width"),
        (lambda: Parameter("k", 1), "either a low and a high"),
        (lambda: Parameter("k", np.nan, 0, 1), "finite"),
        (lambda: (a + 1).at(A=1), "Did you mean 'a'"),
        (lambda: (1 / a).at(a=0), "divides by zero"),
        (lambda: (D * 2).at(D=np.eye(3)), "2×2"),
        (lambda: state_space([[system("s")]], 1, 1), "no s"),
        (lambda: state_space([[a]], [[1], [2]], 1), "do not fit"),
        (lambda: robust.mu(a + 1, [[1, 1]]), "its own blocks"),
        (lambda: robust.mu(system("1/s")), "`blocks` is missing"),
        (lambda: robust.mu(a - a), "does not depend"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(RobustError, match=message):
        build()


@pytest.mark.parametrize("dt", [None, 0.1])
def test_plots_mark_the_worst_case(dt):
    S = feedback(state_space([[0.9 if dt else -1]], [[0.1 * a]], [[1]], 0, dt))
    worst = robust.worst_case_gain(S)
    for figure, label in (
        (S.plot_bode(worst, time_unit="min"), "rad/min"),
        (S.plot_step(worst.worst, time_unit="min"), "(min)"),
    ):
        assert label in figure.axes[-1].get_xlabel()
        assert [text.get_text() for text in figure.legends[0].texts] == [
            "20 samples",
            "nominal",
            "worst case",
        ]
    assert figure.axes[0].lines[-1].get_ydata()[-1] == pytest.approx(worst.lower, rel=0.01)


SQUARED_CORNERS = np.round(np.arange(1, 3, 0.2), 1).tolist()


def resonances(unknown, shares, corners=SQUARED_CORNERS):
    """The unknown stands between two equal resonances in each term. Wide filters spread the dynamics."""
    modes = [robust.state_space([[0, 1], [-x, -0.02]], [[0], [1]], [[1, 0]]) for x in corners]
    terms = (share * mode * unknown * mode for share, mode in zip(shares, modes, strict=True))
    return sum(terms) * robust.system("10000s / ((10000s + 1)(0.001s + 1))")


@pytest.mark.parametrize("twice", [False, True])
def test_neighbouring_resonances_each_keep_their_repeat(twice):
    corners = SQUARED_CORNERS * (1 + twice)
    M, blocks = resonances(robust.Parameter("k", 0, -1, 1), np.ones(len(corners)), corners).lft()
    assert blocks[0].n == len(SQUARED_CORNERS)
    s = 1j * np.linspace(0.9, 1.8, 500)
    values = np.moveaxis(M(s), -1, 0)
    expected = sum((s**2 + 0.02 * s + x) ** -2 for x in corners) * 1e4 * s / (1e4 * s + 1) / (1e-3 * s + 1)
    np.testing.assert_allclose((values[:, -1:, :-1] @ values[:, :-1, -1:]).ravel(), expected, rtol=1e-7)


@pytest.mark.long
def test_a_dominant_resonance_among_many_sets_the_margin():
    """By Routh's test on the exact polynomial, the constant 0.37 destabilizes the loop."""
    shares = [0.002 if x == 1.8 else 0.0002 for x in SQUARED_CORNERS]
    assert robust.stability_margin(robust.feedback(1, resonances(robust.Dynamics("k"), shares))).lower < 0.37


def test_no_repeat_is_dropped_under_a_sharp_ripple():
    """These loops differ much only at peaks that are a thousand times as high as their surroundings."""
    corners = 1.05 + 0.003 * np.arange(10)
    loops = [feedback(1, system(f"0.999 (0.5 + 0.5 s/(s^2 + s + {x * x:.6f})) exp(-3s)")) for x in corners]
    assert sum(loop * d * loop for loop in loops).lft()[1][0].n == len(corners)
