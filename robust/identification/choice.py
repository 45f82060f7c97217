"""Choose the simplest model of one output that the data support.

A parameter must earn its place by a likelihood ratio. Samples of a residual that is not white count for less, so a
model's own misfit is poor evidence for drift or for another lag. First order plus dead time is what plant
engineers tune from, so it stays while it is adequate, and a closer form only widens the uncertainty.
"""

from collections.abc import Sequence

import numpy as np

from robust.identification.coincidence import is_coincidence
from robust.identification.forms import (
    FIRST_ORDER,
    FORMS,
    INTEGRATING,
    INTEGRATOR_WITH_ZERO,
    SECOND_ORDER,
    Form,
    Shape,
)
from robust.identification.regression import BACKGROUNDS, Model, Regression, Solution
from robust.identification.starts import Grid

PRICE = 10.0  # of a parameter, in twice the log likelihood: noise pays it about once in 600 times
ELEMENT_PRICE = 25.0  # of a whole element, whose delay and lag were searched to suit the noise
EXACT = 3e-4  # of the data's spread: a residual that is only the rounding of its digits
WORTH_A_FORM = 0.005  # of the data's spread, by which a longer form must lower the residual
WORTH_A_BACKGROUND = 0.03  # the same for drift or an unsettled start, unless that leaves white noise
WHITE = 3.0  # samples that are worth one
FEATURELESS = 1.5  # the same, under which no longer form has anything to find
ADEQUATE = 0.25  # of the data's spread: what one lag may miss beside two
SAME_GAIN = 1.5  # the ratio by which its gain may then differ
LEAST_RESPONSE = 1e-3  # of filtered data, as a sum of squares
FEWEST_BLOCKS = 8
MAX_SWEEPS = 3
TRIED_STARTS = 2


