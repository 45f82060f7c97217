"""single analyses of models that are large, or whose parameters recur or cancel"""

import numpy as np

import robust
from benchmarks.common import timed
from oracles.problems import random_system
from robust import Parameter, feedback, stability_margin, system


def many_states_and_a_delay():
    G = system(random_system(np.random.default_rng(0), 300, 4))
    return robust.mu(G * system("exp(-0.1s)"), [[1, 0]] * 4)


def fifth_power():
    return stability_margin(feedback(Parameter("a", 1, percent=20) ** 5 * system("1/(s + 1)")))


def parameter_that_cancels():
    G = system("k/(5s + 1)", [Parameter("k", 2, percent=20)])
    return stability_margin(feedback(G * feedback(system("(5s + 1)/(2(3s + 1))"), G, sign=1)))


def smith_predictor_without_roll_off():
    G = system("exp(-theta s)", [Parameter("theta", 2, percent=20)])
    return stability_margin(feedback(G * feedback(system("0.3 + 0.5/s"), system("1 - exp(-2s)"))))


def run():
    for case in (
        many_states_and_a_delay,
        fifth_power,
        parameter_that_cancels,
        smith_predictor_without_roll_off,
    ):
        seconds, result = timed(case, 2)
        print(f"{case.__name__}: {seconds:.1f} s, {result.guarantee}")
