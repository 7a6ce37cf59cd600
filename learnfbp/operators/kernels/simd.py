"""Short vectors as values in Numba code.

LLVM maps them to whatever registers the CPU has, so the kernels are written once. A vector's type is passed around
as a `like` argument: another vector, or a `Constant` with the same length and element type.
Scalars that meet a vector are cast to its element type. Arrays are flat, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

_, _CPU, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
# The float32 values that one instruction can permute, and that instruction where LLVM has a name for it.
WIDTH, _PERMUTE, _PERMUTE_TWO = 8, "", ""
if "+avx512f" in _FEATURES:
    WIDTH, _PERMUTE, _PERMUTE_TWO = 16, "llvm.x86.avx512.permvar.sf.512", "llvm.x86.avx512.vpermi2var.ps.512"
elif "+avx2" in _FEATURES or _CPU == "haswell":
    _PERMUTE = "llvm.x86.avx2.permps"

# For annotations: Python's type checkers do not know the operators that Numba gives to a `Vector`.
Lanes = Any
_INDEX = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for `count` values of `dtype` in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.count))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, wanted.count), None))


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(start, [values[1]]), context.get_value_type(vector).as_pointer())


def _call(builder: Any, name: str, values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def load(_: Any, array: Any, start: Any, like: Any) -> Any:
    """Return `array[start : start + len(like)]`."""
    vector = Vector(array.dtype, like.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, vector), align=4)

    return vector(array, types.intp, like), emit


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write `vector` to `array`, from `start` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)

    return (types.void(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def prefetch(_: Any, array: Any, start: Any, like: Any) -> Any:
    """Ask for the cache lines of a later `load`. An address beyond the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        address = builder.bitcast(_address(context, builder, signature, values, Vector(array.dtype, 1)), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, like.count * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(address, [_INDEX(offset)]), _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp, like), emit


@intrinsic
def fill(_: Any, value: Any, like: Any) -> Any:
    """Return a vector with `value` in every lane."""
    vector = Vector(like.dtype, like.count)
    return vector(value, like), lambda context, builder, _, args: _as_vector(context, builder, args[0], value, vector)


@intrinsic
def truncate(_: Any, vector: Any) -> Any:
    """Round towards zero, to int32."""
    result = Vector(types.int32, vector.count)
    return result(vector), lambda context, builder, _, args: builder.fptosi(args[0], context.get_value_type(result))


@intrinsic
def to_float(_: Any, vector: Any, like: Any) -> Any:
    """Convert to the element type of `like`."""
    result = Vector(like.dtype, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convert = builder.sitofp if vector.dtype == types.int32 else builder.fptrunc
        return convert(values[0], context.get_value_type(result))

    return result(vector, like), emit


def _llvm_function(name: str) -> Any:
    @intrinsic
    def function(_: Any, vector: Any) -> Any:
        full_name = f"llvm.{name}.v{vector.count}f{vector.dtype.bitwidth}"
        return vector(vector), lambda context, builder, _, values: _call(builder, full_name, values)

    return function


absolute, floor, square_root = map(_llvm_function, ("fabs", "floor", "sqrt"))


@intrinsic
def is_float32(_: Any, vector: Any) -> Any:
    """Tell whether the lanes are float32. The compiler knows the answer."""
    return types.boolean(vector), lambda *_: ir.IntType(1)(vector.dtype == types.float32)


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    """Transpose a tuple of four vectors of four lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_tuple(builder, rows, _in_fours(builder, cgutils.unpack_tuple(builder, values[0])))

    return rows(rows), emit


@intrinsic
def permute(_: Any, vector: Any, indices: Any) -> Any:
    """Return `vector[indices]`, for `WIDTH` float32 values."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if _PERMUTE:
            return _call(builder, _PERMUTE, values)
        return _picked(builder, values[0].type, values[1], lambda index: builder.extract_element(values[0], index))

    return vector(vector, indices), emit


def _picked(builder: Any, kind: Any, indices: Any, pick: Callable[[Any], Any]) -> Any:
    result = ir.Constant(kind, ir.Undefined)
    for lane in map(_INDEX, range(kind.count)):
        result = builder.insert_element(result, pick(builder.extract_element(indices, lane)), lane)
    return result


@intrinsic
def gather(_: Any, array: Any, start: Any, indices: Any) -> Any:
    """Return `array[start + indices]`."""
    vector = Vector(array.dtype, indices.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])
        kind = context.get_value_type(vector)
        return _picked(builder, kind, values[2], lambda index: builder.load(builder.gep(first, [index])))

    return vector(array, types.intp, indices), emit


