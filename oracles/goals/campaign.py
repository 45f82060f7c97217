"""Seeded tuning problems with several plants, ranges and hard goals, with an oracle and a rival tuner."""

import itertools
from typing import NamedTuple

import control
import numpy as np
from scipy.optimize import differential_evolution

import robust
from oracles.goals.values import OMEGA, Loop, Pid, Plant, highest, step_errors

BEATEN = 0.01  # a rival must be this much better to count
IN_FREQUENCY = 1e-6  # the oracle's peaks are from below, so only rounding can put them above a true bound
IN_TIME = 5e-3  # IAE and ISE are not bounds, and both sides step through time
LOOSE = 0.03  # a value this far above the oracle's is safe, but worth a look
INSIDE_LIMITS = 2e-3  # what the rival's grid may miss of a peak
INNER_POINTS = 6  # random plants inside the ranges, beside their ends and middles
SPAN = 30  # the bounds lie this factor either side of the setting by rule

STEADY = np.array([1e-8])  # stands for 0, where integrators have no value
RIVAL_OMEGA = np.concatenate(
    [np.geomspace(1e-8, 2e-3, 16), np.geomspace(3e-3, 8, 220), np.geomspace(9, 1e5, 20)]
)
SOFT_MEASURES = ("worst_case_gain", "iae", "mu", "steady_gain", "ise")
RANGED_ENTRY = {"gain": (0, 0), "lag": (0, -1), "delay": (-1, -1)}
ONE, INTEGRATOR = ((1,), (1,)), ((1,), (1, 0))


class Aim(NamedTuple):
    """A goal as plain data. A weight is a numerator and a denominator."""

    of: str
    measure: str = "worst_case_gain"
    weight: tuple = ONE
    limit: float | None = None
    nominal: bool = False  # on the first plant alone, without its uncertainty


class Problem(NamedTuple):
    plants: list[Plant]
    ranges: dict[str, float]  # the share by which a field's `RANGED_ENTRY` varies, in every plant
    dynamics: tuple | None  # W in G (1 + W Δ), for single loops
    structure: str
    by_rule: dict[str, np.ndarray]
    aims: tuple[Aim, ...] = ()
    start: dict | None = None

    @property
    def kind(self):
        n, leak = len(self.plants[0].gain), self.plants[0].leak[0, 0]
        words = [f"{len(self.plants)} of {n}x{n}", {1: "stable", 0: "integrating", -1: "unstable"}[leak]]
        words += [self.structure, *self.ranges, *["dynamics"] * bool(self.dynamics)]
        aims = (
            f"{aim.of} ≤ {aim.limit:.3g}" if aim.limit else f"{aim.measure} of {aim.of}" for aim in self.aims
        )
        return f"{' '.join(words)}; {', '.join(aims)}"

    @property
    def bounds(self):
        """Magnitudes, the same for every loop."""
        return {name: (abs(x).min() / SPAN, abs(x).max() * SPAN) for name, x in self.by_rule.items()}


# The oracle


def as_pid(kc, ti=None, td=None, lead=None, lag=None):
    kc = np.asarray(kc)
    if lead is not None:
        return Pid.of(kc, 0, kc * np.subtract(lead, lag), lag)
    return Pid.of(kc, kc / ti) if td is None else Pid.of(kc, kc / ti, kc * td, np.divide(td, 10))


def size_of(weight, omega):
    return abs(np.polyval(weight[0], 1j * omega) / np.polyval(weight[1], 1j * omega))


def samples(problem, inner=True):
    """The first plant as it is, then every plant at the vertices of its ranges, and at points inside them."""
    count = len(problem.ranges)
    points = list(itertools.product((0, -1, 1) if inner else (-1, 1), repeat=count))
    if inner and count:
        points += list(np.random.default_rng(0).uniform(-1, 1, (INNER_POINTS, count)))
    found = []
    for plant, point in itertools.product(problem.plants, points):
        found.append(Plant(*(field.copy() for field in plant)))
        for (field, share), x in zip(problem.ranges.items(), point, strict=True):
            getattr(found[-1], field)[RANGED_ENTRY[field]] *= 1 + share * x
    return found if inner or not count else [problem.plants[0], *found]


def curve(problem, aim, loop, omega):
    weight = size_of(aim.weight, omega)
    if aim.nominal or not problem.dynamics:
        return weight * loop.gain(aim.of)
    radius = size_of(problem.dynamics, omega)
    if aim.measure == "mu":  # of S or KS, where M has rank one
        return weight * loop.gain(aim.of) + radius * loop.gain("T")
    return weight * loop.worst_gain(aim.of, radius)


