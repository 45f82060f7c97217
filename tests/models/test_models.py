import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robust import RobustError, TransferMatrix
from robust.models.operands import wired

S = 0.3 + 0.7j


@pytest.mark.parametrize(
    ("texts", "value"),
    [
        (
            [
                f"1.09 {delay} / (5.51s + 1)"
                for delay in (
                    "exp(-5s)",
                    "e^-5s",
                    "e^(-5 s)",
                    "exp(-5*s)",
                    "e^{−5s}",
                    "e⁻⁵ˢ",
                    "EXP(-s*5)",
                    "* e**(-5s)",
                )
            ]
            + ["1.09/(5.51*s+1) e^-5s", "1.09e^-5s/[1+5.51 s]"],
            1.09 * np.exp(-5 * S) / (5.51 * S + 1),
        ),
        (["s^2", "s**2", "s²", "s s", "s·s", "(s)(s)", "1/s^-2"], S**2),
        (["-s^2", "−s²"], -(S**2)),
        (["1e-3", "0.001", ".1E-2", "10^-3", "1/1000"], 1e-3),
        (["2(s+1)/((2s+1)(3s+1))", "2*(s+1)/(2s+1)/(3s+1)"], 2 * (S + 1) / (2 * S + 1) / (3 * S + 1)),
        (["(1 - exp(-2s))/s", "1/s - e^-2s/s"], (1 - np.exp(-2 * S)) / S),
        (["2.3+3/s+0.38s/(0.001s+1)"], 2.3 + 3 / S + 0.38 * S / (0.001 * S + 1)),
        (["0", "s - s", "0 exp(-s)"], 0),
    ],
)
def test_text_as_people_type_it(texts, value):
    assert [TransferMatrix(text)(S)[0, 0] for text in texts] == pytest.approx([value] * len(texts), rel=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exp(5s)", r"positive exponent.*exp\(-5s\)"),
        ("1/exp(-5s)", "positive exponent"),
        ("1/2s", "add brackets"),
        ("1/(s+1)(s+2)", "add brackets"),
        ("e^-5s/2", "add brackets"),
        ("1,5/(s+1)", "comma"),
        ("1/(s+1", "expected '\\)'"),
        ("1/(s-s)", "divides by zero"),
        ("1/(1+exp(-s))", "different delays"),
        ("exp(-s^2)", "number times s"),
        ("s^0.5", "whole number"),
        ("__import__('os')", "expected a number"),
        ("nan", "expected a number"),
        ("1e999", "not finite"),
        ("2 3", "an operator"),
        ("", "the end"),
        ("(s+1)^61", "limit of 60"),
        ("((s+1)^60)^60", "limit of 60"),
        ("9^9^9^9", "an operator"),
        ("(" * 41 + "s" + ")" * 41, "limit of 40"),
        ("1+" * 6000 + "1", "limit of 10000"),
        ("(1+e^-s+e^-1.1s+e^-1.21s)^60", "different delays"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(RobustError, match=message):
        TransferMatrix(text)


PIECES = [
    "s",
    "1",
    "0",
    "2.5",
    "1e99",
    "1e-99",
    "+",
    "-",
    "*",
    "/",
    "^",
    "(",
    ")",
    "exp(",
    "e^",
    " ",
    "²",
    ".",
    "-s)",
    "60",
]


@pytest.mark.long
@settings(max_examples=600)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_gives_a_model_or_a_clear_error(text):
    try:
        model = TransferMatrix(text)
    except RobustError:
        return
    assert TransferMatrix(model.to_text()) == model


coefficients = st.lists(
    st.one_of(st.floats(1e-9, 1e9), st.floats(-1e9, -1e-9), st.sampled_from([0, 1, -1])),
    min_size=1,
    max_size=6,
)


@settings(max_examples=200)
@given(coefficients, coefficients.filter(any), st.one_of(st.just(0), st.floats(1e-9, 1e6)))
def test_printing_then_parsing_returns_the_model(num, den, delay):
    model = TransferMatrix.from_polynomials([[num]], [[den]], delay)
    assert TransferMatrix(model.to_text()) == model


def test_built_from_arrays_and_from_control_with_names():
    G = TransferMatrix.from_arrays([[1, 2], [3, 4]], [[5, 6], [7, 8]], 2, ["FIC1.SP", "V"], ["top", "bottom"])
    assert G["bottom", "FIC1.SP"](S)[0, 0] == pytest.approx(3 * np.exp(-2 * S) / (7 * S + 1))
    assert G([S, 1j, -1j]).shape == (2, 2, 3)
    exported = G.to_control(pade_order=6)
    assert exported.input_labels == ["FIC1_SP", "V"]
    assert exported(S) == pytest.approx(G(S), rel=1e-8)
    with pytest.raises(RobustError, match="pade_order"):
        G.to_control()
    original = control.ss([[-1, 2], [0, -3]], np.eye(2), [[1, 1]], [[0, 2]], inputs=["a", "b"], outputs=["y"])
    assert TransferMatrix(original).inputs == ("a", "b")
    assert TransferMatrix(original)(S) == pytest.approx(original(S))


def test_high_order_does_not_overflow():
    assert TransferMatrix("(s+2)^40/(s+1)^40")(1e12j)[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: TransferMatrix([[1, 2], [3]]),
        lambda: TransferMatrix([1, 2]),
        lambda: TransferMatrix([[1j]]),
        lambda: TransferMatrix([[np.nan]]),
        lambda: TransferMatrix([[1, 2]], inputs=["a", "a"]),
        lambda: TransferMatrix(control.tf([1], [1, 0.5], 0.1)),
        lambda: TransferMatrix.from_arrays(1, 1, -1),
        lambda: TransferMatrix.from_arrays([[1, 2]], [[1, 2, 3]]),
        lambda: TransferMatrix(1)["x", 0],
    ],
)
def test_bad_models(build):
    with pytest.raises(RobustError):
        build()


def closed_loop(G, K):
    G, K = TransferMatrix(G), TransferMatrix(K)
    return wired(
        {"G": (G, {"K": -1.0}), "K": (K, {"G": 1.0, "r": 1.0})}, {"r": G.outputs}, [(G.outputs, {"G": 1.0})]
    )


@pytest.mark.parametrize(
    ("G", "K", "stable"),
    [
        ("exp(-s)/s", np.pi / 2 * 0.9999, True),
        ("exp(-s)/s", np.pi / 2 * 1.0001, False),
        ("exp(-s)/s", np.pi / 2, False),
        ("exp(-s)/s", 1e-9, True),
        ("exp(-s)/s", -1e-9, False),
        ("exp(-s)/s", "0.3 + 0.03/s", True),
        ("exp(-s)/s", "0.01/s", False),
        ("exp(-0.2s)/(s-1)", 2, True),
        ("exp(-0.2s)/(s-1)", 0.9, False),
        ("exp(-1.1s)/(s-1)", 1.01, False),
        ("exp(-0.1s)/(s-1)", "(s-1)/(s+1)", False),  # the cancelled pole is still there
        ("s exp(-s)/(s+1)^2", "0.1/s", False),  # so is the cancelled integrator
        ("exp(-s)", 0.99, True),
        ("exp(-s)", 1.01, False),
        ("exp(-s)", "0.3 + 0.3/s", True),
        ("exp(-0.1s)/(s^2+1)", "s/(0.01s+1)", True),
        ("exp(-3s)/(s^2+1)", "0.1s/(0.01s+1)", False),
        ([["exp(-s)/s", 0], [0, "exp(-s)/s"]], 1.5709 * np.eye(2), False),  # two equal pairs of poles
        ([["exp(-s)/s", "2exp(-2s)/s"]], [[0.1], [0.1]], True),  # one integrator, seen twice
        ([["exp(-0.1s)/(s-1)"], ["2exp(-0.2s)/(s-1)"]], [[1, 0.5]], True),
        ([["exp(-0.1s)/(s-1)", 0], [0, "exp(-0.1s)/(s-1)"]], [[2, 0], [0, 0]], False),
        ([["exp(-s)/s", "exp(-s)/s"], ["exp(-s)/s", "exp(-s)/s"]], 0.1 * np.eye(2), True),
    ],
)
def test_stability_with_exact_delays(G, K, stable):
    assert closed_loop(G, K).stability().stable == stable


@pytest.mark.parametrize("seed", range(40))
def test_unstable_pole_count_equals_high_order_pade(seed):
    rng = np.random.default_rng(seed)
    lags = rng.uniform(1, 10, (2, 2)) * np.where(rng.random((2, 2)) < 0.15, -1, 1)
    G = TransferMatrix.from_arrays(rng.normal(size=(2, 2)) + 2 * np.eye(2), lags, rng.uniform(0, 2, (2, 2)))
    k = 10 ** rng.uniform(-1, 0.7, 2)
    loop = closed_loop(G, [[f"{k[0]} + 0.1/s", 0], [0, f"{k[1]} + 0.1/s"]])
    count = int((loop.to_control(pade_order=12).poles().real > 0).sum())
    assert loop.stability().stable == (count == 0)
    assert count == 0 or f"has {count} pole" in loop.stability().reason


def test_ill_posed_loop_is_refused():
    with pytest.raises(RobustError, match="ill-posed"):
        closed_loop(1, -1).stability()
