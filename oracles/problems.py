"""Seeded μ problems, systems and studies, and AB13MD's own answer."""

import numpy as np

from oracles.example import EXAMPLE
from robust.ssv.blocks import ComplexScalar, Full, RealScalar, structure_of
from robust.ssv.slicot import within_time

FAMILIES = (
    "up to 3 full",
    "full",
    "complex scalars",
    "repeated complex",
    "mixed",
    "repeated mixed",
    "real",
    "repeated real",
)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _random_block(rng, family, room):
    n, other = (int(rng.integers(1, min(room, 4) + 1)) for _ in range(2))
    choices = {
        "full": [Full(n, other)],
        "complex scalars": [Full(1)],
        "repeated complex": [ComplexScalar(n), Full(n, other)],
        "mixed": [RealScalar(1), RealScalar(1), Full(1), Full(n, other)],
        "repeated mixed": [RealScalar(n), ComplexScalar(n), Full(n, other)],
        "real": [RealScalar(1)],
        "repeated real": [RealScalar(n)],
    }[family]
    return choices[rng.integers(len(choices))]


def random_blocks(rng, family, size):
    if family == "up to 3 full":
        count = min(size, int(rng.integers(1, 4)))
        rows, cols = (1 + rng.multinomial(size - count, np.ones(count) / count) for _ in range(2))
        return [Full(r, c) for r, c in zip(rows, cols, strict=True)]
    first = {"mixed": RealScalar(1), "repeated mixed": RealScalar(2), "repeated complex": ComplexScalar(2)}
    blocks = [first[family]] if family in first else []
    while (room := size - sum(max(block.rows, block.cols) for block in blocks)) > 0:
        blocks.append(_random_block(rng, family, room))
    return blocks


def random_problem(seed, largest=20):
    """Family, M and blocks. A quarter are rank-deficient, and a quarter are scaled over 12 decades."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    blocks = random_blocks(rng, family, int(rng.integers(2, largest + 1)))
    structure = structure_of(blocks)
    p, q = structure.shape
    M = random_complex(rng, p, q)
    if rng.random() < 0.25:
        rank = int(rng.integers(1, max(2, min(p, q))))
        M = random_complex(rng, p, rank) @ random_complex(rng, rank, q)
    if rng.random() < 0.1:
        M = M.real + 0j
    if rng.random() < 0.25:
        left, right = 10 ** rng.uniform(-6, 6, (2, len(blocks)))
        # Either a similarity, which hides a well-scaled problem, or blocks of truly different sizes.
        right = left if rng.random() < 0.5 else right
        M = M * left[structure.row_block, None] / right[structure.col_block]
    return family, M, blocks


def random_system(rng, states, size):
    """A stable python-control system with damping from 0.02 to 0.7 over three decades, in a dense basis."""
    import control

    A = np.zeros((states, states))
    frequencies = np.repeat(10 ** rng.uniform(-1.5, 1.5, states // 2), 2)
    for k in range(0, states, 2):
        damping = 10 ** rng.uniform(-1.7, -0.15)
        A[k : k + 2, k : k + 2] = frequencies[k] * np.array([[-damping, 1], [-1, -damping]])
    U = np.linalg.qr(rng.normal(size=A.shape))[0]
    B, C = frequencies[:, None] * rng.normal(size=(states, size)), rng.normal(size=(size, states))
    return control.ss(U @ A @ U.T, U @ B, C @ U.T, np.zeros((size, size)))


def slicot_applies(blocks):
    return all(isinstance(block, Full) or block.n == 1 for block in blocks)


def raw_slicot(M, blocks):
    """AB13MD's own answer, with non-square blocks padded by zeros. Infinite if it does not return."""
    from slycot import ab13md

    sizes = np.array([max(block.rows, block.cols) for block in blocks])
    starts = np.cumsum(sizes) - sizes
    rows, cols = (
        np.concatenate(
            [at + np.arange(getattr(block, side)) for at, block in zip(starts, blocks, strict=True)]
        )
        for side in ("cols", "rows")
    )
    square = np.zeros((sizes.sum(),) * 2, complex)
    square[np.ix_(rows, cols)] = M
    kinds = np.array([1 if isinstance(block, RealScalar) else 2 for block in blocks])
    return (within_time(ab13md, square, sizes, kinds, seconds=15) or [np.inf])[0]