def robustly_stable(problem, loop, omega):
    leak = problem.plants[0].leak
    stable = loop.is_stable(len(leak) * (problem.structure != "lead") + (leak == 0).sum(), (leak < 0).sum())
    if problem.dynamics:
        stable &= (size_of(problem.dynamics, omega) * loop.gain("T")).max(axis=-1) < 1
    return stable


def in_time(aim, plant, K, steps_in_a_delay=100):
    scale = aim.weight[0][0] ** (2 if aim.measure == "ise" else 1)
    return scale * step_errors(plant, K, aim.of, steps_in_a_delay)[aim.measure]


def oracle(problem, parameters):
    """Each goal's value from below, or None if some plant is unstable."""
    K, plants = as_pid(**parameters), samples(problem)
    if not all(robustly_stable(problem, Loop(G(OMEGA), K(OMEGA)), OMEGA) for G in plants):
        return None

    def value(aim, G):
        def at(omega):
            return curve(problem, aim, Loop(G(omega), K(omega)), omega)

        if aim.measure in ("iae", "ise"):
            return in_time(aim, G, K)
        return float(at(STEADY)[0]) if aim.measure == "steady_gain" else highest(at)

    return [max(value(aim, G) for G in (plants[:1] if aim.nominal else plants)) for aim in problem.aims]


def score_of(problem, parameters):
    """The oracle's largest soft goal, or None unless the setting is stable and meets the hard ones."""
    values = oracle(problem, parameters)
    if values is None:
        return None
    pairs = list(zip(problem.aims, values, strict=True))
    if any(value > aim.limit for aim, value in pairs if aim.limit):
        return None
    return max(value for aim, value in pairs if not aim.limit)


def rival(problem, seed):
    """The setting that differential evolution finds on the vertices and a coarser grid."""
    plants, loops = samples(problem, inner=False), len(problem.plants[0].gain)
    G = np.array([plant(RIVAL_OMEGA) for plant in plants])
    unstable, infeasible = 200, 100  # above the logarithm of any score

    def parameters(x):
        rows = zip(problem.by_rule.items(), np.exp(x).reshape(-1, loops), strict=True)
        return {name: (np.sign(by_rule) * row).tolist() for (name, by_rule), row in rows}

    def costs(population):
        pids = [as_pid(**parameters(x)) for x in population.T]
        loop = Loop(G, np.array([K(RIVAL_OMEGA) for K in pids])[:, None])
        stable = robustly_stable(problem, loop, RIVAL_OMEGA).all(axis=1)
        soft, hard = np.zeros((2, len(pids)))
        for aim in problem.aims:
            if aim.measure not in ("iae", "ise"):
                curves = curve(problem, aim, loop, RIVAL_OMEGA)[:, : 1 if aim.nominal else None]
                values = curves[..., : 1 if aim.measure == "steady_gain" else None].max(axis=(1, 2))
                if aim.limit:
                    hard = np.maximum(hard, values / aim.limit * (1 + INSIDE_LIMITS))
                else:
                    soft = np.maximum(soft, values)
        for aim, k in itertools.product(problem.aims, np.flatnonzero(stable & (hard <= 1))):
            if aim.measure in ("iae", "ise"):
                soft[k] = max(soft[k], *(in_time(aim, plant, pids[k], 4) for plant in plants))
        return np.select([~stable, hard > 1], [unstable, infeasible + np.log(hard)], np.log(soft))

    bounds = np.log(np.repeat(list(problem.bounds.values()), loops, axis=0))
    x0 = np.log(abs(np.concatenate(list(problem.by_rule.values()))))
    options = {"popsize": 10, "maxiter": 150, "tol": 0, "atol": 3e-4, "recombination": 0.9, "polish": False}
    with np.errstate(all="ignore"):
        found = differential_evolution(
            costs, bounds, x0=x0, rng=seed, vectorized=True, updating="deferred", **options
        )
    return parameters(found.x)


# The problems


def random_plants(rng, loops, leak, count):
    diagonal = np.eye(loops, dtype=bool)

    def entries(on, off):
        return np.where(diagonal, rng.uniform(*on, diagonal.shape), rng.uniform(*off, diagonal.shape))

    gain = entries((1, 3), (0.1, 0.7)) * rng.choice([-1, 1], diagonal.shape)
    second_lag = entries((0.3, 2), (0.3, 2)) * (rng.random(diagonal.shape) < 0.4)
    first = Plant.of(gain, entries((4, 25), (8, 30)), entries((1, 5), (3, 7)), 1, second_lag)
    if leak < 1:
        first.leak[0, 0], first.lag[0, 0], first.delay[0, 0] = leak, rng.uniform(20, 40), rng.uniform(1, 2)
    varied = ([field * rng.uniform(0.75, 1.3, field.shape) for field in first[:3]] for _ in range(count - 1))
    return [first, *(Plant(*fields, *first[3:]) for fields in varied)]


