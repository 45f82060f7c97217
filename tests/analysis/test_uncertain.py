"""Margins and gains of uncertain systems. The reference values were computed separately, by brute force."""

import itertools

import control
import numpy as np
import pytest

from oracles import textbook
from robust import (
    Dynamics,
    Parameter,
    analyze_loop,
    disk_margins,
    feedback,
    mu,
    performance_margin,
    stability_margin,
    state_space,
    system,
    worst_case_gain,
)
from robust.analysis.worst_case_gain import _Evidence

OMEGA = np.geomspace(1e-4, 1e3, 4000)


def peak(plain):
    return textbook.peak(lambda w: np.linalg.norm(np.moveaxis(plain(1j * w), 2, 0), 2, axis=(1, 2)), OMEGA)


def check_bounds(result, right):
    assert (result.lower, result.upper) == pytest.approx((right, right), rel=1e-4)
    assert result.verify()


def check_gain(S, right):
    result = worst_case_gain(S)
    check_bounds(result, right)
    assert peak(S.at(**result.worst)) == pytest.approx(result.lower, rel=1e-6)
    return result


def check_margin(S, right):
    """The worst case has a pole on the axis, at the frequency reported."""
    result = stability_margin(S)
    check_bounds(result, right)
    poles = S.at(**result.worst).to_control(pade_order=10).poles()
    assert np.abs(poles - 1j * result.omega).min() < 1e-6 * max(result.omega, 1)
    return result


@pytest.mark.long
def test_a_spring_with_unmodelled_dynamics():
    """MathWorks' examples for robstab and robgain."""
    G = system("18 / (s^2 + 1.8s + k)", [Parameter("k", 10, 6, 14)]) * (1 + 0.5 * Dynamics("d", 1, 1))
    S = feedback(1, G * system("2.3 + 3/s + 0.38s/(0.001s + 1)"))
    assert check_margin(S, 1.599258).most_important == "d"
    assert check_gain(S, 1.881600).worst["k"] == pytest.approx(6)
    result = performance_margin(S, 1.5)
    check_bounds(result, 0.783462)
    assert peak(S.at(**result.worst)) == pytest.approx(1.5, rel=1e-4)
    assert mu(S).peak == pytest.approx(mu(*S.lft()).peak)


@pytest.mark.long
@pytest.mark.parametrize("form", ["text", "states"])
def test_two_masses(form):
    m1, m2, k = (Parameter(name, 1, percent=20) for name in ("m1", "m2", "k"))
    G = system("k / (s^2 (m1 m2 s^2 + k (m1 + m2)))", [m1, m2, k])
    if form == "states":
        A = [[0, 1, 0, 0], [-k / m1, 0, k / m1, 0], [0, 0, 0, 1], [k / m2, 0, -k / m2, 0]]
        G = state_space(A, [[0], [1 / m1], [0], [0]], [[0, 0, 1, 0]], 0)
    T = feedback(G * system("100 ((s + 1)/(0.001s + 1))^3"))
    assert check_margin(T, 2.886359).omega == pytest.approx(575.03, rel=1e-4)
    check_gain(T, 1.047504)


@pytest.mark.long
def test_dc_motor():
    ranges = [Parameter("R", 2, percent=40), Parameter("L", 0.5, percent=40), Parameter("f", 0.2, percent=50)]
    ranges += [Parameter("κ", 0.015, 0.012, 0.019), Dynamics("d")]
    G, K = system("κ / ((Ls + R)(0.02 (1 + 0.15d) s + f) + κ²)", ranges), "84 (0.233s + 1)/(s (0.0357s + 1))"
    result = disk_margins(G, K)
    check_bounds(result, 0.136074)
    assert (20 * np.log10(result.gain_margin[1]), result.phase_margin) == pytest.approx(
        (1.184, 7.784), rel=1e-3
    )
    assert disk_margins(G.at(**result.worst), K).lower == pytest.approx(result.upper, rel=1e-5)
    check_gain(feedback(1, G * K), 7.5213)


def test_a_matrix_and_its_inverse():
    M = system(
        [
            [Parameter("a", 5, 4, 6), Parameter("b", 3, 2, 10)],
            [Parameter("c", 9, 8, 11), Parameter("d", 1, 0, 2)],
        ]
    )
    check_gain(M, 14.719908)
    check_gain(1 / M, 2.596291)


def test_a_spike():
    assert check_margin(system("1/(s^2 + c s + 1)", [Parameter("c", 1, 0, 2)]), 1).omega == pytest.approx(1)


@pytest.mark.long
def test_gain_lag_and_dead_time():
    """Skogestad and Postlethwaite's plant of chapter 7."""
    G = system(
        "k exp(-theta s) / (tau s + 1)", [Parameter(name, 2.5, 2, 3) for name in ("k", "tau", "theta")]
    )
    S = feedback(1, G * system("0.2 (1 + 1/(2.5s))"))
    assert check_gain(S, 2.115998).worst == pytest.approx({"k": 3, "tau": 2, "theta": 3}, rel=1e-6)
    check_margin(S, 3.38835)


