"""The response of internal model control, for many filters at once."""

from robust.compiled.inverse import invert
from robust.compiled.jit import entry
from robust.compiled.linalg import Array, matrix, multiply
from robust.compiled.scalars import divided


@entry
def imc_responses(
    P: Array, GP: Array, omega: Array, eps: Array, leads: Array, lag: float, orders: Array, C: Array
) -> None:
    """Q (I − G Q)⁻¹ = P (f⁻¹ − G P)⁻¹, for Q = P f and a row of `eps` and `leads` for each controller.

    f = ((lag·s + 1)/(εs + 1))^order · (lead·s + 1)/(εs + 1).
    """
    n = len(orders)
    difference, scratch, inverse = matrix(n, n), matrix(n, n), matrix(n, n)
    for c in range(len(eps)):
        for k in range(len(omega)):
            for i in range(n):
                for j in range(n):
                    difference[i, j] = -GP[k, i, j]
                below = complex(1.0, eps[c, i] * omega[k])
                reciprocal = divided(below, complex(1.0, leads[c, i] * omega[k]))
                for _ in range(orders[i]):
                    reciprocal *= divided(below, complex(1.0, lag * omega[k]))
                difference[i, i] += reciprocal
            invert(difference, scratch, inverse)
            multiply(P[k], inverse, C[c, k])
