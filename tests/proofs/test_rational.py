"""The proof over intervals. Each test runs on randomly nudged inputs, so that none passes by luck of rounding."""

import dataclasses

import control
import numpy as np
import pytest

from robust import TransferMatrix, disk_margins, mu, stability_margin, worst_case_gain
from robust.analysis.source import source_of
from robust.proofs.rational.cover import cover_at
from robust.proofs.rational.pieces import NODES, Axis
from robust.ssv.blocks import structure_of

BLOCKS = pytest.mark.parametrize("block", [[1, 1], [-1, 0]], ids=["complex", "real"])
HIDING_GRID = np.array([0, 1, 100, np.inf])


@pytest.fixture(params=[8, pytest.param(1000, marks=pytest.mark.slow)])
def nudges(request):
    return [np.random.default_rng(seed) for seed in range(request.param)]


def resonance(rng):
    """Its peak is 5, and real."""
    omega, width = rng.uniform(2, 50), 10 ** rng.uniform(-5, -3)
    return omega, TransferMatrix.from_polynomials([[[5 * width, 0]]], [[[1, width, omega**2]]])


@BLOCKS
def test_the_proof_finds_a_peak_that_its_grid_hides(block, nudges):
    for rng in nudges:
        omega, M = resonance(rng)
        outcome = cover_at(source_of(M, None), structure_of([block]), 4.9, HIDING_GRID)
        assert not outcome.intervals
        assert outcome.exceeded == pytest.approx(omega, rel=1e-3)


@pytest.mark.long
@BLOCKS
def test_a_level_just_under_the_peak_is_never_proved_and_one_just_over_is(block, nudges):
    for rng in nudges:
        model, structure = source_of(resonance(rng)[1], None), structure_of([block])
        assert not cover_at(model, structure, 5 * (1 - 1e-9), HIDING_GRID).intervals
        assert cover_at(model, structure, 5 * (1 + 1e-5), HIDING_GRID).intervals


def test_a_peak_far_above_or_below_the_grid_is_found(nudges):
    for rng in nudges:
        rate = 10 ** (rng.choice([-1, 1]) * rng.uniform(4, 9))
        M = TransferMatrix.from_polynomials([[[2 * rate, 0]]], [[[1, rate, rate**2]]])
        outcome = cover_at(source_of(M, None), structure_of([[1, 1]]), 1.999, HIDING_GRID)
        assert not outcome.intervals
        assert outcome.exceeded == pytest.approx(rate, rel=0.05)


def test_certified_peaks_equal_their_closed_forms(nudges):
    for rng in nudges:
        a, b, c, d = rng.uniform(0.1, 0.45, 4)
        unit, rate = 10 ** rng.uniform(-14, 14), 10 ** rng.uniform(-6, 6)
        M = TransferMatrix.from_arrays([[a, b * unit], [c / unit, d]], rng.uniform(1, 3, (2, 2)) / rate)
        perron = (a + d) / 2 + np.sqrt((a - d) ** 2 / 4 + b * c)
        for result, right in (
            (mu(M, [[1, 1]] * 2), perron),
            (worst_case_gain(M, [[1, 1]] * 2), d + b * c / (1 - a)),
        ):
            claimed = getattr(result, "peak", result.upper)
            assert result.guarantee == "certified"
            assert right <= claimed <= right * (1 + 1e-5)


def test_the_bound_on_the_remainder_holds(nudges):
    for rng in nudges:
        poles = -(10 ** rng.uniform(-4, 1, 4)) + 1j * rng.uniform(0, 5, 4)
        poles, weights = np.concatenate([poles, poles.conj()]), rng.normal(size=8)

        def response(omega, poles=poles, weights=weights):
            return (weights * poles.real / (1j * omega[..., None] - poles)).sum(axis=-1)

        axis = Axis(poles)
        pieces = axis.cut(np.array([0.0, 20.0]))
        remainder, between = axis.remainder(pieces), rng.uniform(0, 1, 5)
        lagrange = np.array(
            [[np.prod([(t - b) / (a - b) for b in NODES if b != a]) for a in NODES] for t in between]
        )
        true = response(pieces.low[:, None] + (pieces.high - pieces.low)[:, None] * between)
        error = np.abs(response(pieces.nodes) @ lagrange.T - true).max(axis=1)
        largest = np.abs(weights).sum()
        rounding = 1e-14 * largest * 20 / np.abs(poles.real).min()
        assert (error <= largest * remainder.growth * remainder.share + rounding).all()


def test_verify_checks_the_users_model():
    right, other = mu(TransferMatrix("2/(s+1)"), [[1, 1]]), mu(TransferMatrix("1/(s+1)"), [[1, 1]])

    def verified_with(model):
        return str(dataclasses.replace(other, _evidence=other._evidence._replace(model=model)).verify())

    assert right.verify()
    assert "not the model's" in verified_with(
        dataclasses.replace(other._evidence.model, given=right._evidence.model.given)
    )
    assert "scalings of an interval fail" in verified_with(right._evidence.model)


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "K"),
    [
        ("250/(s^3 + 10s^2 + 10s + 10)", 1),
        ("exp(-s)/s", 1.6),
        ("exp(-0.1s)/(s - 1)", "(s - 1)/(s + 1)"),
        ("exp(-3s)/(s^2 + 0.01s + 100)", -5),
        (control.tf(0.01, [1, -0.99] + [0] * 600, 1), 1.5),
    ],
)
def test_the_second_route_catches_a_wrong_first(G, K, monkeypatch):
    from robust.models import network
    from robust.models.verdict import STABLE
    from robust.proofs.linear import pole_count as proved

    assert disk_margins(G, K).stability.status == "unstable"
    honest, wrong = network.count_of, dataclasses.replace(STABLE, guarantee="sampled")
    monkeypatch.setattr(network, "count_of", lambda loop: dataclasses.replace(honest(loop), stability=wrong))
    fooled = disk_margins(G, K)
    assert not fooled.nominally_stable or "second route" in str(fooled.verify())
    monkeypatch.setattr(proved, "enclosed_poles", lambda *_: 0)
    fooled = disk_margins(G, K)
    assert fooled.nominally_stable
    assert "second route" in str(fooled.verify())


def test_verify_refuses_a_claim_that_was_not_shown():
    unstable = stability_margin(TransferMatrix("0.1/(s - 1)"), [[1, 1]])
    assert unstable.verify()
    assert not dataclasses.replace(unstable, nominally_stable=True).verify()
    assert not dataclasses.replace(unstable, lower=10.0).verify()
    sampled = mu(TransferMatrix("exp(-s)/(s + 1)"), [[1, 1]], [0.1, 1])
    assert not dataclasses.replace(sampled, guarantee="certified").verify()