def correlation_length(residual: np.ndarray) -> float:
    """Return how many samples are worth one independent one, from the variance of the means of ever longer blocks."""
    variance, lengths, means = np.mean(residual**2), [1.0], residual
    for doubling in range(1, int(np.log2(max(len(residual) / FEWEST_BLOCKS, 1))) + 1):
        means = (means[: len(means) // 2 * 2 : 2] + means[1::2]) / 2
        # Less its own standard error, or the largest of these would count white noise as correlated.
        lengths.append(2**doubling * np.mean(means**2) / (variance or 1) / (1 + np.sqrt(2 / len(means))))
    return float(max(lengths))


def _integrators(solution: Solution) -> int:
    return sum(shape.form.integrates for shape in solution.model.shapes.values())


def _mimics_drift(solution: Solution) -> bool:
    return any(shape.form == INTEGRATOR_WITH_ZERO for shape in solution.model.shapes.values())


class Chooser:
    def __init__(self, grid: Grid, order: int | None, thinned: bool) -> None:
        self.grid, self.problem, self.order, self.thinned = grid, grid.problem, order, thinned
        self.spread = float(self.problem.target @ self.problem.target)

    @property
    def _is_filtered(self) -> bool:
        return self.problem.wander is not None

    def _leaves_nothing(self, solution: Solution) -> bool:
        """Return whether the residual is white, so that nothing is left to fit.

        Between samples that are far apart, any residual looks white.
        """
        return not self.thinned and correlation_length(solution.residual) < FEATURELESS

    def evidence(self, one: Solution, other: Solution) -> float:
        """Return the evidence for `one` against `other`, before the price of parameters."""
        closer = min(one, other, key=lambda solution: solution.error)
        independent = (len(closer.residual) - closer.size) / correlation_length(closer.residual)
        floor = EXACT**2 * self.spread
        return independent * float(np.log((other.error + floor) / (one.error + floor)))

    def _gained(self, one: Solution, other: Solution) -> float:
        return float((np.sqrt(other.error) - np.sqrt(one.error)) / np.sqrt(self.spread))

    def _worth_of_longer(self, longer: Solution, shorter: Solution) -> float:
        worth, gained = (
            self.evidence(longer, shorter) - PRICE * (longer.size - shorter.size),
            self._gained(longer, shorter),
        )
        if longer.model.background - shorter.model.background:
            matters = gained >= WORTH_A_BACKGROUND or correlation_length(longer.residual) < WHITE
        else:
            matters = gained >= WORTH_A_FORM
            if matters and _integrators(longer) < _integrators(shorter):  # most plants settle
                return max(worth, PRICE)
        return worth if matters else min(worth, -PRICE)

    def _worth(self, solution: Solution, now: Solution) -> float:
        """Return the solution's net evidence, which is above 0 if it should replace the present one."""
        if solution.size == now.size:
            return self.evidence(solution, now) - PRICE * (_integrators(solution) - _integrators(now))
        if solution.size > now.size:
            return self._worth_of_longer(solution, now)
        return -self._worth_of_longer(now, solution)

    def _best(self, now: Solution, others: Sequence[Solution]) -> Solution:
        for other in sorted(others, key=lambda solution: solution.size):
            if self._worth(other, now) > 0:
                now = other
        return now

    def allowed(self, form: Form) -> bool:
        if self.order is None:
            return True
        return (form in (INTEGRATING, FIRST_ORDER)) == (self.order == 1)

    def _starts(self, model: Model, name: str, form: Form) -> list[Shape]:
        """Return the shapes from which to fit this input in another form.

        A longer form takes over part of the delay, and an inverse response most of it.
        """
        shape = model.shapes[name]
        lag = 0.0 if shape.form.lags == 0 else shape.lag * (2 * shape.damping if shape.form.lags == 2 else 1)
        if form.lags == 0 or (shape.form.integrates and not form.integrates):
            return [self.grid.best(model, name, form)]
        if form.integrates:
            lags = [
                max(shape.delay / 2, self.problem.interval),
                max(shape.delay, lag / 10, self.problem.interval),
            ]
        else:
            lags = [lag / form.lags, (lag + shape.delay) / 3, max(lag, shape.delay)]
        dampings = (0.4, 1.1, 2.0) if form.lags == 2 else (1.0,)
        delays = shape.delay * np.array([0, 0.5, 0.9])
        return [
            Shape(form, float(delay), time, damping)
            for delay in delays
            for time in lags
            for damping in dampings
        ]

    def in_form(self, now: Solution, name: str, form: Form) -> Solution:
        problem = self.problem
        starts = [
            problem.solve(now.model.with_shape(name, shape)) for shape in self._starts(now.model, name, form)
        ]
        starts.sort(key=lambda solution: solution.error)
        refined = [problem.refine(start.model, name, roughly=True) for start in starts[:TRIED_STARTS]]
        return min(refined, key=lambda solution: solution.error)

    def _with_best_forms(self, now: Solution) -> Solution:
        for name in now.model.shapes:
            most = now.model.shapes[name].form.size if self._leaves_nothing(now) else FORMS[-1].size
            forms = [
                form
                for form in FORMS
                if self.allowed(form) and form != now.model.shapes[name].form and form.size <= most
            ]
            chosen = self._best(now, [self.in_form(now, name, form) for form in forms])
            if chosen is not now:
                now = self.problem.refine(chosen.model, roughly=True)
        return now

    def _with_best_background(self, now: Solution) -> Solution:
        for _ in BACKGROUNDS:
            toggled = [now.model._replace(background=now.model.background ^ {kind}) for kind in BACKGROUNDS]
            options = [self.problem.refine(model, roughly=True) for model in toggled]
            # A kind that has no columns here changes nothing, and is dropped.
            options = [x for x in options if x.size != now.size or x.model.background < now.model.background]
            best = max(
                options, key=lambda option: self._worth(option, now) + (option.size == now.size), default=now
            )
            if best is now or (best.size != now.size and self._worth(best, now) <= 0):
                break
            now = best
        return now

    def significant(self, now: Solution) -> Solution:
        """Return the solution without the inputs that explain no more than noise would."""
        for _ in range(len(now.model.shapes)):
            by_chance = [x for x in now.model.shapes if is_coincidence(self.problem, now, x)]
            rests = [
                self.problem.refine(now.model.with_shape(x, None), roughly=True)
                for x in by_chance or now.model.shapes
            ]
            rest = min(rests, key=lambda solution: solution.error)
            variance = max(
                now.error / max(len(now.residual) - now.size, 1), EXACT**2 * self.spread / len(now.residual)
            )
            price = max(ELEMENT_PRICE, PRICE * correlation_length(now.residual) * self._is_filtered)
            if not by_chance and rest.error - now.error > price * variance:
                break
            now = rest
        return now

    def _improved(self, now: Solution) -> Solution:
        for _ in range(MAX_SWEEPS):
            before, now = now, self._with_best_forms(now)
            if now is before:
                break
            before, now = now, self._with_best_background(self.significant(now))
            if now is before:
                break
        return now if self.order == 2 else self._plainer(now)

    def chosen(self, inputs: Sequence[str]) -> Solution:
        """Return the fit with the best forms and background.

        Drift or a start away from rest can turn a plain fit's very sign, so the search starts from both sides.
        """
        order = 2 if self.order == 2 else 1
        plain, full = (self.grid.fitted(inputs, order, frozenset(kinds)) for kinds in ((), BACKGROUNDS))
        if self._is_filtered:  # the data are then mostly noise, beside which every form would seem adequate
            self.spread = max(self.spread - full.error, LEAST_RESPONSE * self.spread)
        starts = [plain, full] if self.evidence(full, plain) > PRICE else [plain]
        first, *others = (self.significant(self._with_best_background(start)) for start in starts)
        usual = self._best(first, others)
        # A background may only mimic a form that is missing, so the forms are also tried without it.
        bases = [usual, self.significant(plain)] if usual.model.background else [usual]
        options = [self._improved(base) for base in bases]
        # An integrator beside a lag's response looks like drift, however few parameters it takes.
        best = self._best(
            usual,
            [x for x in options if not _mimics_drift(x) or self._gained(x, usual) >= WORTH_A_BACKGROUND],
        )
        if not self._background_has_a_rival(best, bases[-1]):
            return best
        best = self._with_best_forms(bases[-1])
        return best if self.order == 2 else self._plainer(best)

    def _background_has_a_rival(self, best: Solution, plain: Solution) -> bool:
        """Return whether a second lag, or a plant that differs between the records, explains about as much."""
        tests = self.problem.tests
        leaves_noise = len(tests) == 1 and correlation_length(best.residual) < WHITE
        if not best.model.background or plain.model.background or leaves_noise:
            return False
        longer = plain
        for name in plain.model.shapes:
            longer = min(longer, self.in_form(longer, name, SECOND_ORDER), key=lambda found: found.error)
        error = 0.0
        for test in tests:
            shapes = {name: shape for name, shape in longer.model.shapes.items() if name in test.moves}
            alone = Regression([test], self.problem.interval)
            error += alone.refine(Model(shapes), roughly=True).error if alone.target.any() else 0.0
        return np.sqrt(error) - np.sqrt(best.error) < WORTH_A_BACKGROUND * np.sqrt(self.spread)

    def _plainer(self, now: Solution) -> Solution:
        """Return the fit with one lag where adequate, and no integrator beside a larger response that settles."""
        shapes = now.model.shapes
        sizes = {x: np.linalg.norm(now.gains[x] @ self.problem.responses(x, shapes[x])) for x in shapes}
        for name, shape in shapes.items():
            gains, settles = now.gains[name], not shapes[max(sizes, key=sizes.__getitem__)].form.integrates
            inverse_response = shape.form.has_zero and gains[0] * gains[1] < 0
            if shape.form == FIRST_ORDER or (not settles if shape.form.integrates else inverse_response):
                continue
            start = now.model.with_shape(name, self.grid.best(now.model, name, FIRST_ORDER))
            options = [self.in_form(now, name, FIRST_ORDER), self.problem.refine(start, name, roughly=True)]
            plain = self.problem.refine(min(options, key=lambda option: option.error).model, roughly=True)
            # Beside a start away from rest, one lag can follow the data with a small part of the true gain.
            is_apart = (
                plain.model.background
                and not 1 / SAME_GAIN < plain.gains[name][0] / (gains[0] or 1) < SAME_GAIN
            )
            if plain.error - now.error < ADEQUATE**2 * self.spread and (
                shape.form.integrates or not is_apart
            ):
                now = plain
        return now

    def rivals(self, now: Solution) -> dict[str, Solution]:
        """Return a longer form for each input that has one that fits better, though it was not chosen."""
        found: dict[str, Solution] = {}
        for name, shape in () if self._leaves_nothing(now) else now.model.shapes.items():
            same_kind = [form for form in FORMS if form.integrates == shape.form.integrates]
            for form in same_kind[same_kind.index(shape.form) + 1 :]:
                rival = self.in_form(now, name, form)
                if self.evidence(rival, found.get(name, now)) > PRICE:
                    found[name] = rival
        return found