def setting_by_rule(plant, structure):
    """Skogestad's SIMC rule, slowed down to leave room for the other plants and loops."""
    gain, lag, delay, leak, second_lag = (np.diag(field) for field in plant)
    delay = delay + second_lag
    kc = lag / (3.5 * gain * delay)
    if structure == "lead":
        return {"kc": kc, "lead": 0.5 * delay, "lag": 0.25 * delay}
    setting = {"kc": kc, "ti": np.where(leak == 1, np.minimum(lag, 14 * delay), 14 * delay)}
    return setting | {"td": 0.2 * delay} if structure == "pid" else setting


def soft_aim(rng, measure, structure, bandwidth):
    if measure in ("iae", "ise"):
        return Aim(str(rng.choice(["SG", "SG", "S"])), measure)
    if measure == "steady_gain":
        return Aim("SG", measure, ONE if structure == "lead" else INTEGRATOR)
    pole = bandwidth / 5 if structure == "lead" or rng.random() < 0.3 else 0
    of = "SG" if measure == "worst_case_gain" and rng.random() < 0.3 else "S"
    return Aim(of, measure, ((0.5, bandwidth), (1, pole)))


def with_aims(rng, problem, measure):
    """The limits leave the setting by rule feasible, but for one problem in ten."""
    delay = problem.plants[0].delay.diagonal().max()
    soft = [soft_aim(rng, measure, problem.structure, rng.uniform(0.03, 0.15) / delay)]
    if rng.random() < 0.3:
        soft.append(Aim(str(rng.choice(["KS", "T"])), weight=((delay, 0.2), (delay / 2, 1))))
    hard = [Aim("S", nominal=rng.random() < 0.25)]
    for of in ("T", "KS"):
        if rng.random() < 0.55:
            weight = ((delay, 0.7), (delay / 2, 1)) if rng.random() < 0.4 else ONE
            hard.append(Aim(of, weight=weight, nominal=rng.random() < 0.25))
    values = oracle(problem._replace(aims=(*soft, *hard)), problem.by_rule)
    if values is None:
        return None
    if len(soft) == 2:  # scaled so that the two compete
        numerator, denominator = soft[1].weight
        scale = rng.uniform(0.3, 0.8) * values[0] / values[1]
        soft[1] = soft[1]._replace(weight=(tuple(scale * np.array(numerator)), denominator))
    limits = [
        value * rng.uniform(1.02, 3 if aim.of == "KS" else 1.35)
        for aim, value in zip(hard, values[len(soft) :], strict=True)
    ]
    if rng.random() < 0.1:
        limits[0] = 1 + (values[len(soft)] - 1) * rng.uniform(0.1, 0.5)
    hard = [aim._replace(limit=float(limit)) for aim, limit in zip(hard, limits, strict=True)]
    return problem._replace(aims=(*soft, *hard))


def seeded(seed):
    """μ gets no real ranges, and two loops get no dynamics: the oracle has closed forms only without them."""
    rng, measure = np.random.default_rng([25, seed]), SOFT_MEASURES[seed % len(SOFT_MEASURES)]
    while True:
        loops = 1 if rng.random() < (0.8 if measure == "mu" else 0.6) else 2
        structure = str(rng.choice(["pi", "pid"] if measure in ("iae", "ise") else ["pi", "pid", "lead"]))
        fields = rng.permutation(list(RANGED_ENTRY))[: 0 if measure == "mu" else rng.choice([0, 1, 2, 3])]
        ranges = {str(field): rng.uniform(0.08, 0.25) for field in fields}
        count = rng.choice([1, 1, 2]) if ranges else rng.integers(2, 5)
        plants = random_plants(rng, loops, rng.choice([1, 0, -1], p=[0.6, 0.2, 0.2]), count)
        dynamics, lag = None, rng.uniform(0.2, 0.6) * plants[0].delay[0, 0]
        if loops == 1 and (measure == "mu" or rng.random() < 0.35):
            dynamics = (lag, rng.uniform(0.05, 0.2)), (lag / 2, 1)
        by_rule = setting_by_rule(plants[0], structure)
        start = {name: x * 3 ** rng.uniform(-1, 1, loops) for name, x in by_rule.items()}
        start = {name: x.tolist() if loops > 1 else float(x[0]) for name, x in start.items()}
        if problem := with_aims(
            rng, Problem(plants, ranges, dynamics, structure, by_rule, start=start), measure
        ):
            return problem


