"""What plain and uncertain systems share: arithmetic operators, and that they never change."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

Other = TypeVar("Other")  # what may stand on the other side
Result = TypeVar("Result")


class Operators(Generic[Other, Result]):
    """Numbers, arrays and python-control systems may stand on either side. `*` is the matrix product.

    The results are of classes that derive from this one, so `robust.models.algebra` fills in the operations.
    """

    _operations: ClassVar[dict[str, Callable[..., Any]]] = {}
    __array_ufunc__ = None  # an array on the left then leaves the operation to us

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A system cannot be changed, so its {name!r} cannot be set. "
            "For other signal names, use robust.system(G, inputs=..., outputs=...)."
        )

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A system cannot be changed, so its {name!r} cannot be deleted.")

    def __add__(self, other: Other) -> Result:
        return self._operations["+"](self, other)

    def __radd__(self, other: Other) -> Result:
        return self._operations["+"](other, self)

    def __sub__(self, other: Other) -> Result:
        return self._operations["-"](self, other)

    def __rsub__(self, other: Other) -> Result:
        return self._operations["-"](other, self)

    def __mul__(self, other: Other) -> Result:
        return self._operations["*"](self, other)

    def __rmul__(self, other: Other) -> Result:
        return self._operations["*"](other, self)

    __matmul__, __rmatmul__ = __mul__, __rmul__

    def __truediv__(self, other: Other) -> Result:
        return self._operations["/"](self, other)

    def __rtruediv__(self, other: Other) -> Result:
        return self._operations["/"](other, self)

    def __pow__(self, power: int) -> Result:
        return self._operations["**"](self, power)

    def __neg__(self) -> Result:
        return self._operations["*"](-1.0, self)

    def __pos__(self) -> Self:
        return self
