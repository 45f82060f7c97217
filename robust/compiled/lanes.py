"""Numbers that hold one value for each of several problems, so that a kernel solves those in vector registers.

A small matrix leaves the compiler nothing to vectorize, but the same entry of several matrices is a vector. `Lanes` are
real or complex, mix with plain numbers under + − * /, and can fill arrays. They cannot be compared: `choose` stands in
for a branch. All of this exists in compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.core.imputils import impl_ret_borrowed, lower_builtin, lower_cast
from numba.core.typeconv import Conversion
from numba.core.types import containers
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, models, register_model

MOST_LANES = 8  # doubles in an AVX-512 register
# Numba's cache is kept apart for each set of the processor's features, and so for each width.
_FEATURES = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
WIDTH = MOST_LANES if "+avx512f" in _FEATURES.split(",") else 4

Lanes = Any
_Parts = tuple[
    Any, Any
]  # LLVM's vectors of the real and the imaginary parts; the second is None if it is real

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("complex_lanes" if is_complex else "real_lanes")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        fits = isinstance(other, types.Number | _LanesType) and _is_complex(other) <= self.is_complex
        return Conversion.safe if fits else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return _common(self, other) if isinstance(other, types.Number | _LanesType) else None


_REAL, _COMPLEX = _LanesType(False), _LanesType(True)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


def _is_complex(kind: types.Type) -> bool:
    return kind.is_complex if isinstance(kind, _LanesType) else isinstance(kind, types.Complex)


def _common(*kinds: types.Type) -> _LanesType:
    return _COMPLEX if any(map(_is_complex, kinds)) else _REAL


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _split(context: Any, builder: Any, kind: types.Type, value: Any) -> _Parts:
    if kind == _REAL:
        return value, None
    if kind == _COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if not _is_complex(kind):
        return _spread(builder, context.cast(builder, value, kind, types.float64)), None
    z = context.make_complex(builder, types.complex128, context.cast(builder, value, kind, types.complex128))
    return _spread(builder, z.real), _spread(builder, z.imag)


def _imaginary(parts: _Parts) -> Any:
    return _VECTOR(None) if parts[1] is None else parts[1]


def _join(builder: Any, kind: types.Type, parts: _Parts) -> Any:
    if kind == _REAL:
        return parts[0]
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), parts[0], 0), _imaginary(parts), 1)


@lower_cast(types.Number, _LanesType)
@lower_cast(_LanesType, _LanesType)
def _cast(context: Any, builder: Any, source: types.Type, target: types.Type, value: Any) -> Any:
    return _join(builder, target, _split(context, builder, source, value))


def _code_generator(compute: Callable[..., _Parts]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        operands = (_split(context, builder, *pair) for pair in zip(called.args, values, strict=True))
        return _join(builder, called.return_type, compute(builder, *operands))

    return generate


def _operator(*operators: Callable[..., Any]) -> Callable[[Callable[..., _Parts]], None]:
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            numeric = all(isinstance(kind, types.Number | _LanesType) for kind in kinds)
            if numeric and any(isinstance(kind, _LanesType) for kind in kinds):
                return signature(_common(*kinds), *kinds)
            return None

    def register(compute: Callable[..., _Parts]) -> None:
        for each in operators:
            infer_global(each)(Typing)
            for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
                lower_builtin(each, *kinds)(_code_generator(compute))

    return register


@_operator(operator.add, operator.iadd)
def _add(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return builder.fadd(a[0], b[0]), builder.fadd(_imaginary(a), _imaginary(b))


@_operator(operator.sub, operator.isub)
def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return builder.fsub(a[0], b[0]), builder.fsub(_imaginary(a), _imaginary(b))


@_operator(operator.mul, operator.imul)
def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    times = builder.fmul
    if a[1] is None:
        return times(a[0], b[0]), times(a[0], _imaginary(b))
    if b[1] is None:
        return times(a[0], b[0]), times(a[1], b[0])
    return builder.fsub(times(a[0], b[0]), times(a[1], b[1])), builder.fadd(
        times(a[0], b[1]), times(a[1], b[0])
    )


@_operator(operator.truediv)
def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    assert b[1] is None, "only a real divisor is supported"
    return builder.fdiv(a[0], b[0]), builder.fdiv(_imaginary(a), b[0])


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), vectors
    )


@intrinsic
def real(_: Any, z: Any) -> Any:
    return _REAL(z), _code_generator(lambda builder, z: (z[0], None))


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    return _COMPLEX(z), _code_generator(lambda builder, z: (z[0], builder.fsub(_VECTOR(None), _imaginary(z))))


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """Return Re(ā b), and so |z|² of one number with itself."""

    def compute(builder: Any, a: _Parts, b: _Parts) -> _Parts:
        return builder.fadd(builder.fmul(a[0], b[0]), builder.fmul(_imaginary(a), _imaginary(b))), None

    return _REAL(a, b), _code_generator(compute)


@intrinsic
def extent(_: Any, z: Any) -> Any:
    """Return |Re z| + |Im z|, which squares nothing."""

    def compute(builder: Any, z: _Parts) -> _Parts:
        return builder.fadd(_call(builder, "fabs", z[0]), _call(builder, "fabs", _imaginary(z))), None

    return _REAL(z), _code_generator(compute)


@intrinsic
def root(_: Any, x: Any) -> Any:
    return _REAL(x), _code_generator(lambda builder, x: (_call(builder, "sqrt", x[0]), None))


@intrinsic
def choose(_: Any, x: Any, limit: Any, if_above: Any, otherwise: Any) -> Any:
    """Return, in each lane, `if_above` where x > limit and `otherwise` elsewhere, as where x is NaN."""

    def compute(builder: Any, x: _Parts, limit: _Parts, a: _Parts, b: _Parts) -> _Parts:
        above = builder.fcmp_ordered(">", x[0], limit[0])
        return builder.select(above, a[0], b[0]), builder.select(above, _imaginary(a), _imaginary(b))

    return _common(if_above, otherwise)(x, limit, if_above, otherwise), _code_generator(compute)


@intrinsic
def in_lane(_: Any, value: Any, lane: Any) -> Any:
    """Return the plain number in one lane."""

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        first, second = _split(context, builder, value, values[0])
        if second is None:
            return builder.extract_element(first, values[1])
        z = context.make_complex(builder, types.complex128)
        z.real, z.imag = builder.extract_element(first, values[1]), builder.extract_element(second, values[1])
        return z._getvalue()

    return (types.complex128 if value.is_complex else types.float64)(value, types.intp), generate


@intrinsic
def set_lane(_: Any, array: Any, index: Any, lane: Any, number: Any) -> Any:
    """Set one lane of array[index] to this plain number. The index is a tuple, with no negative entry."""
    place = containers.UniTuple(types.intp, array.ndim)

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        items, indices = (
            context.make_array(array)(context, builder, values[0]),
            cgutils.unpack_tuple(builder, values[1]),
        )
        item = cgutils.get_item_pointer(context, builder, array, items, indices)
        first = builder.gep(builder.bitcast(item, ir.DoubleType().as_pointer()), [values[2]])
        if not array.dtype.is_complex:
            builder.store(values[3], first)
        else:
            z = context.make_complex(builder, types.complex128, values[3])
            builder.store(z.real, first)
            builder.store(z.imag, builder.gep(first, [_INDEX(WIDTH)]))
        return context.get_dummy_value()

    plain = types.complex128 if array.dtype.is_complex else types.float64
    return types.none(array, place, types.intp, plain), generate


@intrinsic
def along_row(_: Any, array: Any, row: Any, first: Any) -> Any:
    """Return WIDTH / 2 entries of a contiguous complex matrix from this one on, as real and imaginary parts in turn."""
    assert array.layout == "C"

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        items = context.make_array(array)(context, builder, values[0])
        item = cgutils.get_item_pointer(context, builder, array, items, values[1:])
        return builder.load(builder.bitcast(item, _VECTOR.as_pointer()), align=8)

    return _REAL(array, types.intp, types.intp), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, total: Any) -> Any:
    """Return a · b + total, all real, and in one step where the processor can."""

    def compute(builder: Any, *operands: _Parts) -> _Parts:
        return _call(builder, "fmuladd", *(parts[0] for parts in operands)), None

    return _REAL(a, b, total), _code_generator(compute)


@intrinsic
def as_lanes(_: Any, numbers: Any) -> Any:
    """Return a view of a contiguous array, real or complex, whose last axis has length WIDTH and becomes the lanes.

    Complex lanes keep their real parts together, so only an array of zeros means the same both ways.
    """
    lanes = types.Array(_common(numbers.dtype), numbers.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
        source = context.make_array(numbers)(context, builder, values[0])
        view = context.make_array(lanes)(context, builder)
        shape, strides = (
            cgutils.unpack_tuple(builder, sizes)[:-1] for sizes in (source.shape, source.strides)
        )
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=source.meminfo
        )
        return impl_ret_borrowed(context, builder, lanes, view._getvalue())

    return lanes(numbers), generate
