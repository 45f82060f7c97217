"""Seeded plants as studies, their figures by a separate simulation, and each structure given by hand."""

import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import robust
from oracles.advice.stepping import Plants, Wiring, peak_sensitivities, step_figures

SAMPLES = 50
STEP, FINEST_STEP = 0.05, 0.005  # of the simulation; the second for a feed-forward with a short lag
LOOPS = (1, 2, 1, 2, 3)


class Case(NamedTuple):
    nominal: Plants  # with one plant
    ranges: dict[
        str, tuple[int, int, float]
    ]  # by field: its row, its column, and the share by which it varies
    loops: int
    sizes: np.ndarray  # of the disturbances
    setpoint: float  # of the first output
    scales: np.ndarray
    tuned: str  # the feed-forward, as TOML

    @property
    def names(self):
        rows, cols = self.nominal.gain.shape[1:]
        counts = self.loops, self.loops, cols - self.loops, rows - self.loops
        return [[f"{kind}{k + 1}" for k in range(count)] for kind, count in zip("uydT", counts, strict=True)]

    def text(self, controller='pairing = "best"', screening='uses = ["feedforward", "cascade"]'):
        inputs, outputs, disturbances, sensors = self.names
        fields, lines = (
            self.nominal._replace(**{x: getattr(self.nominal, x).astype(object) for x in self.ranges}),
            [],
        )
        for name, (row, col, share) in self.ranges.items():
            lines.append(
                f"{name} = {{ nominal = {getattr(fields, name)[0, row, col]}, percent = {100 * share} }}"
            )
            getattr(fields, name)[0, row, col] = name
        for i, row in enumerate(outputs + sensors):
            lines.append(f"[model.{row}]")
            for j, col in enumerate(inputs + disturbances):
                gain, lag, delay = (field[0, i, j] for field in fields)
                lines += [f'{col} = "{gain} exp(-{delay} s) / ({lag} s + 1)"'] if gain else []
        sets = [[name] for name in sensors] + [sensors] * (len(sensors) > 1)
        return f"""format = 1
            signals.inputs = {inputs}
            signals.outputs = {outputs}
            signals.disturbances = {disturbances}
            signals.measurements = {sensors}
            performance = {{ objective = "iae", disturbances = {self.sizes.tolist()}, setpoints.y1 = {self.setpoint} }}
            constraints = {{ ms = 1.6, mu_rs = 0.7, output_scales = {self.scales.tolist()} }}
            feedforward = {{ tuned = {self.tuned}, candidates = {sets} }}
            screening = {{ {screening} }}
            controller = {{ type = "pi", {controller} }}
            [parameters]
            """ + "\n".join(lines)

    def sampled(self):
        """The corners of the ranges, and points inside them."""
        corners = list(itertools.product((-1, 1), repeat=len(self.ranges)))
        inside = np.random.default_rng(0).uniform(-1, 1, (SAMPLES - len(corners), len(self.ranges)))
        plants = Plants(*(field.repeat(SAMPLES, axis=0) for field in self.nominal))
        for (name, (row, col, share)), x in zip(
            self.ranges.items(), np.vstack([corners, inside]).T, strict=True
        ):
            getattr(plants, name)[:, row, col] *= 1 + share * x
        return plants


def seeded(seed):
    rng, loops = np.random.default_rng([26, seed]), LOOPS[seed % len(LOOPS)]
    sensors, disturbances = 1 if loops == 3 else rng.integers(1, 3), rng.integers(1, 3)
    shape = loops + sensors, loops + disturbances
    gain = rng.uniform(0.5, 2, shape) * rng.choice([-1, 1], shape)
    gain[:loops, :loops] *= np.where(np.eye(loops)[rng.permutation(loops)], 1, 0.7 / loops)
    gain[loops:, :loops] *= rng.random((sensors, 1)) < 0.75  # the others are meters, which no input moves
    lag, delay = rng.uniform(5, 25, shape), rng.uniform(2, 10, shape)
    lag[loops:], delay[loops:] = rng.uniform(1, 12, shape)[loops:], rng.uniform(0.3, 2, shape)[loops:]
    paired = int(np.abs(gain[0, :loops]).argmax())
    ranges = (
        {"gain": (0, paired, 0.15), "delay": (0, paired, 0.2)} if loops == 1 else {"gain": (0, paired, 0.2)}
    )
    return Case(
        Plants(*(field[None].round(2) for field in (gain, lag, delay))),
        ranges,
        loops,
        rng.uniform(0.5, 2, disturbances).round(2),
        rng.choice([0, 0.2]),
        rng.uniform(0.5, 2, loops).round(2),
        rng.choice(["false", "true", '"paths"']) if loops < 3 else "false",
    )


def loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "study.toml").write_text(text, encoding="utf-8")
        return robust.load_study(path)


def separately(case, record):
    """IAE, the deviation of each output and Ms, each the worst of the sampled plants."""
    inputs, outputs, _, sensors = case.names
    plants, wiring = case.sampled(), Wiring.of(record, inputs, outputs, sensors)
    steps = np.diag([*np.zeros(case.loops), *case.sizes, case.setpoint, *np.zeros(case.loops - 1)])
    loads, setpoints = np.hsplit(steps[steps.any(axis=1)], [plants.gain.shape[2]])
    lags = wiring.paths[2]
    iae, deviation = step_figures(
        plants, wiring, loads, setpoints, case.scales, max(min([STEP, *lags[lags > 0] / 2]), FINEST_STEP)
    )
    return [iae.max(), *deviation.max(axis=0), peak_sensitivities(plants, wiring, case.scales).max()]


def by_hand(case):
    """Yield each pairing with each feed-forward, and with each way to give sensors to inputs in a cascade."""
    inputs, outputs, _, _ = case.names
    screened = loaded(case.text()).pairings
    for order in itertools.permutations(inputs):
        pairing = (
            "pairing = { " + ", ".join(f'{y} = "{u}"' for y, u in zip(outputs, order, strict=True)) + " }"
        )
        study = loaded(case.text(pairing, ""))
        for names in [(), *study.candidates]:
            if not (names and order in screened):  # which would repeat the very same search
                yield robust.tune(study, names, certify=False)
            for moved in itertools.permutations(inputs, len(names)) if names else ():
                loops = ", ".join(f'{u} = "{name}"' for u, name in zip(moved, names, strict=True))
                try:
                    cascade = loaded(case.text(f"{pairing}, cascade = {{ {loops} }}", ""))
                except robust.RobustError:  # the input does not move that sensor
                    continue
                yield robust.tune(cascade, certify=False)