@intrinsic
def permute_two(_: Any, low: Any, high: Any, indices: Any) -> Any:
    """Return the lanes `indices` of two vectors in a row. It is fast for `WIDTH` float32 values."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first, second, places = values
        is_native = bool(_PERMUTE) and (low.dtype, low.count) == (types.float32, WIDTH)
        if is_native and _PERMUTE_TWO:
            return _call(builder, _PERMUTE_TWO, [first, places, second])
        if is_native:
            is_high = builder.icmp_signed(">=", places, ir.Constant(places.type, [WIDTH] * WIDTH))
            return builder.select(is_high, *(_call(builder, _PERMUTE, [one, places]) for one in (second, first)))
        both = builder.shuffle_vector(
            first, second, ir.Constant(ir.VectorType(_INDEX, 2 * low.count), [*range(2 * low.count)])
        )
        return _picked(builder, first.type, places, lambda index: builder.extract_element(both, index))

    return low(low, high, indices), emit


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _in_fours(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose four vectors within each run of four lanes."""
    count = vectors[0].type.count
    orders = [
        [start + pick for start in range(0, count, 4) for pick in (half, half + count, half + 1, half + 1 + count)]
        for half in (0, 2)
    ]
    masks = [ir.Constant(ir.VectorType(_INDEX, count), order) for order in orders]
    for _ in range(2):
        vectors = [builder.shuffle_vector(vectors[i], vectors[i + 2], mask) for i in (0, 1) for mask in masks]
    return vectors


def _quad_addresses(context: Any, builder: Any, signature: Any, values: Any, count: int) -> list[Any]:
    quads, starts = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 1))
    kind = context.get_value_type(Vector(signature.args[0].dtype, 4)).as_pointer()
    offsets = (builder.load(builder.gep(builder.gep(starts, [values[2]]), [_INDEX(one)])) for one in range(count))
    return [builder.bitcast(builder.gep(quads, [builder.zext(one, ir.IntType(64))]), kind) for one in offsets]


@intrinsic
def gather_quads(_: Any, quads: Any, starts: Any, at: Any, like: Any) -> Any:
    """Return four vectors. Lane i of vector j is `quads[starts[at + i] + j]`. Each lane costs one load."""
    result = types.UniTuple(Vector(quads.dtype, like.count), 4)

    def joined(builder: Any, parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        count = 4 * len(parts)
        halves = joined(builder, parts[: len(parts) // 2]), joined(builder, parts[len(parts) // 2 :])
        return builder.shuffle_vector(*halves, ir.Constant(ir.VectorType(_INDEX, count), [*range(count)]))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = [
            builder.load(one, align=4) for one in _quad_addresses(context, builder, signature, values, like.count)
        ]
        return context.make_tuple(
            builder, result, _in_fours(builder, [joined(builder, loaded[i::4]) for i in range(4)])
        )

    return result(quads, starts, types.intp, like), emit


@intrinsic
def add_to_quads(_: Any, quads: Any, starts: Any, at: Any, vectors: Any) -> Any:
    """The transpose of `gather_quads`. Lanes may share a start."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        turned = _in_fours(builder, cgutils.unpack_tuple(builder, values[3]))
        for number, address in enumerate(_quad_addresses(context, builder, signature, values, vectors.dtype.count)):
            quad = _shuffled(builder, turned[number % 4], [number // 4 * 4 + one for one in range(4)])
            builder.store(builder.fadd(builder.load(address, align=4), quad), address, align=4)

    return types.void(quads, starts, types.intp, vectors), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return `vector[index]`."""
    return vector.dtype(vector, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def repeat(_: Any, vector: Any, like: Any) -> Any:
    """Repeat a short vector to the length of `like`."""
    order = [index % vector.count for index in range(like.count)]
    result = Vector(vector.dtype, like.count)
    return result(vector, like), lambda context, builder, _, values: _shuffled(builder, values[0], order)


@intrinsic
def fold_pairs(_: Any, vector: Any) -> Any:
    """Return the sum of the even lanes and that of the odd ones: of complex numbers, their sum."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        total, count = values[0], vector.count
        while (count := count // 2) > 1:
            total = builder.fadd(*(_shuffled(builder, total, [*range(start, start + count)]) for start in (0, count)))
        return total

    return Vector(vector.dtype, 2)(vector), emit


def _lane_by_lane(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return instruction(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

        return vector(left, right), emit

    return operation


def _define_operator(symbol: Any, on_floats: str, on_integers: str) -> None:
    def instruction(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return getattr(builder, on_integers)(left, right)
        return getattr(builder, on_floats)(left, right, flags=["contract"])

    operation = _lane_by_lane(instruction)

    @overload(symbol)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba compares this signature with the lambda's, annotations included.
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: operation(left, right)
        return None


def _pick(comparison: str) -> Any:
    def instruction(builder: Any, left: Any, right: Any) -> Any:
        compare = builder.icmp_signed if isinstance(left.type.element, ir.IntType) else builder.fcmp_ordered
        return builder.select(compare(comparison, left, right), left, right)

    return _lane_by_lane(instruction)


minimum = _pick("<")
maximum = _pick(">")
_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.rshift, "", "lshr")
