"""Seeded plants with ranges and constraints, whose tunings are checked by the oracle."""

import itertools

import numpy as np
import pytest

import robust
from tests.conftest import study_text
from tests.study import oracle
from tests.study.oracle import S, lags, peak, pids, sensitivity

QUICK = (0, 1, 4, 8)
SAMPLES = 50
PEAK_RTOL = 1e-5  # the searches stop at 1e-6, and their bounds at 1e-5
FIELDS = ("gain", "lag", "delay")


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = 1 + seed % 4
        own = np.eye(n, dtype=bool)
        self.nominal = {
            "gain": np.where(own, rng.uniform(1, 3, (n, n)), rng.uniform(0.1, 0.5, (n, n)) / n).round(2)
            * rng.choice([-1, 1], (n, n)),
            "lag": np.where(own, rng.uniform(4, 12, (n, n)), rng.uniform(12, 25, (n, n))).round(1),
            "delay": rng.uniform(1, 4, (n, n)).round(1),
        }
        places = [(field, k, k) for field in FIELDS for k in range(n)]
        chosen = rng.choice(len(places), rng.integers(1, 4), replace=False)
        self.ranges = {f"p{k}": (places[k], round(rng.uniform(0.1, 0.3), 2)) for k in chosen}
        self.kind = ("pi", "imc", "pid", "pi", "imc")[seed // 4 % 5]
        self.valves = 0.1 if rng.random() < 0.3 else 0.0
        self.limits = {"ms": round(rng.uniform(1.3, 2), 2)}
        if self.kind != "pi" or rng.random() < 0.4:
            self.limits["noise_gain"] = round(rng.uniform(1.5, 6), 1)
        if all(field != "delay" for (field, _, _), _ in self.ranges.values()) and rng.random() < 0.6:
            self.limits["mu_rs"] = round(rng.uniform(0.5, 0.7), 2)
        self.objective = ("worst_case_gain", "integral_error", "mu")[seed % 3]

    def text(self):
        named = {place: name for name, (place, _) in self.ranges.items()}

        def entry(i, j):
            gain, lag, delay = (named.get((field, i, j), self.nominal[field][i, j]) for field in FIELDS)
            return f"{gain} exp(-{delay} s) / ({lag} s + 1)"

        lines = ["[parameters]"]
        for name, ((field, i, j), share) in self.ranges.items():
            lines.append(f"{name} = {{ nominal = {self.nominal[field][i, j]}, percent = {100 * share} }}")
        lines += ["[performance]", 'weight = "0.4 + 0.02/s"', f'objective = "{self.objective}"']
        lines += ["[constraints]", *(f"{key} = {most}" for key, most in self.limits.items())]
        lines += ["[controller]", f'type = "{self.kind}"']
        if self.valves:
            lines += ["[uncertainty]", f"inputs = {self.valves}"]
        loops = range(self.n)
        model = [[entry(i, j) for j in loops] for i in loops]
        return study_text(model, [f"u{k}" for k in loops], [f"y{k}" for k in loops], rest="\n".join(lines))

    def plant(self, deltas=(), valves=0.0):
        values = {field: matrix.copy() for field, matrix in self.nominal.items()}
        for ((field, i, j), share), delta in zip(self.ranges.values(), deltas, strict=False):
            values[field][i, j] *= 1 + share * delta
        return lags(**values) * (1 + self.valves * valves)

    def imc(self, eps):
        """The diagonal dominates at every frequency, so G without its delays has a stable inverse."""
        return np.linalg.inv(lags(**(self.nominal | {"delay": 0}))) / (np.array(eps) * S[:, None, None] + 1)

    def controller(self, parameters):
        if self.kind != "imc":
            return pids(**parameters)
        Q = self.imc(**parameters)
        return Q @ np.linalg.inv(np.eye(self.n) - self.plant() @ Q)

    def is_stable(self, parameters, plant):
        if self.kind == "imc":
            return oracle.is_stable((plant - self.plant()) @ self.imc(**parameters), 0)
        return oracle.is_stable(plant @ pids(**parameters), self.n)


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[] if seed in QUICK else [pytest.mark.slow]) for seed in range(100)]
)
def test_a_tuning_meets_its_constraints_and_its_worst_case_gain(seed, study_file):
    case = Case(seed)
    result = robust.tune(robust.load_study(study_file(text=case.text())))
    assert result.status == "ok"
    C = case.controller(result.parameters)
    nominal = sensitivity(case.plant() @ C)
    assert peak(nominal) <= case.limits["ms"]
    assert peak(nominal) == pytest.approx(result.ms, rel=1e-3)
    assert peak(C @ nominal) <= case.limits.get("noise_gain", np.inf)

    corners = np.array(list(itertools.product((-1, 1), repeat=len(case.ranges))))
    beyond = 1 / case.limits.get("mu_rs", 1)
    assert all(case.is_stable(result.parameters, case.plant(beyond * corner)) for corner in corners)
    inside = case.rng.uniform(-1, 1, (SAMPLES - len(corners), len(case.ranges)))
    for deltas in [*corners, *inside]:
        plant = case.plant(deltas, case.rng.choice([-1, 1], case.n))
        error = (0.4 + 0.02 / S[:, None, None]) * sensitivity(plant @ C)
        assert case.is_stable(result.parameters, plant)
        assert peak(error) <= result.worst_case_gain * (1 + PEAK_RTOL)
