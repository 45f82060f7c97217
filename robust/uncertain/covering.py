"""A multiplicative weight that covers an error in a gain and in a dead time."""

from robust.models.exact.terms import Element, product, single

# A factor that lifts the first-order weight above the true error near ω = 1/delay_error, where that one falls short.
# The numbers are as recalled from chapter 7 of Skogestad and Postlethwaite; a test checks that they cover.
LIFT_FREQUENCY, LIFT_DAMPING_ABOVE, LIFT_DAMPING_BELOW = 2.363, 0.838, 0.685


def covering_weight(gain_error: float, delay_error: float) -> Element:
    """Return w with |w(jω)| ≥ |k exp(−jωθ) − 1| for all k within 1 ± gain_error and θ within ± delay_error."""
    first_order = single([(1 + gain_error / 2) * delay_error, gain_error], [delay_error / 2, 1])
    time = delay_error / LIFT_FREQUENCY
    lift = single([time**2, 2 * LIFT_DAMPING_ABOVE * time, 1], [time**2, 2 * LIFT_DAMPING_BELOW * time, 1])
    return product(first_order, lift)
