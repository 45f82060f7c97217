"""best subsets by branch and bound, on a seeded random problem with 15 inputs and 5 disturbances"""

import math

import numpy as np

from benchmarks.common import timed
from robust.selection import LocalModel


def random_model(count):
    rng = np.random.default_rng(0)
    Gy, Gyd, Wn = rng.normal(size=(40, 15)), rng.normal(size=(40, 5)), rng.uniform(0.05, 1, 40)
    Juu, Jud, Wd = np.diag(rng.uniform(80, 130, 15)), rng.normal(size=(15, 5)), rng.uniform(0.2, 0.8, 5)
    return LocalModel(Gy[:count], Gyd[:count], Juu, Jud, Wd, Wn[:count])


def enumeration_seconds(model, size, sample=20_000):
    """A sample of subsets, in one vectorized pass, scaled to all of them."""
    count = len(model.Gy)
    rows = np.random.default_rng(1).permuted(np.tile(np.arange(count), (sample, 1)), axis=1)[:, :size]
    G = model.Gy / np.sqrt(np.diag(model.Juu))
    errors = (model.F * model.Wd) @ (model.F * model.Wd).T + np.diag(model.Wn**2)

    def losses():
        gains = G[rows]
        information = gains.swapaxes(1, 2) @ np.linalg.solve(
            errors[rows[:, :, None], rows[:, None, :]], gains
        )
        return 0.5 / np.linalg.eigvalsh(information)[:, 0]

    return timed(losses)[0] / sample * math.comb(count, size)


def report(count, size):
    model = random_model(count)
    seconds, found = timed(lambda: model.best_subsets(size), 1)
    ratio = enumeration_seconds(model, size) / seconds
    print(
        f"{size} of {count}: {found.nodes:6,} nodes for {math.comb(count, size):.1e} subsets, "
        f"{seconds:.2f} s, {ratio:,.0f} times enumeration"
    )


def run():
    for count, size in ((30, 15), (40, 15), (40, 20), (40, 25)):
        report(count, size)
