"""Inverses of a stack of small matrices."""

from robust.compiled.inverse import invert
from robust.compiled.jit import entry
from robust.compiled.linalg import Array, matrix


@entry
def invert_all(stack: Array, inverses: Array) -> None:
    scratch = matrix(stack.shape[1], stack.shape[1])
    for k in range(len(stack)):
        invert(stack[k], scratch, inverses[k])