def generated_study(sensors, seed=0):
    """The text of a study: the example's plant, with random first-order sensors."""
    rng, text = np.random.default_rng(seed), EXAMPLE.read_text()
    names = [f"S{k + 1}" for k in range(sensors)]
    tables = ""
    for name in names:
        gains = np.array([-1.0, 2.0, -1.2, -0.4]) * 10 ** rng.uniform(-0.4, 0.4, 4)
        lags = np.array([10, 30, 60, 14]) * 10 ** rng.uniform(-0.3, 0.3, 4)
        entries = (
            f'{u} = "{k:.3f} / ({tau:.2f}s + 1)"' for u, k, tau in zip("LVFz", gains, lags, strict=True)
        )
        tables += "\n".join([f"[model.{name}]", *entries, "", ""])
    head = text[: text.index("[model.T1]")].replace(
        str([f"T{k}" for k in range(1, 9)]).replace("'", '"'), str(names)
    )
    return head + tables + text[text.index("[uncertainty]") : text.index("candidates")]


def generated_pi_study(loops, seed=0):
    """The text of a study: a square plant of coupled lags with dead times, under PI control."""
    rng = np.random.default_rng(seed)
    inputs, outputs = ([f"{letter}{k + 1}" for k in range(loops)] for letter in "uy")
    lines = ["format = 1", 'name = "Generated"', "[signals]", f"inputs = {inputs}", f"outputs = {outputs}"]
    for i, output in enumerate(outputs):
        lines.append(f"[model.{output}]")
        for j, name in enumerate(inputs):
            gain = rng.uniform(1, 2) if i == j else rng.uniform(-1, 1) / loops
            lag, delay = rng.uniform(5, 20), rng.integers(1, 5)
            lines.append(f'{name} = "{gain:.3f} exp(-{delay}s) / ({lag:.1f}s + 1)"')
    lines += ["[uncertainty]", 'G = "0.2 (4s + 1) / (0.8s + 1)"']
    lines += ["[performance]", 'weight = "0.4 (30s + 1) / (30s)"', "[controller]", 'type = "pi"']
    return "\n".join(lines)


def generated_ranged_study(seed):
    """The text of a study with up to 4 PI loops and 8 ranges. A range scales the gains, lags or dead times of one
    entry, a row, a column or the whole plant."""
    rng = np.random.default_rng([28, seed])
    loops, count = int(rng.integers(1, 5)), int(rng.integers(1, 9))
    factors = {kind: np.full((loops, loops), "", object) for kind in ("gain", "lag", "delay")}
    ranges = []
    for _ in range(4 * count):
        number = len(ranges)
        kind, (i, j) = rng.choice(list(factors)), rng.integers(loops, size=2)
        entries = [np.s_[i : i + 1, j], np.s_[i : i + 1, j], np.s_[i], np.s_[:, j], np.s_[:]][rng.integers(5)]
        if number < count and not any(factors[kind][entries].ravel()):
            factors[kind][entries] = f" p{number}"
            ranges.append(f"p{number} = {{ nominal = 1, percent = {rng.integers(5, 26)} }}")
    inputs, outputs = ([f"{letter}{k + 1}" for k in range(loops)] for letter in "uy")
    lines = ["format = 1", "[signals]", f"inputs = {inputs}", f"outputs = {outputs}", "[parameters]", *ranges]
    delays = {}  # a dead time's multiples must have a simple ratio
    for i, output in enumerate(outputs):
        lines.append(f"[model.{output}]")
        for j, name in enumerate(inputs):
            gain = rng.uniform(1, 3) if i == j else rng.choice([-1, 1]) * rng.uniform(0.1, 1.5) / loops
            lag, delay = rng.uniform(8, 25), round(rng.uniform(1, 5), 1)
            k, tau, theta = (factors[kind][i, j] for kind in ("gain", "lag", "delay"))
            delay = delays.setdefault(theta, delay) if theta else delay
            lines.append(f'{name} = "{gain:.3f}{k} exp(-{delay}{theta} s) / ({lag:.1f}{tau} s + 1)"')
    if rng.random() < 0.4:
        lines += ["[uncertainty]", "inputs = { gain_error = 0.05, delay_error = 0.3 }"]
    objective = rng.choice(["mu", "worst_case_gain", "iae"])
    lines += ["[performance]", f'objective = "{objective}"']
    if objective == "iae":
        lines += ["[constraints]", rng.choice(["ms = 1.7", "worst_ms = 2.2"])]
    else:
        lines.append(f'weight = "0.4 + {rng.uniform(0.005, 0.02):.4f} / s"')
    return "\n".join([*lines, "[controller]", 'type = "pi"'])