# The same problems in the package's terms


def uncertain_plant(plant, ranges, dynamics=None, suffix=""):
    fields, parameters = plant._replace(**{name: getattr(plant, name).astype(object) for name in ranges}), []
    for name, share in ranges.items():
        entry = RANGED_ENTRY[name]
        nominal = float(getattr(plant, name)[entry])
        parameters.append(
            robust.Parameter(name + suffix, nominal, *sorted([nominal * (1 - share), nominal * (1 + share)]))
        )
        getattr(fields, name)[entry] = name + suffix

    def text(gain, lag, delay, leak, second_lag):
        first = f"({lag} s {leak:+})" if leak else f"({lag} s)"
        return f"{gain} exp(-{delay} s) / " + (f"({first} ({second_lag} s + 1))" if second_lag else first)

    G = robust.system(np.frompyfunc(text, 5, 1)(*fields).tolist(), parameters)
    if dynamics:
        return G * (1 + robust.system(control.tf(*map(list, dynamics))) * robust.Dynamics("delta" + suffix))
    return G


def goals_of(problem):
    plants = [
        uncertain_plant(plant, problem.ranges, problem.dynamics, f"_{k}")
        for k, plant in enumerate(problem.plants)
    ]
    loop, nominal = plants if len(plants) > 1 else plants[0], uncertain_plant(problem.plants[0], {})
    return [
        robust.Goal(
            nominal if aim.nominal else loop,
            aim.of,
            weight=None if aim.weight == ONE else robust.system(control.tf(*map(list, aim.weight))),
            limit=aim.limit,
            measure=aim.measure,
        )
        for aim in problem.aims
    ]


def one_loop(kc, ti=None, td=None, lead=None, lag=None):
    if lead is not None:
        return f"{kc} ({lead} s + 1) / ({lag} s + 1)"
    return f"{kc} (1 + 1 / ({ti} s)" + (")" if td is None else f" + {td} s / ({td / 10} s + 1))")


def by_loop(parameters):
    rows = zip(*map(np.atleast_1d, parameters.values()), strict=True)
    return [dict(zip(parameters, row, strict=True)) for row in rows]


def as_text(**parameters):
    texts = [one_loop(**setting) for setting in by_loop(parameters)]
    return texts[0] if len(texts) == 1 else robust.system([[texts[0], 0], [0, texts[1]]])


def in_python_control(**parameters):
    s = control.tf("s")

    def one(kc, ti=None, td=None, lead=None, lag=None):
        if lead is not None:
            return kc * (lead * s + 1) / (lag * s + 1)
        return kc * (1 + 1 / (ti * s) + (0 if td is None else td * s / (td / 10 * s + 1)))

    return control.append(*(one(**setting) for setting in by_loop(parameters)))


def tuned(problem, seed):
    """Every other problem has the rival's bounds on its times. Gains keep their signs."""
    bounds = {name: pair for name, pair in problem.bounds.items() if name != "kc" and seed % 2}
    controller = in_python_control if seed % 3 == 0 else as_text
    return robust.tune(goals_of(problem), controller=controller, start=problem.start, bounds=bounds)


# The judge


def findings(problem, result, rivals):
    """Pairs of a kind and a sentence. `result` is the tuner's, or the error that it raised."""
    scores = {name: score for name, x in rivals.items() if (score := score_of(problem, x)) is not None}
    if isinstance(result, robust.RobustError):
        yield "falsely infeasible" if scores else "infeasible", f"{result} Feasible: {scores}"
        return
    if isinstance(result, Exception):
        yield "traceback", repr(result)
        return
    values = oracle(problem, result.parameters)
    if values is None:
        yield "unstable", str(result.parameters)
        return
    for aim, goal, value in zip(problem.aims, result.goals, values, strict=False):
        figures = f"{aim.measure} of {aim.of} is {value:.6g}, reported as {goal.value:.6g}"
        if aim.limit and (value > aim.limit * (1 + IN_FREQUENCY) or not goal.met):
            yield "hard goal missed", f"{figures}, for a limit of {aim.limit:.6g}"
        if not goal.value >= value * (1 - (IN_TIME if aim.measure in ("iae", "ise") else IN_FREQUENCY)):
            yield "value too low", figures
        if goal.value > value * (1 + LOOSE):
            yield "loose", figures
    ours = max(value for aim, value in zip(problem.aims, values, strict=True) if not aim.limit)
    for name, score in scores.items():
        if score < ours * (1 - BEATEN):
            yield "beaten", f"{ours:.5g} at {result.parameters}; {name} has {score:.5g} at {rivals[name]}"