@pytest.mark.long
def test_shell_fractionator():
    """Prett and Morari's model, in which each uncertainty scales a column."""
    gains = [
        [(4.05, 2.11), (1.77, 0.39), (5.88, 0.59)],
        [(5.39, 3.29), (5.72, 0.57), (6.9, 0.89)],
        [(4.38, 3.11), (4.42, 0.73), (7.2, 1.33)],
    ]
    delays, lags = [[27, 28, 27], [18, 14, 15], [20, 22, 0]], [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
    rows = [
        [
            "({} + {} p{}) exp(-{}s) / ({}s + 1)".format(*gains[i][j], j + 1, delays[i][j], lags[i][j])
            for j in range(3)
        ]
        for i in range(3)
    ]
    G = system(rows, [Parameter(f"p{j}", 0, -1, 1) for j in (1, 2, 3)])
    assert [block.rows for block in G.lft()[1]] == [1, 1, 1, 3]
    S = feedback(1, G * (system("0.3 + 0.006/s") * np.linalg.inv(G.nominal(0).real)))
    assert check_gain(S, 3.764406).worst == pytest.approx({"p1": 1, "p2": -1, "p3": -1})
    check_bounds(stability_margin(S), 1.351748)


@pytest.mark.long
@pytest.mark.parametrize(
    ("unknown", "right"),
    [
        (Parameter("t", 1, 0.9, 1.1), (np.pi / 2 - 1) / 0.1),
        (Parameter("t", 0.1, 0, 0.2), (np.pi / 2 - 0.1) / 0.1),  # the low end stops at 0
        (Parameter("t", 1, 0.9, 5), (np.pi / 2 - 1) / 4),  # the middle of the range is unstable
        (Parameter("t", 1, 1, 1.25), (np.pi / 2 - 1) / 0.25),
    ],
)
def test_a_range_grows_from_its_nominal_value(unknown, right):
    result = check_margin(feedback(system("exp(-t s)/s", [unknown])), right)
    assert result.worst["t"] == pytest.approx(np.pi / 2)


def test_a_worst_case_above_the_bound_withdraws_the_certificate(monkeypatch):
    honest = _Evidence._bounded
    monkeypatch.setattr(_Evidence, "_bounded", lambda *arguments: honest(*arguments) | {"upper": 0.75})
    result = worst_case_gain(system("k/(s + 1)", [Parameter("k", 1, 0.5, 1.5)]))
    assert (result.guarantee, result.converged) == ("sampled", False)
    assert result.upper == pytest.approx(1.5)


@pytest.mark.long
def test_an_unstable_middle_is_never_called_robust():
    G = system("k exp(-s)/s", [Parameter("k", 1, 0.9, 5)])
    assert worst_case_gain(feedback(G)).lower == np.inf
    assert disk_margins(G).lower == disk_margins(G).upper == 0
    assert not mu(0.01 * feedback(G)).nominally_stable
    assert "Robust stability:    no" in repr(analyze_loop(G, 1))
    assert performance_margin(feedback(G), 1.1).upper == 0
    assert stability_margin(G).stability.status == "unstable"


def test_analyze_loop_takes_ranges_beside_weights():
    G = system("k/(5s + 1)", [Parameter("k", 2, 1.5, 3)])
    loop = analyze_loop(G, "1 + 0.2/s", input_weight=0.1, performance_weight="0.5 + 0.05/s")
    assert [block.rows for block in loop.blocks] == [1, 1, 1]
    plain = analyze_loop(G.nominal, "1 + 0.2/s", performance_weight="0.5 + 0.05/s")
    assert loop.nominal_performance.peak == pytest.approx(plain.nominal_performance.peak)
    assert loop.robust_performance.peak == pytest.approx(mu(loop.N, loop.blocks).peak)
    assert list(loop.robust_performance.worst) == ["k"]


@pytest.mark.long
def test_one_parameter_as_both_a_lag_and_a_delay():
    S = feedback(1, system("exp(-t s)/(t s + 1)", [Parameter("t", 1, 0.8, 1.2)]) * "0.5 + 0.6/s")
    result = worst_case_gain(S)
    true = max(peak(S.at(t=t)) for t in (0.8, 1, 1.2))
    assert result.lower <= true * (1 + 1e-6) <= result.upper * (1 + 2e-6)
    assert peak(S.at(**result.worst)) == pytest.approx(result.lower, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("text", "right"), [("(1 - exp(-t s))/s", 1.5), ("(exp(-t s) - exp(-s))/s", 0.5)])
def test_an_uncertain_delay_cancels_an_integrator(text, right):
    result = worst_case_gain(system(text, [Parameter("t", 1, 0.5, 1.5)]))
    assert result.lower == pytest.approx(right, rel=1e-4)
    assert right <= result.upper <= right * 1.0005  # so flat a peak is proved at a looser level
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize("plant", ["1/(s^2 + s + w^2)", "1/(s + w)^2", "1/(s + w^2)", "1/(s + w)^3"])
def test_a_power_of_a_parameter_under_integral_action(plant):
    """At ω = 0 its repeated block is nilpotent."""
    G = system(plant, [Parameter("w", 2, 1.9, 2.1)])
    result = analyze_loop(G, "0.4/s", performance_weight=0.5).robust_performance
    ends = 2 + np.array([-0.1, 0.1]) / result.peak
    assert result.peak == pytest.approx(
        max(peak(0.5 * feedback(1, G.at(w=w) * "0.4/s")) for w in ends), rel=1e-4
    )
    assert result.verify()


@pytest.mark.long
def test_a_dead_time_stops_at_zero_beside_a_fixed_one():
    G, K = system("exp(-t s)/(s^2 - 0.1s + 1)", [Parameter("t", 0.2, 0, 0.25)]), "-0.2 exp(-s)"
    assert check_margin(feedback(G * K), stability_margin(feedback(G, K)).upper).worst["t"] > 0


def test_a_discrete_loop():
    G = system(control.tf(0.1, [1, -1, 0], 1)) * Parameter("k", 5, 4, 6) * (1 + 0.01 * Dynamics("d"))
    result = stability_margin(feedback(G))
    assert result.lower == pytest.approx(result.upper, rel=1e-4)
    assert np.abs(feedback(G).at(**result.worst).to_control().poles()).max() == pytest.approx(1)


def random_loop(seed):
    """One to four ranges, often off centre, among the gain, delay, lag and zero of a loop under PI."""
    rng = np.random.default_rng(seed)
    nominal = {
        "k": rng.uniform(0.5, 2),
        "theta": rng.uniform(0.2, 3),
        "tau": rng.uniform(1, 8),
        "z": rng.uniform(-1, 1),
    }
    names = rng.choice(list(nominal), rng.integers(1, 5), replace=False)
    ranges = []
    for name in map(str, names):
        below, above = (abs(nominal[name]) + 0.1 * (name == "z")) * rng.uniform(0.05, 0.6, 2)
        ranges.append(
            Parameter(name, nominal[name], nominal[name] - below, nominal[name] + rng.choice([below, above]))
        )
    kc, pole = (
        rng.uniform(0.1, 0.7) * nominal["tau"] / nominal["k"] / (nominal["theta"] + 1),
        rng.choice([1, 1, 0]),
    )
    words = {name: name if name in names else f"({value!r})" for name, value in nominal.items()}
    G = system(
        "{k} ({z} s + 1) exp(-{theta} s) / (({tau} s + {pole})(s + 1))".format(pole=pole, **words), ranges
    )
    K = kc * np.array([1, 0.02])

    def loop_at(values):
        v = nominal | values
        num = np.convolve(K, [v["k"] * v["z"], v["k"]])
        return num, np.convolve([v["tau"], pole, 0], [1, 1]), v["theta"]

    return rng, ranges, feedback(1, G * control.tf(K, [1, 0])), loop_at


def points_within(rng, ranges, level):
    ends = [np.maximum(p.ends(level), 1e-9 if p.name == "theta" else -np.inf) for p in ranges]
    points = [
        *itertools.product(*(np.linspace(*end, 3) for end in ends)),
        *(rng.uniform(*np.transpose(ends), (20, len(ends)))),
    ]
    return [dict(zip([p.name for p in ranges], point, strict=True)) for point in points]


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [*range(16), *(pytest.param(k, marks=pytest.mark.slow) for k in range(16, 200))]
)
def test_no_brute_force_point_beats_a_bound(seed):
    rng, ranges, S, loop_at = random_loop(seed)
    gain = worst_case_gain(S)
    margin = gain.margin
    assert margin.nominally_stable is (textbook.delay_loop(*loop_at({})) is not False)
    if not margin.nominally_stable:
        return
    assert 0 < margin.lower <= margin.upper
    for values in points_within(rng, ranges, margin.lower * (1 - 1e-4)):
        assert textbook.delay_loop(*loop_at(values)) is not False

    def sensitivity(values):
        num, den, delay = loop_at(values)
        return textbook.peak(
            lambda w: abs(
                1 / (1 + np.polyval(num, 1j * w) / np.polyval(den, 1j * w) * np.exp(-1j * w * delay))
            ),
            OMEGA[::4],
        )

    if np.isfinite(gain.upper):
        assert max(map(sensitivity, points_within(rng, ranges, 1.0))) <= gain.upper * (1 + 1e-6)
        assert sensitivity(gain.worst) == pytest.approx(gain.lower, rel=1e-5)
        assert all(p.low <= gain.worst[p.name] <= p.high for p in ranges)
