"""
What to hold in a Petlyuk column
================================

Alstad and Skogestad's table 1 on the nonlinear Petlyuk column, ours beside the printed.

The three purities are held at 97%. Each disturbance and error is low, nominal or high, and every combination
is scaled back to a 2-norm of 1. The paper's temperature model is not published: ours is an assumption.
"""

import itertools

import numpy as np

import robust
from robust.selection import LocalModel

PURITIES = dict.fromkeys(["xD", "xS", "xB"], 0.97)
SIZES, T_ERROR, SPLIT_ERROR = np.array([0.1, 0.1]), 0.4, 0.05
LIMITS = {name: (purity, None) for name, purity in PURITIES.items()}

start = robust.plants.petlyuk()
column = start.optimum("V", LIMITS).column
print("Optimum:", column.state)
trays = column.temperatures[1:-1]


def steady_state(splits, d):
    state = column.at(PURITIES, ["L", "V", "S"], Rl=splits[0], Rv=splits[1], zA=d[0], q=d[1]).state
    return state["V"], state.pick(trays)


nominal = column.state.pick(["zA", "q"])
both = LocalModel.from_function(steady_state, column.state.pick(["Rl", "Rv"]), nominal, SIZES, T_ERROR)
# With Rv fixed, its error is one more disturbance.
Gyd, Jud = np.column_stack([both.Gyd, both.Gy[:, 1]]), np.append(both.Jud[0], both.Juu[0, 1])
one = LocalModel(both.Gy[:, 0], Gyd, both.Juu[0, 0], Jud, [*SIZES, SPLIT_ERROR], T_ERROR)


def combinations(model):
    """The paper's procedure: greedy choice, then the null space. Rows of H have length 1."""
    found = model.greedy(Wu=0.5)
    names = [trays[k] for k in found.indices]
    print("Combined:", ", ".join(names))
    return [(lambda state, row=row: state.pick(names) @ row, T_ERROR) for row in found.H]


def symmetry(state):
    left, right = (
        [f"T{section},{tray}" for section in pair for tray in range(1, 9)] for pair in ("12", "45")
    )
    return (state.pick(left) - state.pick(right)).sum(axis=-1)


RV = ("Rv", SPLIT_ERROR)
STRUCTURES = {
    "cLC1, cLC2": (combinations(both), "0.01, 0.02"),
    "Rv, cLC3": ([RV, *combinations(one)], "0.16, 0.87"),
    "Rv, DTs": ([RV, (symmetry, T_ERROR * 32**0.5)], "2.40, 11.9"),
    "Rv, Rl": ([RV, ("Rl", SPLIT_ERROR)], "18.0, 123.0"),
    "Rv, T1,7": ([RV, ("T1,7", T_ERROR)], "22.7, 118.4"),
    "Rv, T5,2": ([RV, ("T5,2", T_ERROR)], "infeasible"),
    "Rv, T1,2": ([RV, ("T1,2", T_ERROR)], "(the paper's text names this one in place of T5,2)"),
}
cases = [np.array(case) / max(np.linalg.norm(case), 1) for case in itertools.product((-1, 0, 1), repeat=4)]
optima = {}


def loss(held, case):
    """In percent of the least boil-up. NaN where no steady state holds everything."""
    zA, q = nominal + SIZES * case[:2]
    if (zA, q) not in optima:
        optima[zA, q] = column.at(zA=zA, q=q).optimum("V", LIMITS).cost
    targets = {
        signal: column.state.pick([signal])[0] + error * sign
        for (signal, error), sign in zip(held, case[2:], strict=True)
    }
    try:
        return 100 * (column.at(PURITIES | targets, zA=zA, q=q).state["V"] / optima[zA, q] - 1)
    except robust.RobustError:
        return np.nan


print(f"{'Held':12}{'Average and worst loss (%)':32}Printed")
for name, (held, printed) in STRUCTURES.items():
    losses = np.array([loss(held, case) for case in cases])
    failed = np.isnan(losses).sum()
    ours = (
        f"infeasible in {failed} of {len(cases)} cases"
        if failed
        else f"{losses.mean():.2f}, {losses.max():.2f}"
    )
    print(f"{name:12}{ours:32}{printed}")
